// A float32 product in which one dimension is small. BLAS libraries pack both operands, which then costs as much
// as the arithmetic; here only the right one is packed, and the large matrix is swept once.
#pragma once
#include "kernels/matrix/strided_copy.h"

namespace {

constexpr int64_t kThinPanel = kTileVectors * kLanes;
constexpr int64_t kThinPackedFloats = 64 << 10;  // half of a small second-level cache

struct ThinTile {
  float* out;
  int64_t out_stride;
  const float* a;
  int64_t a_stride;
  const float* panel;  // depth x kThinPanel
  int64_t depth, columns;
  bool add;
};

template <int kRows, int kVectors> __attribute__((noinline)) void multiply_thin_tile(const ThinTile& tile) {
  Floats sums[kRows][kVectors] = {};
  const float* rows[kRows];
  TA_UNROLL for (int r = 0; r < kRows; ++r) {
    rows[r] = tile.a + r * tile.a_stride;
    __builtin_prefetch(tile.out + r * tile.out_stride + 3 * kThinPanel);
  }
  const float* panel = tile.panel;
  const int64_t depth = tile.depth;
  _Pragma("GCC unroll 4") for (int64_t at = 0; at < depth; ++at, panel += kThinPanel) {
    Floats right[kVectors];
    TA_UNROLL for (int v = 0; v < kVectors; ++v) right[v] = load(panel + v * kLanes);
    TA_UNROLL for (int r = 0; r < kRows; ++r) {
      const Floats left = splat(rows[r][at]);
      TA_UNROLL for (int v = 0; v < kVectors; ++v) sums[r][v] = fma(left, right[v], sums[r][v]);
    }
  }
  const int64_t columns = tile.columns, stride = tile.out_stride;
  float* const out = tile.out;
  const bool add = tile.add;
  if (columns == kVectors * kLanes) {
    TA_UNROLL for (int r = 0; r < kRows; ++r) TA_UNROLL for (int v = 0; v < kVectors; ++v) {
      float* to = out + r * stride + v * kLanes;
      store(to, add ? load(to) + sums[r][v] : sums[r][v]);
    }
    return;
  }
  alignas(64) float edge[kRows * kThinPanel];
  TA_UNROLL for (int r = 0; r < kRows; ++r) TA_UNROLL for (int v = 0; v < kVectors; ++v) {
    store(edge + r * kThinPanel + v * kLanes, sums[r][v]);
  }
  copy_short_rows(out, stride, edge, kThinPanel, kRows, columns, add);
}

inline void pack_thin_panels(float* to, int64_t panel_floats, const float* b, int64_t stride, int64_t depth,
                             int64_t columns) {
  // A few rows at a time keep several streams of memory in flight.
  constexpr int64_t kStreams = 4;
  for (int64_t first = 0; first < depth; first += kStreams) {
    for (int64_t column = 0; column < columns; column += kThinPanel) {
      for (int64_t row = first; row < lesser(first + kStreams, depth); ++row) {
        float* line = to + column / kThinPanel * panel_floats + row * kThinPanel;
        __builtin_prefetch(b + (row + kStreams) * stride + column);
        TA_UNROLL for (int64_t at = 0; at < kThinPanel; at += kLanes) {
          store(line + at, load_some(b + row * stride + column + at, columns - column - at));
        }
      }
    }
  }
}

}  // namespace

// out (rows x columns) = a (rows x depth) * b (depth x columns), or += with `add`. All are row-major and not empty.
TA_KERNEL(thin_product)(float* out, int64_t out_stride, const float* a, int64_t a_stride, const float* b,
                        int64_t b_stride, int64_t rows, int64_t depth, int64_t columns, int64_t add) {
  // With few rows, b is the large matrix and is read in long rows. Otherwise depth comes first, to write out once.
  const int64_t longest = greater<int64_t>(rows <= 48 ? 64 : 256, kThinPackedFloats / round_up(columns, kThinPanel));
  const int64_t step = ceil_div(depth, ceil_div(depth, longest));
  const int64_t across = ceil_div(columns, greater(kThinPackedFloats / step, kThinPanel));
  const int64_t width = round_up(ceil_div(columns, across), kThinPanel);
  const int64_t strips = ceil_div(columns, width), threads = ta::thread_count();
  const int64_t height = round_up(ceil_div(rows, strips >= 4 * threads ? 1 : threads), kTileRows);
  const int64_t panel_floats = (step | 1) * kThinPanel;  // odd, so that panels start in different cache sets
  const size_t bytes = width / kThinPanel * panel_floats * sizeof(float);
  return parallel(ceil_div(rows, height) * strips, bytes, [=](int64_t task, void* memory) {
    float* panels = static_cast<float*>(memory);
    const int64_t top = task / strips * height, bottom = lesser(top + height, rows);
    const int64_t left = task % strips * width, count = lesser(width, columns - left);
    for (int64_t at = 0; at < depth; at += step) {
      const int64_t length = lesser(step, depth - at);
      pack_thin_panels(panels, panel_floats, b + at * b_stride + left, b_stride, length, count);
      for (int64_t row = top; row < bottom; row += kTileRows) {
        for (int64_t column = 0; column < count; column += kThinPanel) {
          const ThinTile tile{out + row * out_stride + left + column,
                              out_stride,
                              a + row * a_stride + at,
                              a_stride,
                              panels + column / kThinPanel * panel_floats,
                              length,
                              lesser(kThinPanel, count - column),
                              add || at > 0};
          with_count<kTileRows>(bottom - row, [&](auto tile_rows) {
            with_count<kTileVectors>(ceil_div(tile.columns, kLanes), [&](auto vectors) {
              multiply_thin_tile<decltype(tile_rows)::value, decltype(vectors)::value>(tile);
            });
          });
        }
      }
    }
  });
}
