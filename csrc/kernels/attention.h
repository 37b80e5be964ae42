// Exact float32 attention with a running softmax. Queries lie across the vector lanes, so the softmax
// needs no horizontal step and the head may have any size.
#pragma once
#include "kernels/attention_mask.h"

namespace {

constexpr int64_t kKeyBlock = 96;     // keys and values copied to dense memory at a time
constexpr int64_t kMostQueries = 512, kFewestQueries = 128;  // that share that copy

struct Attention {
  int64_t batch, heads, key_heads, queries, keys, key_size, value_size;
  Strided query, key, value;
  Mask mask;
  float* out;  // [batch][queries][heads][value_size]
};

// One group's running state.
struct Group {
  float* query;    // [key_size][kGroup], scaled
  float* sum;      // [value_size][kGroup]: the values, weighted by exp(score - peak)
  Floats* peak;    // [kTileVectors]
  Floats* weight;  // [kTileVectors]: the sum of those weights

  static int64_t floats(const Attention& a) { return (a.key_size + a.value_size + 2) * kGroup; }

  Group(const Attention& a, float* groups, int64_t index)
      : query(groups + index * floats(a)),
        sum(query + a.key_size * kGroup),
        peak(reinterpret_cast<Floats*>(sum + a.value_size * kGroup)),
        weight(peak + kTileVectors) {}
};

// out[rows][kGroup] = start + left · right[depth][kGroup], in register tiles.
template <class Start>
TA_INLINE void group_product(const float* left, int64_t row_stride, int64_t step, int64_t rows, const float* right,
                             int64_t depth, float* out, const Start& start) {
  for (int64_t row = 0; row < rows; row += kTileRows) {
    with_count<kTileRows>(rows - row, [&](auto height) {
      float* to = out + row * kGroup;
      Tile<height.value, kTileVectors> tile;
      tile.each([&](int r, int v, Floats& value) { value = start(to + r * kGroup + v * kLanes, v); });
      tile.add_product(left + row * row_stride, row_stride, step, depth,
                       [&](int64_t i, int v) { return right + i * kGroup + v * kLanes; });
      tile.each([&](int r, int v, Floats& value) { store(to + r * kGroup + v * kLanes, value); });
    });
  }
}

// Turns scores into weights under the new peak, and writes by how much the earlier ones shrink.
inline void soften(const Group& group, float* scores, int64_t keys, Floats* shrink) {
  Floats peak[kTileVectors], other[kTileVectors], weight[kTileVectors] = {};
  TA_UNROLL for (int v = 0; v < kTileVectors; ++v) peak[v] = other[v] = group.peak[v];
  for (int64_t k = 0; k < keys; k += 2) {
    TA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
      peak[v] = max(peak[v], load(scores + k * kGroup + v * kLanes));
      other[v] = max(other[v], load(scores + lesser(k + 1, keys - 1) * kGroup + v * kLanes));
    }
  }
  TA_UNROLL for (int v = 0; v < kTileVectors; ++v) peak[v] = max(peak[v], other[v]);
  for (int64_t k = 0; k < keys; ++k) {
    TA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
      float* some = scores + k * kGroup + v * kLanes;
      const Floats value = exp_of_negative(load(some) - peak[v]);
      weight[v] += value;
      store(some, value);
    }
  }
  TA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
    shrink[v] = exp_of_negative(group.peak[v] - peak[v]);
    group.weight[v] = fma(group.weight[v], shrink[v], weight[v]);
    group.peak[v] = peak[v];
  }
}

// `keys` and `values` are dense, and start at the patch's first key.
inline void attend(const Attention& a, const Group& group, const Patch& patch, const float* keys, const float* values,
                   bool masked, float* scores) {
  group_product(keys, a.key_size, 1, patch.keys, group.query, a.key_size, scores, [](float*, int) { return Floats{}; });
  if (masked) apply_tensor(a.mask, patch, scores);
  apply_band(a.mask, patch, scores);
  Floats shrink[kTileVectors];
  soften(group, scores, patch.keys, shrink);
  group_product(values, 1, a.value_size, a.value_size, scores, patch.keys, group.sum,
                [&](float* old, int v) { return load(old) * shrink[v]; });
}

// Rows of a (batch, heads, rows, size) tensor, in one head. They lie too far apart for the hardware to
// prefetch, and at strides that collide in its caches.
struct HeadRows {
  const float* first;
  int64_t stride, count, size;

  void prefetch(int64_t begin, int64_t rows) const {
    for (int64_t r = begin; r < lesser(begin + rows, count); ++r) {
      for (int64_t at = 0; at < size; at += 16) __builtin_prefetch(first + r * stride + at, 0, 2);
    }
  }

  void copy(int64_t begin, int64_t rows, float* to) const {
    const int64_t whole = size / kLanes * kLanes;
    for (const float* from = first + begin * stride; rows--; from += stride, to += size) {
      for (int64_t at = 0; at < whole; at += kLanes) store(to + at, load(from + at));
      for (int64_t at = whole; at < size; ++at) to[at] = from[at];
    }
  }
};

inline void start_group(const Attention& a, const Group& group, const float* rows, int64_t queries, float scale) {
  memset(group.query, 0, Group::floats(a) * sizeof(float));
  transpose_scaled(rows, a.query.row, queries, a.key_size, scale, group.query, kGroup);
  // Finite, so that a hidden score minus the peak is -inf and not NaN.
  TA_UNROLL for (int v = 0; v < kTileVectors; ++v) group.peak[v] = splat(-__FLT_MAX__);
}

inline void finish_group(const Attention& a, const Group& group, int64_t queries, float* out) {
  TA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
    // A query that sees nothing gives zeros, as in torch.
    const Floats inverse = 1 / (group.weight[v] == 0 ? splat(1) : group.weight[v]);
    for (float* sum = group.sum + v * kLanes; sum < group.sum + a.value_size * kGroup; sum += kGroup)
      store(sum, load(sum) * inverse);
  }
  transpose_scaled(group.sum, kGroup, a.value_size, queries, 1, out, a.heads * a.value_size);
}

// The queries [top, end) of one head.
inline void attend_block(const Attention& a, float scale, int64_t b, int64_t h, int64_t top, int64_t end,
                         float* memory) {
  const int64_t key_head = h / (a.heads / a.key_heads), last_key = lesser(end + a.mask.latest, a.keys);
  const HeadRows query_rows{a.query.at<float>(b, h, 0), a.query.row, end, a.key_size};
  const HeadRows key_rows{a.key.at<float>(b, key_head, 0), a.key.row, last_key, a.key_size};
  const HeadRows value_rows{a.value.at<float>(b, key_head, 0), a.value.row, last_key, a.value_size};
  const HeadRows out_rows{a.out + (b * a.queries * a.heads + h) * a.value_size, a.heads * a.value_size, end,
                          a.value_size};
  float* scores = memory;
  float* keys = scores + kKeyBlock * kGroup;
  float* values = keys + kKeyBlock * a.key_size;
  float* groups = values + kKeyBlock * a.value_size;
  const auto each_group = [&](const auto& body) {
    for (int64_t q = top; q < end; q += kGroup)
      body(Group(a, groups, (q - top) / kGroup), q, lesser<int64_t>(kGroup, end - q));
  };

  each_group([&](const Group& group, int64_t query, int64_t queries) {
    query_rows.prefetch(query + kGroup, kGroup);
    start_group(a, group, query_rows.first + query * query_rows.stride, queries, scale);
  });
  for (int64_t block = greater<int64_t>(top + a.mask.earliest, 0) / kKeyBlock * kKeyBlock; block < last_key;
       block += kKeyBlock) {
    const int64_t count = lesser(kKeyBlock, last_key - block);
    int64_t served = 0;
    each_group([&](const Group& group, int64_t query, int64_t queries) {
      const int64_t from = greater(block, query + a.mask.earliest),
                    to = lesser(block + count, query + queries + a.mask.latest);
      if (from >= to) return;
      const Patch patch{b, h, query, queries, from, to - from};
      const Coverage seen = coverage(a.mask, patch);
      if (seen == Coverage::kHidden) return;
      if (!served) {
        key_rows.copy(block, count, keys);
        value_rows.copy(block, count, values);
      }
      // Each group fetches a little of the next block, so that the fetches hide behind its products.
      constexpr int64_t kShare = kGroup / 4;
      if (served * kShare < kKeyBlock) {
        key_rows.prefetch(block + kKeyBlock + served * kShare, kShare);
        value_rows.prefetch(block + kKeyBlock + served * kShare, kShare);
      }
      ++served;
      attend(a, group, patch, keys + (from - block) * a.key_size, values + (from - block) * a.value_size,
             seen == Coverage::kMixed, scores);
    });
  }
  each_group([&](const Group& group, int64_t query, int64_t queries) {
    out_rows.prefetch(query + kGroup, kGroup);
    finish_group(a, group, queries, const_cast<float*>(out_rows.first) + query * out_rows.stride);
  });
}

}  // namespace

TA_KERNEL(attention)(const Attention* arguments, float scale) {
  const Attention& a = *arguments;
  int64_t span = kMostQueries;
  while (span > kFewestQueries && a.batch * a.heads * ceil_div(a.queries, span) < 8 * ta::thread_count()) span /= 2;
  const int64_t blocks = ceil_div(a.queries, span);
  const int64_t floats = kKeyBlock * (kGroup + a.key_size + a.value_size) + span / kGroup * Group::floats(a);
  return parallel(a.batch * a.heads * blocks, floats * sizeof(float), [&](int64_t index, void* memory) {
    // Later queries see more keys, so they go first and the last tasks are short.
    const int64_t head = index / blocks, top = (blocks - 1 - index % blocks) * span;
    attend_block(a, scale, head / a.heads, head % a.heads, top, lesser(top + span, a.queries),
                 static_cast<float*>(memory));
  });
}
