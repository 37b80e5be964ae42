// Copies between row-major and column-major matrices, a tile at a time.
#pragma once
#include "simd/common.h"
#include "simd/tile.h"

namespace {

constexpr int64_t kCopyTile = 64;
constexpr int64_t kLineFloats = 16;

// Rows a page or more apart defeat the processor's own prefetching.
TA_INLINE void prefetch_row(const float* row, int64_t count) {
  for (int64_t at = 0; at < count + kLineFloats - 1; at += kLineFloats) __builtin_prefetch(row + at);
}

// to[row][column] = from[row][column], or += with `add`.
inline void copy_short_rows(float* to, int64_t to_stride, const float* from, int64_t from_stride, int64_t rows,
                            int64_t columns, bool add) {
  constexpr int64_t kAhead = 8;
  for (int64_t row = 0; row < rows; ++row, to += to_stride, from += from_stride) {
    if (from_stride > kCopyTile) prefetch_row(from + kAhead * from_stride, columns);
    if (to_stride > kCopyTile) prefetch_row(to + kAhead * to_stride, columns);
    for (int64_t at = 0; at < columns; at += kLanes) {
      Floats value = load_some(from + at, columns - at);
      if (add) value += load_some(to + at, columns - at);
      store_some(to + at, value, columns - at);
    }
  }
}

// to[row][column] = from[column][row], or += with `add`, for at most kCopyTile rows and columns. Both sides pass
// through buffers: rows a power of two apart share a cache set, so each line is touched only once.
inline void transpose_tile(float* to, int64_t to_stride, const float* from, int64_t from_stride, int64_t rows,
                           int64_t columns, bool add) {
  alignas(64) float read[kCopyTile * kCopyTile], turned[kCopyTile * kCopyTile];
  if (rows % kLanes || columns % kLanes) memset(read, 0, sizeof read);
  copy_short_rows(read, kCopyTile, from, from_stride, columns, rows, false);
  for (int64_t row = 0; row < rows; row += kLanes) {
    for (int64_t column = 0; column < columns; column += kLanes) {
      Floats square[kLanes];
      TA_UNROLL for (int i = 0; i < kLanes; ++i) square[i] = load(read + (column + i) * kCopyTile + row);
      transpose_square(square);
      TA_UNROLL for (int i = 0; i < kLanes; ++i) store(turned + (row + i) * kCopyTile + column, square[i]);
    }
  }
  copy_short_rows(to, to_stride, turned, kCopyTile, rows, columns, add);
}

}  // namespace

// out[row][column] = source[column][row], or += with `add`.
TA_KERNEL(transposed_copy)(float* out, int64_t out_stride, const float* source, int64_t source_stride, int64_t rows,
                           int64_t columns, int64_t add) {
  const int64_t across = ceil_div(columns, kCopyTile);
  return parallel(ceil_div(rows, kCopyTile) * across, 0, [=](int64_t tile, void*) {
    const int64_t row = tile / across * kCopyTile, column = tile % across * kCopyTile;
    transpose_tile(out + row * out_stride + column, out_stride, source + column * source_stride + row, source_stride,
                   lesser(kCopyTile, rows - row), lesser(kCopyTile, columns - column), add);
  });
}
