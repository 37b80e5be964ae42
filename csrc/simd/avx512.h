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
TA_INLINE Floats nearest(Floats value) { return _mm512_maskz_roundscale_ps(0xffff, value, _MM_FROUND_NO_EXC); }

// Each 16 bytes of the vector come from `stride` bytes further on.
TA_INLINE Floats load_quads(const char* from, int64_t stride) {
  Floats value = _mm512_maskz_broadcast_f32x4(0xffff, _mm_loadu_ps((const float*)from));
  TA_UNROLL for (int quad = 1; quad < 4; ++quad) {
    value = _mm512_mask_broadcast_f32x4(value, 0xf << 4 * quad, _mm_loadu_ps((const float*)(from + quad * stride)));
  }
  return value;
}

TA_INLINE Bits load_shorts(const void* from) {
  return (Bits)_mm512_maskz_cvtepu16_epi32(0xffff, _mm256_loadu_si256((const __m256i_u*)from));
}
TA_INLINE void store_shorts(void* to, Bits values) {
  _mm256_storeu_si256((__m256i_u*)to, _mm512_maskz_cvtepi32_epi16(0xffff, (__m512i)values));
}
TA_INLINE Floats load_halves(const void* from) {
  return _mm512_maskz_cvtph_ps(0xffff, _mm256_loadu_si256((const __m256i_u*)from));
}
TA_INLINE void store_halves(void* to, Floats values) {
  _mm256_storeu_si256((__m256i_u*)to, _mm512_maskz_cvtps_ph(0xffff, values, _MM_FROUND_TO_NEAREST_INT));
}

TA_INLINE Ints dot(Ints sums, Ints codes, Ints weights) {
  return (Ints)_mm512_dpbusd_epi32((__m512i)sums, (__m512i)codes, (__m512i)weights);
}

// `table` repeats every 16 bytes, and each place is under 16.
TA_INLINE Bytes lookup(Bytes table, Bytes places) { return (Bytes)_mm512_shuffle_epi8((__m512i)table, (__m512i)places); }
TA_INLINE Bytes if_negative(Bytes test, Bytes then, Bytes otherwise) { return test < 0 ? then : otherwise; }

// Widens kLanes signed bytes.
TA_INLINE Floats load_codes(const void* from) {
  return __builtin_convertvector((Ints)_mm512_maskz_cvtepi8_epi32(0xffff, _mm_loadu_si128((const __m128i_u*)from)), Floats);
}

// Narrows four vectors of codes to consecutive bytes, plus kCodeOffset.
TA_INLINE void store_codes(uint8_t* to, const Ints* codes) {
  TA_UNROLL for (int v = 0; v < 4; ++v) {
    const __m128i bytes = _mm512_maskz_cvtsepi32_epi8(0xffff, (__m512i)codes[v]);
    _mm_storeu_si128((__m128i*)to + v, _mm_xor_si128(bytes, _mm_set1_epi8(-128)));
  }
}

}  // namespace
