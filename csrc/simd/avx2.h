#pragma once
#include "simd/x86_256.h"

#define TA_SHORT_SUMS  // kernels/linear/tile_short.h is twice as quick as dot, for bounded codes

namespace {

constexpr int kDotOffset = 0;

// Adds to each lane the products of its four stored codes and four weights. vpmaddubsw saturates on
// offset codes, so the offset is removed and the sign moved to the weights, which are within ±127.
TA_INLINE Ints dot(Ints sums, Ints codes, Ints weights) {
  const __m256i values = _mm256_xor_si256((__m256i)codes, _mm256_set1_epi8(-128));
  const __m256i pairs = _mm256_maddubs_epi16(_mm256_abs_epi8(values), _mm256_sign_epi8((__m256i)weights, values));
  return (Ints)_mm256_add_epi32((__m256i)sums, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
}

}  // namespace
