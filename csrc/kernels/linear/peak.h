// The register tiles alone, on operands that stay in L1: the rates that no product here can pass.
#pragma once
#include "kernels/linear/multiply.h"

// Runs the float32 tile or the int8 one `repeats` times and writes the multiply-adds that it did.
TA_KERNEL(peak)(int64_t integer, int64_t repeats, int64_t* multiply_adds) {
  constexpr int64_t kDepth = 1024 / kTilePanels, kColumns = kTileVectors * kLanes, kFloatDepth = kDepth / 4;
  alignas(64) float left[kTileRows * kFloatDepth] = {}, right[kFloatDepth * kColumns] = {};
  Ints offsets[kTileVectors * kDepth / kRun] = {};
  Layer layer{};
  layer.in_features = kDepth;
  layer.bounded = true;
  const Plan plan(layer, kTileRows);
  Sums sums;
  for (int64_t i = 0; i < repeats; ++i) {
    asm volatile("" : : "r"(left), "r"(right), "r"(offsets), "r"(&sums) : "memory");
    if (integer) {
      plan.run<kTileRows, kTilePanels>(layer, reinterpret_cast<uint8_t*>(left), reinterpret_cast<int8_t*>(right),
                                       offsets, false, {}, sums);
    } else {
      Tile<kTileRows, kTileVectors> tile{};
      tile.add_product(left, kFloatDepth, 1, kFloatDepth,
                       [&](int64_t k, int v) { return right + k * kColumns + v * kLanes; });
      tile.each([&](int r, int v, Floats& value) { sums.values[r][v] = (Ints)value; });
    }
  }
  *multiply_adds = repeats * kTileRows * kColumns * (integer ? kDepth : kFloatDepth);
  return ta::kOk;
}
