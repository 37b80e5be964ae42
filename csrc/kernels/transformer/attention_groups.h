// Attention for many queries, with a running softmax. Queries lie across the vector lanes, so the softmax needs no
// horizontal step and the head may have any size.
#pragma once
#include "kernels/transformer/head_rows.h"

namespace {

constexpr int64_t kKeyBlock = 96;                            // keys and values copied to dense memory at a time
constexpr int64_t kMostQueries = 512, kFewestQueries = 128;  // that share that copy

// The running state of kGroup queries. Their two matrices follow it in memory.
struct alignas(64) Group {
  Floats peak[kTileVectors];            // whole numbers
  Floats weight[kTileVectors];          // the sum of 2^(score - peak)
  int32_t first[kGroup], end[kGroup];   // each query's span
  bool needs_tensor[kGroup];
  Reach reach;
  int64_t common_first, common_end;  // the keys that every query sees
  int64_t top, count;
  float* query;  // [key_size][kGroup], scaled
  float* sum;    // [value_size][kGroup]: the values, weighted

  static int64_t bytes(const Attention& a) {
    return sizeof(Group) + (round_up(a.key_size, 4) + a.value_size) * kGroup * sizeof(float);
  }
};

// `scores` is [keys][kGroup], from the key `from` on.
inline void hide_outside_spans(const Group& group, int64_t from, int64_t keys, float* scores) {
  if (from >= group.common_first && from + keys <= group.common_end) return;
  for (int32_t key = from; key < from + keys; ++key, scores += kGroup) {
    if (key >= group.common_first && key < group.common_end) continue;
    TA_UNROLL for (int at = 0; at < kGroup; at += kLanes) {
      const Ints seen = (load<Ints>(group.first + at) <= key) & (load<Ints>(group.end + at) > key);
      store(scores + at, seen ? load(scores + at) : splat(-kInfinity));
    }
  }
}

// Turns scores into weights under the new peak, and writes by how much the earlier ones shrink.
inline void soften(Group& group, float* scores, int64_t keys, Floats* shrink) {
  Floats peak[kTileVectors], other[kTileVectors], weight[kTileVectors];
  TA_UNROLL for (int v = 0; v < kTileVectors; ++v) peak[v] = other[v] = group.peak[v];
  for (int64_t k = 0; k < keys; k += 2) {
    TA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
      peak[v] = max(peak[v], load(scores + k * kGroup + v * kLanes));
      other[v] = max(other[v], load(scores + lesser(k + 1, keys - 1) * kGroup + v * kLanes));
    }
  }
  TA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
    peak[v] = nearest(max(peak[v], other[v]));
    shrink[v] = power_of_two(group.peak[v], peak[v]);
    weight[v] = group.weight[v] * shrink[v];
    group.peak[v] = peak[v];
  }
  for (int64_t k = 0; k < keys; ++k) {
    TA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
      float* some = scores + k * kGroup + v * kLanes;
      const Floats value = power_of_two(load(some), peak[v]);
      weight[v] += value;
      store(some, value);
    }
  }
  TA_UNROLL for (int v = 0; v < kTileVectors; ++v) group.weight[v] = weight[v];
}

// One task: some queries of one head.
struct HeadTask {
  const OneAttention& a;
  int64_t h;

  static size_t bytes(const Attention& a, int64_t queries) {
    return kKeyBlock * (kGroup + a.key_size + a.value_size) * sizeof(float) + queries / kGroup * Group::bytes(a);
  }

  void start(Group& group, int64_t top, int64_t count, float scale) const {
    group.top = top, group.count = count;
    group.query = reinterpret_cast<float*>(&group + 1);
    group.sum = group.query + round_up(a.key_size, 4) * kGroup;
    transpose_group(a.query.at(0, h, top), a.query.row, count, a.key_size, group.query);
    for (float* at = group.query; at < group.sum; at += kLanes) store(at, load(at) * scale);
    memset(group.sum, 0, a.value_size * kGroup * sizeof(float));
    // Finite, so that a hidden score minus the peak is -inf and not NaN.
    TA_UNROLL for (int v = 0; v < kTileVectors; ++v) group.peak[v] = splat(-__FLT_MAX__), group.weight[v] = Floats{};
    group.reach = {}, group.common_first = 0, group.common_end = a.keys;
    for (int64_t q = 0; q < kGroup; ++q) {
      const Span span = a.span_of(h, top + lesser(q, count - 1));
      group.first[q] = span.first, group.end[q] = span.end, group.needs_tensor[q] = span.needs_tensor;
      group.reach.include(span.first, span.end);
      group.common_first = greater<int64_t>(group.common_first, span.first);
      group.common_end = lesser<int64_t>(group.common_end, span.end);
    }
  }

  // Adds the mask's values for the queries whose span does not say it all, as with a position bias.
  void add_mask(const Group& group, int64_t from, int64_t count, float* scores) const {
    if (!memchr(group.needs_tensor, true, kGroup)) return;
    float rows[kGroup][kKeyBlock] = {}, columns[kKeyBlock * kGroup];
    for (int64_t q = 0; q < group.count; ++q) {
      if (group.needs_tensor[q]) read_terms(a.mask.tensor.at(0, h, group.top + q) + from, count, rows[q]);
    }
    transpose_group({rows, kFloat32}, kKeyBlock, kGroup, round_up(count, 8), columns);
    for (int64_t at = 0; at < count * kGroup; at += kLanes) store(scores + at, with_term(load(scores + at), load(columns + at)));
  }

  // `keys` and `values` are dense, and hold `count` rows from the key `from` on.
  void attend(Group& group, int64_t from, int64_t count, const float* keys, const float* values, float* scores) const {
    group_product(keys, a.key_size, 1, count, group.query, a.key_size, scores, [](float*, int) { return Floats{}; });
    cap_scores(a, scores, count * kGroup);
    add_mask(group, from, count, scores);
    hide_outside_spans(group, from, count, scores);
    Floats shrink[kTileVectors];
    soften(group, scores, count, shrink);
    group_product(values, 1, a.value_size, a.value_size, scores, count, group.sum,
                  [&](float* old, int v) { return load(old) * shrink[v]; });
  }

  void finish(const Group& group, float* spare) const {
    TA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
      // A query that sees nothing gives zeros, as in torch.
      const Floats inverse = 1 / (group.weight[v] == 0 ? splat(1) : group.weight[v]);
      for (int64_t at = v * kLanes; at < a.value_size * kGroup; at += kGroup) {
        store(group.sum + at, load(group.sum + at) * inverse);
      }
    }
    transpose_scaled(group.sum, kGroup, a.value_size, round_up(group.count, kLanes), 1, spare, a.value_size);
    for (int64_t q = 0; q < group.count; ++q) {
      narrow(spare + q * a.value_size, a.out.at(0, h, group.top + q), a.value_size);
    }
  }

  void run(int64_t top, int64_t end, float scale, void* memory) const {
    float* scores = static_cast<float*>(memory);
    float* keys = scores + kKeyBlock * kGroup;
    float* values = keys + kKeyBlock * a.key_size;
    const auto each_group = [&](const auto& body) {
      char* next = reinterpret_cast<char*>(values + kKeyBlock * a.value_size);
      for (int64_t q = top; q < end; q += kGroup, next += Group::bytes(a)) body(*reinterpret_cast<Group*>(next), q);
    };
    const HeadRows query_rows{a.query.at(0, h, 0), a.query.row, a.key_size};
    Reach reach;
    each_group([&](Group& group, int64_t query) {
      query_rows.prefetch(query + kGroup, kGroup, end);
      start(group, query, lesser<int64_t>(kGroup, end - query), scale);
      reach.include(group.reach.first, group.reach.end);
    });

    const int64_t key_head = h / (a.heads / a.key_heads);
    const HeadRows key_rows = keys_of(a, key_head), value_rows = values_of(a, key_head);
    for (int64_t block = reach.first; block < reach.end; block += kKeyBlock) {
      const int64_t count = lesser(kKeyBlock, reach.end - block);
      key_rows.copy(block, count, keys);
      value_rows.copy(block, count, values);
      int64_t served = 0;
      each_group([&](Group& group, int64_t) {
        const int64_t from = greater(block, group.reach.first), to = lesser(block + count, group.reach.end);
        if (from >= to) return;
        // Each group fetches a little of the next block, so that the fetches hide behind its products.
        constexpr int64_t kShare = kGroup / 4;
        if (served * kShare < kKeyBlock) {
          key_rows.prefetch(block + kKeyBlock + served * kShare, kShare, reach.end);
          value_rows.prefetch(block + kKeyBlock + served * kShare, kShare, reach.end);
        }
        ++served;
        attend(group, from, to - from, keys + (from - block) * a.key_size, values + (from - block) * a.value_size,
               scores);
      });
    }

    const HeadRows out_rows{a.out.at(0, h, 0), a.out.row, a.value_size};
    each_group([&](Group& group, int64_t query) {
      out_rows.prefetch(query + kGroup, kGroup, end);
      finish(group, values);
    });
  }
};

}  // namespace
