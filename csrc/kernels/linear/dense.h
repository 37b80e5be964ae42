// The exact product, in float32, with a dense weight of any floating type that is read where it lies.
// A value is one chain of multiply-adds, so it does not depend on the other rows.
#pragma once
#include "kernels/linear/output.h"

namespace {

constexpr int64_t kDenseDepth = 4096 / kGroup;  // a packed slice of the weight stays in L1
constexpr int64_t kDenseRows = 32 * kTileRows;  // that share one packing
constexpr size_t kDenseScratchBytes = (kDenseDepth + kDenseRows + 1) * kGroup * sizeof(float);

// The weight of input i in channel n lies at n * channel_stride + i * input_stride. One of the two is 1.
struct Dense {
  Values values;
  int64_t channel_stride, input_stride;

  // Writes [depth][kGroup].
  void pack(int64_t first, int64_t channels, int64_t start, int64_t depth, float* to) const {
    const Values from = values + (first * channel_stride + start * input_stride);
    if (input_stride == 1) {
      for (int64_t n = 0; n < channels; ++n) (from + (n * channel_stride + depth)).prefetch(depth);
      return transpose_group(from, channel_stride, channels, depth, to);
    }
    constexpr int64_t kAhead = 16;
    if (channels < kGroup) memset(to, 0, depth * kGroup * sizeof(float));
    for (int64_t i = 0; i < depth; ++i) {
      (from + (i + kAhead) * input_stride).prefetch(2 * kGroup);
      widen(from + i * input_stride, to + i * kGroup, channels);
    }
  }
};

// `layer` gives the widths and the bias, and `rows` is [count][in_features].
inline void dense_piece(const Layer& layer, const Dense& weight, const float* rows, const Piece& piece,
                        const Output& output, void* memory) {
  float* packed = static_cast<float*>(memory);
  float* bias = packed + kDenseDepth * kGroup;
  float* sums = bias + kGroup;
  const int64_t width = layer.in_features, last = lesser(piece.end * kPanel, layer.out_features);
  for (int64_t top = piece.top; top < piece.bottom; top += kDenseRows) {
    const int64_t count = lesser(kDenseRows, piece.bottom - top);
    for (int64_t first = piece.begin * kPanel; first < last; first += kGroup) {
      const int64_t channels = lesser<int64_t>(kGroup, last - first);
      widen_bias(layer, first, kGroup, bias);
      for (int64_t start = 0; start < width; start += kDenseDepth) {
        const int64_t depth = lesser(kDenseDepth, width - start);
        weight.pack(first, channels, start, depth, packed);
        group_product(rows + top * width + start, width, 1, count, packed, depth, sums,
                      [&](float* old, int v) { return load(start ? old : bias + v * kLanes); });
      }
      output.write(sums, kGroup, top, count, first, channels);
    }
  }
}

}  // namespace
