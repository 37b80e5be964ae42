#pragma once
#include "simd/x86_256.h"

namespace {

constexpr int kDotOffset = 128;  // dot sees each code as this much too large

TA_INLINE Ints dot(Ints sums, Ints codes, Ints weights) {
  return (Ints)_mm256_dpbusd_avx_epi32((__m256i)sums, (__m256i)codes, (__m256i)weights);
}

}  // namespace
