#pragma once
#include <immintrin.h>

#define TA_LANES 16
#include "simd/types.h"

namespace {

constexpr int kRegisters = 32;
constexpr int kCodeOffset = 128;  // x86 multiplies unsigned bytes by signed ones
constexpr int kDotOffset = 128;   // dot sees each code as this much too large

TA_INLINE Floats splat(float value) { return _mm512_set1_ps(value); }
TA_INLINE Floats fma(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
TA_INLINE Floats fnma(Floats a, Floats b, Floats c) { return _mm512_fnmadd_ps(a, b, c); }
// The masked forms compile to the same instructions, without GCC 12's false warning on the plain ones.
TA_INLINE Floats max(Floats a, Floats b) { return _mm512_maskz_max_ps(0xffff, a, b); }
TA_INLINE Ints round_to_int(Floats value) { return (Ints)_mm512_maskz_cvtps_epi32(0xffff, value); }

TA_INLINE Ints dot(Ints sums, Ints codes, Ints weights) {
  return (Ints)_mm512_dpbusd_epi32((__m512i)sums, (__m512i)codes, (__m512i)weights);
}

// Narrows four vectors of codes to consecutive bytes, plus kCodeOffset.
TA_INLINE void store_codes(uint8_t* to, const Ints* codes) {
  TA_UNROLL for (int v = 0; v < 4; ++v) {
    const __m128i bytes = _mm512_maskz_cvtsepi32_epi8(0xffff, (__m512i)codes[v]);
    _mm_storeu_si128((__m128i*)to + v, _mm_xor_si128(bytes, _mm_set1_epi8(-128)));
  }
}

}  // namespace
