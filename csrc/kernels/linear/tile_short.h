// AVX2's register tile for bounded codes (see layout.h). It sums a run of 32 inner indices in 16 bits
// and widens once, which takes 18 vector operations where dot takes 32. The sums are exact: they may
// wrap on the way, but the true total of a group fits.
#pragma once
#include "kernels/linear/tile_dot.h"

namespace {

static_assert(kTilePanels == 1 && kPanelVectors == 2);

// Writes, for each run of a panel, kCodeOffset times each group's sum of weights, modulo 2^16.
inline void short_offsets(const Layer& layer, const int8_t* weights, Ints* offsets) {
  for (const int8_t* end = weights + layer.panel_bytes(); weights < end; offsets += 2) {
    __m256i sums[2] = {};
    TA_UNROLL for (int at = 0; at < kRun; at += 4, weights += kStepBytes) {
      __builtin_prefetch(weights + kPrefetchBytes);
      TA_UNROLL for (int v = 0; v < 2; ++v) {
        const __m256i column = load<__m256i>(weights + v * sizeof(Ints));
        sums[v] = _mm256_add_epi16(sums[v], _mm256_maddubs_epi16(_mm256_set1_epi8(-128), column));
      }
    }
    TA_UNROLL for (int v = 0; v < 2; ++v) offsets[v] = (Ints)sums[v];
  }
}

// Adds one run to `out`. The tile fills all sixteen registers; in intrinsics, compilers reorder its additions and spill.
// With kFinds it writes the offsets instead of reading them: they are the sums of one more row, whose codes are zeros.
template <int kRows, bool kFinds>
TA_INLINE void short_run(const uint8_t* codes, const int8_t* weights, Ints* offsets, Sums& out) {
  static const Ints kOnes = Ints{} + 0x00010001;
  static const uint8_t kZeros[4] = {kCodeOffset, kCodeOffset, kCodeOffset, kCodeOffset};
  Ints sums[kRows + kFinds][2];
  TA_UNROLL for (int at = 0; at < kRun; at += 4, weights += kStepBytes) {
    if constexpr (kFinds) __builtin_prefetch(weights + kPrefetchBytes);
    const Ints left = load<Ints>(weights), right = load<Ints>(weights + sizeof(Ints));
    TA_UNROLL for (int r = 0; r < kRows + kFinds; ++r) {
      const auto& four = r < kFinds ? kZeros : *reinterpret_cast<const uint8_t(*)[4]>(codes + (r - kFinds) * kBlock + at);
      Ints spread, pairs;
      if (at == 0) {
        asm volatile("vpbroadcastd %3, %2\n vpmaddubsw %4, %2, %0\n vpmaddubsw %5, %2, %1"
                     : "=&x"(sums[r][0]), "=&x"(sums[r][1]), "=&x"(spread)
                     : "m"(four), "x"(left), "x"(right));
      } else {
        asm volatile(
            "vpbroadcastd %4, %2\n vpmaddubsw %5, %2, %3\n vpmaddubsw %6, %2, %2\n"
            "vpaddw %3, %0, %0\n vpaddw %2, %1, %1"
            : "+x"(sums[r][0]), "+x"(sums[r][1]), "=&x"(spread), "=&x"(pairs)
            : "m"(four), "x"(left), "x"(right));
      }
      TA_UNROLL for (int v = 0; v < 2; ++v) {
        const bool last = at == kRun - 4;
        if (!kFinds && at == 0) asm volatile("vpsubw %1, %0, %0" : "+x"(sums[r][v]) : "m"(offsets[v]));
        if (last && r < kFinds) offsets[v] = sums[0][v];
        if (!last || r < kFinds) continue;
        if constexpr (kFinds) asm volatile("vpsubw %1, %0, %0" : "+x"(sums[r][v]) : "x"(sums[0][v]));
        asm volatile("vpmaddwd %2, %0, %0\n vpaddd %1, %0, %0\n vmovdqa %0, %1"
                     : "+x"(sums[r][v]), "+m"(out.values[r - kFinds][v])
                     : "m"(kOnes));
      }
    }
  }
}

template <int kRows, bool kFinds>
__attribute__((noinline)) void short_tile(const Layer& layer, const uint8_t* codes, const int8_t* weights, Ints* offsets,
                                          Lookahead ahead, Sums& out) {
  TA_UNROLL for (int r = 0; r < kRows; ++r) out.values[r][0] = out.values[r][1] = Ints{};
  for (const int8_t* end = weights + layer.panel_bytes(); weights < end; weights += kBlock * kPanel) {
    ahead.fetch();
    short_run<kRows, kFinds>(codes, weights, offsets, out);
    short_run<kRows, kFinds>(codes + kRun, weights + kRun * kPanel, offsets + 2, out);
    codes += kBlockStride, offsets += 4;
  }
}

}  // namespace
