// The AVX-512 and AVX-VNNI intrinsics that csrc/simd uses, for a processor that has only AVX2. Included ahead of
// isa/avx512.cpp or isa/avxvnni.cpp, it runs their real tile shapes, offsets and edges there.
#pragma once
#include <immintrin.h>
#include <stdint.h>

#define PORTABLE static inline __attribute__((always_inline))

namespace portable {

union Halves {
  __m512 whole;
  __m256 half[2];
};

// Floats go through AVX2's own instructions, which treat NaN and overflow as the wide ones do.
template <class Operation, class... Vectors>
PORTABLE __m512 by_halves(Operation operation, Vectors... vectors) {
  Halves out;
  out.half[0] = operation(Halves{vectors}.half[0]...);
  out.half[1] = operation(Halves{vectors}.half[1]...);
  return out.whole;
}

// vpdpbusd: four unsigned bytes times four signed ones, added to each lane without saturation.
PORTABLE __m256i dot(__m256i sums, __m256i a, __m256i b) {
  const __m256i even_a = _mm256_and_si256(a, _mm256_set1_epi16(0xff)), odd_a = _mm256_srli_epi16(a, 8);
  const __m256i even_b = _mm256_srai_epi16(_mm256_slli_epi16(b, 8), 8), odd_b = _mm256_srai_epi16(b, 8);
  return _mm256_add_epi32(sums, _mm256_add_epi32(_mm256_madd_epi16(even_a, even_b), _mm256_madd_epi16(odd_a, odd_b)));
}

PORTABLE __m512i dot(__m512i sums, __m512i a, __m512i b) {
  const auto half = [](__m256 s, __m256 x, __m256 y) { return (__m256)dot((__m256i)s, (__m256i)x, (__m256i)y); };
  return (__m512i)by_halves(half, (__m512)sums, (__m512)a, (__m512)b);
}

PORTABLE __m128i narrow(__m512i values) {
  const union {
    __m512i whole;
    __m128i quarter[4];
  } in{values};
  return _mm_packs_epi16(_mm_packs_epi32(in.quarter[0], in.quarter[1]), _mm_packs_epi32(in.quarter[2], in.quarter[3]));
}

PORTABLE __m512 splat(float x) { return __m512{x, x, x, x, x, x, x, x, x, x, x, x, x, x, x, x}; }
PORTABLE __m256 round(__m256 values) { return (__m256)_mm256_cvtps_epi32(values); }

PORTABLE __m256 nearest(__m256 values) { return _mm256_round_ps(values, _MM_FROUND_NO_EXC); }

PORTABLE __m512 broadcast(__m512 old, int mask, __m128 quad) {
  for (int lane = 0; lane < 16; ++lane) old[lane] = mask >> lane & 1 ? quad[lane % 4] : old[lane];
  return old;
}

typedef uint16_t Shorts __attribute__((vector_size(32)));
typedef uint32_t Words __attribute__((vector_size(64)));

PORTABLE __m512 from_halves(__m256i values) {
  Halves out;
  out.half[0] = _mm256_cvtph_ps(_mm256_castsi256_si128(values));
  out.half[1] = _mm256_cvtph_ps(_mm256_extracti128_si256(values, 1));
  return out.whole;
}

template <int kRounding>
PORTABLE __m256i to_halves(__m512 values) {
  const Halves in{values};
  return _mm256_set_m128i(_mm256_cvtps_ph(in.half[1], kRounding), _mm256_cvtps_ph(in.half[0], kRounding));
}

PORTABLE __m256 shuffle(__m256 table, __m256 places) { return (__m256)_mm256_shuffle_epi8((__m256i)table, (__m256i)places); }

PORTABLE __m512i widen(__m128i bytes) {
  Halves out;
  out.half[0] = (__m256)_mm256_cvtepi8_epi32(bytes);
  out.half[1] = (__m256)_mm256_cvtepi8_epi32(_mm_srli_si128(bytes, 8));
  return (__m512i)out.whole;
}

template <int kMask, class Vector>
PORTABLE Vector unmasked(Vector value) {
  static_assert(kMask == 0xffff, "only full masks are modelled");
  return value;
}

}  // namespace portable

#define BY_HALVES(operation, ...) portable::by_halves([](auto... halves) { return operation(halves...); }, __VA_ARGS__)

#define _mm256_dpbusd_avx_epi32 portable::dot
#define _mm512_dpbusd_epi32 portable::dot
#define _mm512_shuffle_epi8(a, b) (__m512i) BY_HALVES(portable::shuffle, (__m512)(a), (__m512)(b))
#define _mm512_maskz_cvtepi8_epi32(mask, a) portable::unmasked<mask>(portable::widen(a))
#define _mm512_set1_ps portable::splat
#define _mm512_fmadd_ps(a, b, c) BY_HALVES(_mm256_fmadd_ps, a, b, c)
#define _mm512_fnmadd_ps(a, b, c) BY_HALVES(_mm256_fnmadd_ps, a, b, c)
#define _mm512_maskz_max_ps(mask, a, b) portable::unmasked<mask>(BY_HALVES(_mm256_max_ps, a, b))
#define _mm512_maskz_cvtps_epi32(mask, a) portable::unmasked<mask>((__m512i)BY_HALVES(portable::round, a))
#define _mm512_maskz_cvtsepi32_epi8(mask, a) portable::unmasked<mask>(portable::narrow(a))
#undef _mm512_maskz_roundscale_ps
#undef _mm512_maskz_cvtps_ph
#define _mm512_maskz_roundscale_ps(mask, a, mode) portable::unmasked<mask>(BY_HALVES(portable::nearest, a))
#define _mm512_maskz_broadcast_f32x4(mask, a) portable::broadcast(__m512{}, mask, a)
#define _mm512_mask_broadcast_f32x4 portable::broadcast
#define _mm512_maskz_cvtepu16_epi32(mask, a) \
  portable::unmasked<mask>((__m512i) __builtin_convertvector((portable::Shorts)(a), portable::Words))
#define _mm512_maskz_cvtepi32_epi16(mask, a) \
  portable::unmasked<mask>((__m256i) __builtin_convertvector((portable::Words)(a), portable::Shorts))
#define _mm512_maskz_cvtph_ps(mask, a) portable::unmasked<mask>(portable::from_halves(a))
#define _mm512_maskz_cvtps_ph(mask, a, rounding) portable::unmasked<mask>(portable::to_halves<rounding>(a))
