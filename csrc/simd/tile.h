// Float32 matrix tiles that live in registers.
#pragma once

namespace {

// Stops the compiler from loading a value again for each of its uses.
TA_INLINE Floats in_register(Floats value) {
#if defined(__AVX2__) && (TA_LANES == 8 || defined(__AVX512F__))
  asm("" : "+v"(value));
#endif
  return value;
}

struct Bfloat16 {
  uint16_t bits;
  operator float() const {
    const uint32_t wide = static_cast<uint32_t>(bits) << 16;
    return load<float>(&wide);
  }
};

TA_INLINE Floats load_floats(const float* from) { return load(from); }
TA_INLINE Floats load_floats(const Bfloat16* from) { return (Floats)(load_shorts(from) << 16); }

// Transposes kLanes vectors, by swapping ever larger off-diagonal blocks.
template <int kDistance = 1> TA_INLINE void transpose_square(Floats* rows) {
  if constexpr (kDistance < kLanes) {
    const Ints upper = (kLaneIndex & kDistance) != 0;
    TA_UNROLL for (int row = 0; row < kLanes; ++row) {
      if (row & kDistance) continue;
      const Floats first = rows[row], second = rows[row + kDistance];
      const Floats crossed = swap_lanes<kDistance>(upper ? first : second);
      rows[row] = upper ? crossed : first;
      rows[row + kDistance] = upper ? second : crossed;
    }
    transpose_square<2 * kDistance>(rows);
  }
}

// to[c * to_stride + r] = scale * from[r * from_stride + c]
inline void transpose_scaled(const float* from, int64_t from_stride, int64_t rows, int64_t columns, float scale,
                             float* to, int64_t to_stride) {
  const int64_t whole_rows = rows / kLanes * kLanes, whole_columns = columns / kLanes * kLanes;
  for (int64_t r = 0; r < whole_rows; r += kLanes) {
    for (int64_t c = 0; c < whole_columns; c += kLanes) {
      Floats square[kLanes];
      TA_UNROLL for (int i = 0; i < kLanes; ++i) square[i] = load(from + (r + i) * from_stride + c) * scale;
      transpose_square(square);
      TA_UNROLL for (int i = 0; i < kLanes; ++i) store(to + (c + i) * to_stride + r, square[i]);
    }
  }
  for (int64_t r = 0; r < rows; ++r) {
    for (int64_t c = r < whole_rows ? whole_columns : 0; c < columns; ++c)
      to[c * to_stride + r] = from[r * from_stride + c] * scale;
  }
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
      TA_UNROLL for (int v = 0; v < kVectors; ++v) columns[v] = load_floats(right(i, v));
      TA_UNROLL for (int r = 0; r < kRows; ++r) {
        const Floats factor = splat(left[r * row_stride]);
        TA_UNROLL for (int v = 0; v < kVectors; ++v) {
          values[r][v] = kSubtract ? fnma(factor, columns[v], values[r][v]) : fma(factor, columns[v], values[r][v]);
        }
      }
    }
  }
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

}  // namespace
