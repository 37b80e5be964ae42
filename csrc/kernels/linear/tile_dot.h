// The int8 register tile over the instruction set's dot product. It is exact for any codes within ±127.
#pragma once
#include "kernels/linear/prepare.h"

namespace {

constexpr int kTilePanels = kTileVectors / kPanelVectors;
constexpr int kAheadStreams = 4;  // one core draws more from several distant places than from one
constexpr int kPrefetchBytes = 2048;

// What a tile produces: [kTileRows][kTileVectors] sums of code times weight.
struct Sums {
  Ints values[kTileRows][kTileVectors];
};

// Fetches the weights that come next a few cache lines at a time, so that memory works while a tile does.
struct Lookahead {
  const int8_t* next;
  int64_t lines;   // of each stream, for each block of inner indices
  int64_t stride;  // between the streams

  TA_INLINE void fetch() {
    for (const int8_t* end = next + 64 * lines; next < end; next += 64) {
      TA_UNROLL for (int s = 0; s < kAheadStreams; ++s) __builtin_prefetch(next + s * stride, 0, 2);
    }
  }
};

// `offsets` holds the share of kDotOffset, negated, from dot_offsets.
template <int kRows, int kPanels>
void dot_tile(const Layer& layer, const uint8_t* codes, const int8_t* weights, const Ints* offsets, Lookahead ahead,
              Sums& out) {
  constexpr int kVectors = kPanels * kPanelVectors;
  const int64_t blocks = layer.blocks(), panel_bytes = layer.panel_bytes();
  Ints sums[kRows][kVectors] = {};
  for (int64_t block = 0; block < blocks; ++block, codes += kBlockStride) {
    ahead.fetch();
    // Two steps a turn, written out: asked to unroll, GCC adds a test and a copy of the body for an odd count.
    _Pragma("GCC unroll 1") for (int pair = 0; pair < kBlock; pair += 8) {
      TA_UNROLL for (int step = 0; step < 2; ++step, weights += kStepBytes) {
        Ints columns[kVectors];
        TA_UNROLL for (int v = 0; v < kVectors; ++v) {
          columns[v] = load<Ints>(weights + v / kPanelVectors * panel_bytes + v % kPanelVectors * sizeof(Ints));
        }
        TA_UNROLL for (int r = 0; r < kRows; ++r) {
          const Ints four = splat_word(codes + r * kBlock + pair + 4 * step);
          TA_UNROLL for (int v = 0; v < kVectors; ++v) sums[r][v] = dot(sums[r][v], four, columns[v]);
        }
      }
    }
  }
  TA_UNROLL for (int r = 0; r < kRows; ++r) {
    TA_UNROLL for (int v = 0; v < kVectors; ++v) {
      // Unsigned, because sums with the offset in them may have wrapped.
      Bits sum = (Bits)sums[r][v];
      if constexpr (kDotOffset != 0) sum += (Bits)offsets[v];
      out.values[r][v] = (Ints)sum;
    }
  }
}

// Writes kPanelVectors vectors: minus kDotOffset times the sum of each of the panel's columns.
inline void dot_offsets(const Layer& layer, const int8_t* weights, Ints* offsets) {
  if constexpr (kDotOffset == 0) return;
  Ints sums[4 * kPanelVectors] = {};
  for (const int8_t* end = weights + layer.panel_bytes(); weights < end; weights += 4 * kStepBytes) {
    TA_UNROLL for (int v = 0; v < 4 * kPanelVectors; ++v) {
      sums[v] = dot(sums[v], Ints{} + 0x01010101, load<Ints>(weights + v * sizeof(Ints)));
    }
  }
  TA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
    const Ints total = sums[v] + sums[v + kPanelVectors] + sums[v + 2 * kPanelVectors] + sums[v + 3 * kPanelVectors];
    offsets[v] = (Ints)((Bits)total * -kDotOffset);
  }
}

}  // namespace
