// The tile of tile_stream.h for packed weights, which it unpacks in registers.
#pragma once
#include "kernels/linear/packed.h"
#include "kernels/linear/tile_stream.h"

namespace {

constexpr int kPackedRows = 8;  // with more, it pays to unpack a chunk once
constexpr int kPackedStreams = 4;
constexpr int kPackedAheadBytes = 2048;

// x86 multiplies unsigned bytes by signed ones. Here the levels are the unsigned side, because the share of their
// offset then depends on the row alone.
constexpr int kLevelOffset = kCodeOffset ? 38 : 0;

// One run of a row: its signed codes, and the sum to start from, which cancels the levels' offset.
struct SignedRun {
  uint32_t codes[kRunSteps], start;
};

// The sums of a word's two pairs of bytes, in 16 bits each.
TA_INLINE uint32_t group_sums(uint32_t word) { return (word & 0x00ff00ff) + (word >> 8 & 0x00ff00ff); }

// The sum to start a run from, if the other factor has an offset. `groups` are the group_sums of codes plus kCodeOffset.
TA_INLINE uint32_t cancelling(uint32_t groups, int offset) {
  const uint32_t low = (16 * kCodeOffset - (groups & 0xffff)) * offset, high = (16 * kCodeOffset - (groups >> 16)) * offset;
#ifdef TA_SHORT_SUMS
  return (low & 0xffff) | high << 16;
#else
  return low + high;
#endif
}

// Writes [runs][count].
inline void sign_rows(const Layer& layer, void* tiles, int64_t count, SignedRun* out) {
  for (int64_t run = 0; run < 2 * layer.blocks(); ++run) {
    for (int64_t r = 0; r < count; ++r, ++out) {
      const uint8_t* from = PreparedTile(layer, tiles, r / kTileRows).codes + run / 2 * kBlockStride +
                            r % kTileRows * kBlock + run % 2 * kRun;
      uint32_t groups = 0;
      for (int step = 0; step < kRunSteps; ++step) {
        const uint32_t word = load<uint32_t>(from + 4 * step);
        out->codes[step] = word ^ kCodeOffset * 0x01010101u;
        groups += group_sums(word);
      }
      out->start = cancelling(groups, kLevelOffset);
    }
  }
}

#ifdef TA_SHORT_SUMS
// As in tile_short.h, sums may wrap on the way, but the true total of a group fits in 16 bits.
TA_INLINE Ints add_step(Ints sums, Ints codes, Bytes levels) {
  __m256i total = _mm256_add_epi16((__m256i)sums, _mm256_maddubs_epi16((__m256i)levels, (__m256i)codes));
  asm("" : "+x"(total));  // or compilers put off the additions, and spill the products
  return (Ints)total;
}
TA_INLINE Ints run_total(Ints sums) { return (Ints)_mm256_madd_epi16((__m256i)sums, _mm256_set1_epi16(1)); }
#else
TA_INLINE Ints add_step(Ints sums, Ints codes, Bytes levels) {
  return kLevelOffset ? dot(sums, (Ints)levels, codes) : dot(sums, codes, (Ints)levels);
}
TA_INLINE Ints run_total(Ints sums) { return sums; }
#endif

// out[s] gets the sums of the panel at weights + s * stride, and out[kPackedStreams + s] those of its rows past a tile.
template <int kBits, int kRows>
void packed_tile(const Layer& layer, const SignedRun* __restrict rows, const int8_t* weights, int64_t stride,
                 int64_t streams, Sums* out) {
  const Unpacker<kBits, kLevelOffset> unpacker;
  const auto row_of = [](Sums* sums, int r) TA_LAMBDA { return sums[r / kTileRows * kPackedStreams].values[r % kTileRows]; };
  for (int s = 0; s < streams; ++s) {
    TA_UNROLL for (int r = 0; r < kRows; ++r) memset(row_of(out + s, r), 0, kPanelVectors * sizeof(Ints));
  }
  for (int64_t run = 0, runs = 2 * layer.blocks(); run < runs; ++run, rows += kRows, weights += kBits * kStepBytes) {
    const int8_t *codes = weights, *before = run ? weights - kStepBytes : kNoCodes;
    for (Sums* totals = out; totals < out + streams; ++totals, codes += stride, before += run ? stride : 0) {
      TA_UNROLL for (int line = 0; line < kBits; ++line)
          __builtin_prefetch(codes + line * kStepBytes + kPackedAheadBytes);
      for (int v = 0; v < kPanelVectors; ++v) {
        // One row's codes are spread over the lanes ahead of these loops. Those of more rows would only be spilled.
        if constexpr (kRows > 1) asm("" : "+r"(rows));
        Ints sums[kRows];
        TA_UNROLL for (int r = 0; r < kRows; ++r) sums[r] = splat_word(&rows[r].start);
        unpacker.each_step(codes + v * sizeof(Bytes), before + v * sizeof(Bytes),
                           [&](int step, Bytes levels) TA_LAMBDA {
                             TA_UNROLL for (int r = 0; r < kRows; ++r) sums[r] =
                                 add_step(sums[r], splat_word(rows[r].codes + step), levels);
                           });
        TA_UNROLL for (int r = 0; r < kRows; ++r) row_of(totals, r)[v] += run_total(sums[r]);
      }
    }
  }
}

}  // namespace
