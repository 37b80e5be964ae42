// What AVX2 and AVX-VNNI share: everything but the integer dot product.
#pragma once
#include <immintrin.h>

#define TA_LANES 8
#include "simd/types.h"

namespace {

constexpr int kRegisters = 16;
constexpr int kCodeOffset = 128;  // x86 multiplies unsigned bytes by signed ones

TA_INLINE Floats splat(float value) { return _mm256_set1_ps(value); }
TA_INLINE Floats fma(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
TA_INLINE Floats fnma(Floats a, Floats b, Floats c) { return _mm256_fnmadd_ps(a, b, c); }
TA_INLINE Floats max(Floats a, Floats b) { return _mm256_max_ps(a, b); }
TA_INLINE Ints round_to_int(Floats value) { return (Ints)_mm256_cvtps_epi32(value); }
TA_INLINE Floats nearest(Floats value) { return _mm256_round_ps(value, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC); }

// Each 16 bytes of the vector come from `stride` bytes further on.
TA_INLINE Floats load_quads(const char* from, int64_t stride) {
  const __m128 low = _mm_loadu_ps((const float*)from), high = _mm_loadu_ps((const float*)(from + stride));
  return _mm256_insertf128_ps(_mm256_castps128_ps256(low), high, 1);
}

TA_INLINE Bits load_shorts(const void* from) { return (Bits)_mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i_u*)from)); }
TA_INLINE void store_shorts(void* to, Bits values) {
  const __m256i whole = (__m256i)values;
  _mm_storeu_si128((__m128i_u*)to, _mm_packus_epi32(_mm256_castsi256_si128(whole), _mm256_extracti128_si256(whole, 1)));
}
TA_INLINE Floats load_halves(const void* from) { return _mm256_cvtph_ps(_mm_loadu_si128((const __m128i_u*)from)); }
TA_INLINE void store_halves(void* to, Floats values) {
  _mm_storeu_si128((__m128i_u*)to, _mm256_cvtps_ph(values, _MM_FROUND_TO_NEAREST_INT));
}

// `table` repeats every 16 bytes, and each place is under 16.
TA_INLINE Bytes lookup(Bytes table, Bytes places) { return (Bytes)_mm256_shuffle_epi8((__m256i)table, (__m256i)places); }
TA_INLINE Bytes if_negative(Bytes test, Bytes then, Bytes otherwise) {
  return (Bytes)_mm256_blendv_epi8((__m256i)otherwise, (__m256i)then, (__m256i)test);
}

// Widens kLanes signed bytes.
TA_INLINE Floats load_codes(const void* from) {
  return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_loadl_epi64((const __m128i_u*)from)));
}

// Narrows four vectors of codes to consecutive bytes, plus kCodeOffset.
TA_INLINE void store_codes(uint8_t* to, const Ints* codes) {
  const __m256i low = _mm256_packs_epi32((__m256i)codes[0], (__m256i)codes[1]);
  const __m256i high = _mm256_packs_epi32((__m256i)codes[2], (__m256i)codes[3]);
  const __m256i order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
  const __m256i bytes = _mm256_permutevar8x32_epi32(_mm256_packs_epi16(low, high), order);
  _mm256_storeu_si256((__m256i*)to, _mm256_xor_si256(bytes, _mm256_set1_epi8(-128)));
}

}  // namespace
