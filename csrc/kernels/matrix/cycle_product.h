// Dense rows times a matrix of a few cycles: a weighted sum of rotations of each row.
#pragma once
#include "simd/common.h"

namespace {

constexpr int kCycleRows = 4;

// Lays a row out so that every rotation of it is contiguous. A half spectrum is completed with its conjugates.
// All lengths count floats.
inline void unroll_row(float* to, const float* row, int64_t stored, int64_t period, int64_t width) {
  memcpy(to, row, stored * sizeof(float));
  for (int64_t at = stored; at < period; at += 2) {
    to[at] = row[period - at];
    to[at + 1] = -row[period - at + 1];
  }
  memcpy(to + period, to, width * sizeof(float));
}

template <bool kComplex, int kRows>
inline void sum_rotations(float* out, const float* rows, int64_t stride, const int64_t* shifts, const float* weights,
                          int64_t cycles, int64_t period, int64_t width) {
  const Ints odd = (kLaneIndex & 1) != 0;
  for (int64_t next = 0; next < width; next += kLanes) {
    const int64_t at = lesser(next, width - kLanes);  // the last vector overlaps the one before
    Floats by_real[kRows] = {}, by_imaginary[kRows] = {};
    for (int64_t cycle = 0; cycle < cycles; ++cycle) {
      const float* from = rows + period - shifts[cycle] * (kComplex ? 2 : 1) + at;
      const Floats weight = load(weights + cycle * width + at), swapped = swap_lanes<1>(weight);
      TA_UNROLL for (int row = 0; row < kRows; ++row) {
        const Floats value = load(from + row * stride);
        by_real[row] = fma(value, kComplex ? (odd ? swapped : weight) : weight, by_real[row]);
        if constexpr (kComplex) by_imaginary[row] = fma(value, odd ? weight : swapped, by_imaginary[row]);
      }
    }
    TA_UNROLL for (int row = 0; row < kRows; ++row) {
      const Floats crossed = swap_lanes<1>(by_imaginary[row]);
      store(out + row * width + at, by_real[row] + (odd ? crossed : -crossed));
    }
  }
}

}  // namespace

// out[r][j] = sum over t of rows[r][(j - shifts[t]) mod period] * weights[t][j], with shifts in [0, period).
// Shifts count entries. `stored`, `period` and `width` count floats, two to a complex entry; `width` is at least 16.
TA_KERNEL(cycle_product)(float* out, const float* rows, const int64_t* shifts, const float* weights, int64_t count,
                         int64_t cycles, int64_t stored, int64_t period, int64_t width, int64_t is_complex) {
  const int64_t stride = round_up(period + width, 16) | 16;  // an odd number of cache lines
  return parallel(ceil_div(count, kCycleRows), kCycleRows * stride * sizeof(float), [=](int64_t task, void* memory) {
    float* unrolled = static_cast<float*>(memory);
    const int64_t first = task * kCycleRows, height = lesser<int64_t>(kCycleRows, count - first);
    for (int64_t row = 0; row < height; ++row) {
      unroll_row(unrolled + row * stride, rows + (first + row) * stored, stored, period, width);
    }
    with_count<kCycleRows>(height, [&](auto tile) {
      const auto sum = is_complex ? sum_rotations<true, tile.value> : sum_rotations<false, tile.value>;
      sum(out + first * width, unrolled, stride, shifts, weights, cycles, period, width);
    });
  });
}
