// A chunk of a layer's panels, and the epilogue that turns a tile's sums into outputs.
#pragma once
#include "kernels/linear/output.h"
#include "kernels/linear/tile_dot.h"

namespace {

// Finishes one tile: `sums` and `bias` start at `panel`. It writes whole panels.
template <int kRows, int kPanels>
TA_INLINE void finish(const Layer& layer, const PreparedTile& rows, const Sums& sums, int64_t panel, const float* bias,
                      float* to, int64_t stride, bool adds = false) {
  const float* scales = layer.scales + panel * kPanel;
  const int64_t rank = layer.rank;
  Tile<kRows, kPanels * kPanelVectors> tile;
  tile.each([&](int r, int v, Floats& value) {
    const Floats scaled = to_float(sums.values[r][v]) * load(scales + v * kLanes);
    value = fma(scaled, splat(rows.scales[r]), load(bias + v * kLanes));
  });
  with_terms(layer, [&](auto*, auto* projected) TA_LAMBDA {
    tile.add_product(rows.coefficients, rank, 1, rank, [&](int64_t i, int v) {
      return projected + ((panel + v / kPanelVectors) * rank + i) * kPanel + v % kPanelVectors * kLanes;
    });
  });
  if (adds) tile.each([&](int r, int v, Floats& value) { value += load(to + r * stride + v * kLanes); });
  tile.each([&](int r, int v, Floats& value) { store(to + r * stride + v * kLanes, value); });
}

TA_INLINE void prefetch_epilogue(const Layer& layer, int64_t panel) {
  __builtin_prefetch(layer.scales + panel * kPanel);
  const int64_t bytes = layer.rank * kPanel * (layer.packed_bits ? sizeof(Bfloat16) : sizeof(float));
  for (int64_t at = 0; at < bytes; at += 64)
    __builtin_prefetch(static_cast<const char*>(layer.projected) + panel * bytes + at);
}

// The panels [begin, end), while tiles of rows pass them.
struct Chunk {
  int64_t begin, end;
  Ints* offsets;  // found by the first tile
  float *bias, *values;
  void* spare;  // the plan's spare_bytes
  Lookahead ahead;
  const int8_t* ahead_end;
};

}  // namespace
