// Exact float32 attention with a running softmax. Queries lie across the vector lanes, so the softmax
// needs no horizontal step and the head may have any size.
#pragma once
#include "kernels/attention_mask.h"

namespace {

constexpr int64_t kKeyBlock = 96;     // keys and values copied to dense memory at a time
constexpr int64_t kQueryBlock = 256;  // queries that share that copy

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

inline void copy_rows(const float* from, int64_t stride, int64_t rows, int64_t size, float* to) {
  constexpr int64_t kRowsAhead = 6;
  for (int64_t r = 0; r < rows; ++r) {
    for (int64_t at = 0; at < size; at += kLanes) {
      __builtin_prefetch(from + lesser(r + kRowsAhead, rows - 1) * stride + at);
      store_some(to + r * size + at, load_some(from + r * stride + at, size - at), size - at);
    }
  }
}

inline void start_group(const Attention& a, const Group& group, const float* rows, int64_t queries, float scale) {
  memset(group.query, 0, Group::floats(a) * sizeof(float));
  for (int64_t q = 0; q < queries; ++q) {
    for (int64_t d = 0; d < a.key_size; ++d) group.query[d * kGroup + q] = rows[q * a.key_size + d] * scale;
  }
  // Finite, so that a hidden score minus the peak is -inf and not NaN.
  TA_UNROLL for (int v = 0; v < kTileVectors; ++v) group.peak[v] = splat(-__FLT_MAX__);
}

inline void finish_group(const Attention& a, const Group& group, int64_t queries, float* out) {
  for (int64_t q = 0; q < queries; ++q, out += a.heads * a.value_size) {
    const float weight = group.weight[q / kLanes][q % kLanes];
    const float inverse = weight == 0 ? 0 : 1 / weight;  // a query that sees nothing gives zeros, as in torch
    for (int64_t d = 0; d < a.value_size; ++d) out[d] = group.sum[d * kGroup + q] * inverse;
  }
}

inline void attend_block(const Attention& a, float scale, int64_t b, int64_t h, int64_t top, float* memory) {
  const int64_t end = lesser(top + kQueryBlock, a.queries), key_head = h / (a.heads / a.key_heads);
  float* scores = memory;
  float* groups = scores + kKeyBlock * kGroup;
  float* keys = groups + kQueryBlock / kGroup * Group::floats(a);
  float* values = keys + kKeyBlock * a.key_size;
  const auto each_group = [&](const auto& body) {
    for (int64_t q = top; q < end; q += kGroup) body(Group(a, groups, (q - top) / kGroup), q, lesser<int64_t>(kGroup, end - q));
  };

  each_group([&](const Group& group, int64_t query, int64_t queries) {
    copy_rows(a.query.at<float>(b, h, query), a.query.row, queries, a.key_size, keys);
    start_group(a, group, keys, queries, scale);
  });
  const int64_t last_key = lesser(end + a.mask.latest, a.keys);
  for (int64_t block = greater<int64_t>(top + a.mask.earliest, 0); block < last_key; block += kKeyBlock) {
    const int64_t count = lesser(kKeyBlock, last_key - block);
    bool copied = false;
    each_group([&](const Group& group, int64_t query, int64_t queries) {
      const int64_t from = greater(block, query + a.mask.earliest), to = lesser(block + count, query + queries + a.mask.latest);
      if (from >= to) return;
      const Patch patch{b, h, query, queries, from, to - from};
      const Coverage seen = coverage(a.mask, patch);
      if (seen == Coverage::kHidden) return;
      if (!copied) {
        copy_rows(a.key.at<float>(b, key_head, block), a.key.row, count, a.key_size, keys);
        copy_rows(a.value.at<float>(b, key_head, block), a.value.row, count, a.value_size, values);
        copied = true;
      }
      attend(a, group, patch, keys + (from - block) * a.key_size, values + (from - block) * a.value_size,
             seen == Coverage::kMixed, scores);
    });
  }
  each_group([&](const Group& group, int64_t query, int64_t queries) {
    finish_group(a, group, queries, a.out + ((b * a.queries + query) * a.heads + h) * a.value_size);
  });
}

}  // namespace

TA_KERNEL(attention)(const Attention* arguments, float scale) {
  const Attention& a = *arguments;
  const int64_t blocks = ceil_div(a.queries, kQueryBlock);
  const int64_t floats = kKeyBlock * (kGroup + a.key_size + a.value_size) + kQueryBlock / kGroup * Group::floats(a);
  return parallel(a.batch * a.heads * blocks, floats * sizeof(float), [&](int64_t index, void* memory) {
    // Later queries see more keys, so they go first and the last tasks are short.
    const int64_t head = index / blocks, block = blocks - 1 - index % blocks;
    attend_block(a, scale, head / a.heads, head % a.heads, block * kQueryBlock, static_cast<float*>(memory));
  });
}
