// The int8 layer's entry points.
#pragma once
#include "kernels/multiply.h"

// Prepares and multiplies, a bounded number of rows at a time.
TA_KERNEL(linear)(const Layer* layer, const float* rows, int64_t count, int64_t stride, const float* coefficients,
                  float* out, int64_t activation) {
  constexpr int64_t kPreparedBytes = 4 << 20, kFewestTiles = 32, kMostTiles = 172;
  const int64_t tile_bytes = PreparedTile::bytes(*layer);
  const int64_t most = greater(lesser(kPreparedBytes / tile_bytes, kMostTiles), kFewestTiles);
  const int64_t all = ceil_div(count, kTileRows), tiles_at_once = ceil_div(all, ceil_div(all, most));
  void* tiles = ta::scratch(ta::Scratch::kCaller, tiles_at_once * tile_bytes);
  if (!tiles) return ta::kOutOfMemory;
  for (int64_t first = 0; first < count; first += tiles_at_once * kTileRows) {
    const Rows some{rows + first * stride, lesser(tiles_at_once * kTileRows, count - first), stride,
                    coefficients ? coefficients + first * layer->rank : nullptr};
    if (const Status status = prepare(*layer, some, tiles)) return status;
    if (const Status status = multiply(*layer, tiles, some.count, {out + first * layer->out_features, activation})) {
      return status;
    }
  }
  return ta::kOk;
}

// The two halves apart, for layers that share one input. `tiles` holds ceil(count / 6) PreparedTiles.
TA_KERNEL(prepare)(const Layer* layer, const float* rows, int64_t count, int64_t stride, void* tiles) {
  return prepare(*layer, {rows, count, stride, nullptr}, tiles);
}

TA_KERNEL(multiply)(const Layer* layer, void* tiles, int64_t count, float* out, int64_t activation) {
  return multiply(*layer, tiles, count, {out, activation});
}

// A position-dependent checksum of the rows' bits, which tells whether prepared rows are still current.
TA_KERNEL(fingerprint)(const float* rows, int64_t count, int64_t stride, int64_t width, uint64_t* out) {
  Bits sums[2] = {}, running[2] = {};
  for (int64_t r = 0; r < count; ++r) {
    for (int64_t at = 0; at < width; at += 2 * kLanes) {
      TA_UNROLL for (int v = 0; v < 2; ++v) {
        const int64_t start = lesser(at + v * kLanes, width);
        const Bits bits = (Bits)load_some(rows + r * stride + start, width - start);
        sums[v] += bits ^ (bits >> 15);  // changes of sign alone would cancel in pairs
        running[v] += sums[v];
      }
    }
  }
  *out = 0;
  for (int i = 0; i < 2 * kLanes; ++i) {
    *out = *out * 0x9e3779b97f4a7c15 + (uint64_t{running[i % 2][i / 2]} << 32 | sums[i % 2][i / 2]);
  }
  return ta::kOk;
}
