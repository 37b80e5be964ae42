// Vector types over the GCC and Clang vector extensions. An instruction set defines TA_LANES, includes
// this, and supplies: kRegisters, kCodeOffset, kDotOffset, splat, fma, fnma, max, nearest, round_to_int, dot,
// load_codes, store_codes, load_quads, loads and stores of 16-bit values, and lookup and if_negative for bytes.
// simd/common.h builds the rest on those.
#pragma once
#include <stdint.h>

#define TA_INLINE inline __attribute__((always_inline))
#define TA_UNROLL _Pragma("GCC unroll 64")

// Picks elements of `a` and then `b` by constant indices. GCC wants those as a vector of the type `Indices`.
#ifdef __clang__
#define TA_SHUFFLE(Indices, a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define TA_SHUFFLE(Indices, a, b, ...) __builtin_shuffle(a, b, Indices{__VA_ARGS__})
#endif

namespace {

constexpr int kLanes = TA_LANES;
typedef float Floats __attribute__((vector_size(4 * TA_LANES), may_alias));
typedef int32_t Ints __attribute__((vector_size(4 * TA_LANES), may_alias));
typedef uint32_t Bits __attribute__((vector_size(4 * TA_LANES), may_alias));
typedef int8_t Bytes __attribute__((vector_size(4 * TA_LANES), may_alias));

}  // namespace
