// A float32 matrix tile that lives in registers.
#pragma once

namespace {

// Stops the compiler from loading a value again for each of its uses.
TA_INLINE Floats in_register(Floats value) {
#if defined(__AVX2__) && (TA_LANES == 8 || defined(__AVX512F__))
  asm("" : "+v"(value));
#endif
  return value;
}

template <int kRows, int kVectors> struct Tile {
  Floats values[kRows][kVectors];

  template <class Body> TA_INLINE void each(const Body& body) {
    TA_UNROLL for (int r = 0; r < kRows; ++r) {
      TA_UNROLL for (int v = 0; v < kVectors; ++v) body(r, v, values[r][v]);
    }
  }

  // tile ±= left · right. left[r][i] is at r * row_stride + i * step; right(i, v) points at a vector.
  template <bool kSubtract = false, class Right>
  TA_INLINE void add_product(const float* left, int64_t row_stride, int64_t step, int64_t depth, const Right& right) {
    _Pragma("GCC unroll 2") for (int64_t i = 0; i < depth; ++i, left += step) {
      Floats columns[kVectors];
      TA_UNROLL for (int v = 0; v < kVectors; ++v) columns[v] = load(right(i, v));
      TA_UNROLL for (int r = 0; r < kRows; ++r) {
        const Floats factor = splat(left[r * row_stride]);
        TA_UNROLL for (int v = 0; v < kVectors; ++v) {
          values[r][v] = kSubtract ? fnma(factor, columns[v], values[r][v]) : fma(factor, columns[v], values[r][v]);
        }
      }
    }
  }
};

}  // namespace
