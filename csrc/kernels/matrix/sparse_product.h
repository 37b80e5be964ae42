// A sparse matrix in compressed rows times a dense one, a cache-sized panel of dense columns at a time.
#pragma once
#include "kernels/matrix/strided_copy.h"

namespace {

constexpr int64_t kSparsePanel = 32;
constexpr int kSparseVectors = kSparsePanel / kLanes;

TA_INLINE void sum_panel_rows(float* to, const float* panel, const int64_t* columns, const float* values,
                              int64_t begin, int64_t end) {
  Floats sums[kSparseVectors] = {};
  for (int64_t entry = begin; entry < end; ++entry) {
    const float* row = panel + columns[entry] * kSparsePanel;
    const Floats weight = splat(values[entry]);
    TA_UNROLL for (int v = 0; v < kSparseVectors; ++v) sums[v] = fma(weight, load(row + v * kLanes), sums[v]);
  }
  TA_UNROLL for (int v = 0; v < kSparseVectors; ++v) store(to + v * kLanes, sums[v]);
}

}  // namespace

// out (rows x width) += sparse (rows x depth) * dense (depth x width). A dense matrix is column-major if its flag
// is set, and its stride is then that of its columns.
TA_KERNEL(sparse_product)(float* out, int64_t out_stride, int64_t out_transposed, const int64_t* offsets,
                          const int64_t* columns, const float* values, const float* dense, int64_t dense_stride,
                          int64_t dense_transposed, int64_t rows, int64_t depth, int64_t width) {
  const size_t bytes = depth * kSparsePanel * sizeof(float);
  return parallel(ceil_div(width, kSparsePanel), bytes, [=](int64_t task, void* memory) {
    float* panel = static_cast<float*>(memory);
    const int64_t first = task * kSparsePanel, count = lesser(kSparsePanel, width - first);
    if (count < kSparsePanel) memset(panel, 0, bytes);
    for (int64_t at = 0; at < depth; at += kCopyTile) {
      float* to = panel + at * kSparsePanel;
      const int64_t height = lesser(kCopyTile, depth - at);
      if (dense_transposed) {
        transpose_tile(to, kSparsePanel, dense + first * dense_stride + at, dense_stride, height, count, false);
      } else {
        copy_short_rows(to, kSparsePanel, dense + at * dense_stride + first, dense_stride, height, count, false);
      }
    }
    for (int64_t at = 0; at < rows; at += kCopyTile) {
      alignas(64) float sums[kCopyTile * kSparsePanel];
      const int64_t height = lesser(kCopyTile, rows - at);
      for (int64_t row = 0; row < height; ++row) {
        sum_panel_rows(sums + row * kSparsePanel, panel, columns, values, offsets[at + row], offsets[at + row + 1]);
      }
      if (out_transposed) {
        transpose_tile(out + first * out_stride + at, out_stride, sums, kSparsePanel, count, height, true);
      } else {
        copy_short_rows(out + at * out_stride + first, out_stride, sums, kSparsePanel, height, count, true);
      }
    }
  });
}
