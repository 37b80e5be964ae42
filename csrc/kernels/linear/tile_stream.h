// The int8 tile for so few rows that memory is the limit, as in decoding. It reads several distant panels in step,
// because one core draws over half as much again from several streams as from one.
#pragma once
#include "kernels/linear/tile_dot.h"

namespace {

constexpr int kStreamRows = 4;
constexpr int kStreamAheadBytes = 256;

template <int kRows> constexpr int kStreams = greater(lesser(kRegisters / 2 / (kRows * kPanelVectors), 4), 1);

// out[s] gets the sums of the panel at weights + s * stride.
template <int kRows, int kPanels>
void stream_tile(const Layer& layer, const uint8_t* codes, const int8_t* weights, int64_t stride, Sums* out) {
  // Where `dot` wants unsigned bytes, the weights take the offset from the codes. Its share is then one number a row.
  constexpr bool kSwapped = kDotOffset != 0;
  const Ints offset = (Ints)(Bits{} + 0x80808080);
  Ints sums[kPanels][kRows][kPanelVectors] = {}, excess[kRows] = {};
  for (int64_t block = layer.blocks(); block > 0; --block, codes += kBlockStride) {
    _Pragma("GCC unroll 1") for (int at = 0; at < kBlock; at += 4, weights += kStepBytes) {
      TA_UNROLL for (int s = 0; s < kPanels; ++s) __builtin_prefetch(weights + s * stride + kStreamAheadBytes);
      TA_UNROLL for (int r = 0; r < kRows; ++r) {
        const Ints four = splat_word(codes + r * kBlock + at);
        if constexpr (kSwapped) excess[r] = dot(excess[r], offset, four ^ offset);
        TA_UNROLL for (int s = 0; s < kPanels; ++s) {
          TA_UNROLL for (int v = 0; v < kPanelVectors; ++v) {
            const Ints column = load<Ints>(weights + s * stride + v * sizeof(Ints));
            Ints& sum = sums[s][r][v];
            sum = kSwapped ? dot(sum, column ^ offset, four ^ offset) : dot(sum, four, column);
          }
        }
      }
    }
  }
  TA_UNROLL for (int s = 0; s < kPanels; ++s) {
    TA_UNROLL for (int r = 0; r < kRows; ++r) {
      // Unsigned, because sums with the offset in them may have wrapped.
      TA_UNROLL for (int v = 0; v < kPanelVectors; ++v) out[s].values[r][v] = (Ints)((Bits)sums[s][r][v] - (Bits)excess[r]);
    }
  }
}

}  // namespace
