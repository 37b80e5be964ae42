#pragma once
#include <arm_neon.h>

#define TA_LANES 4
#include "simd/types.h"

namespace {

constexpr int kRegisters = 32;
constexpr int kCodeOffset = 0;  // sdot multiplies signed bytes by signed ones
constexpr int kDotOffset = 0;

TA_INLINE Floats splat(float value) { return (Floats)vdupq_n_f32(value); }
TA_INLINE Floats fma(Floats a, Floats b, Floats c) {
  return (Floats)vfmaq_f32((float32x4_t)c, (float32x4_t)a, (float32x4_t)b);
}
TA_INLINE Floats fnma(Floats a, Floats b, Floats c) {
  return (Floats)vfmsq_f32((float32x4_t)c, (float32x4_t)a, (float32x4_t)b);
}
TA_INLINE Floats max(Floats a, Floats b) { return (Floats)vmaxq_f32((float32x4_t)a, (float32x4_t)b); }
TA_INLINE Ints round_to_int(Floats value) { return (Ints)vcvtnq_s32_f32((float32x4_t)value); }
TA_INLINE Floats nearest(Floats value) { return (Floats)vrndnq_f32((float32x4_t)value); }

TA_INLINE Floats load_quads(const char* from, int64_t) { return (Floats)vld1q_u8((const uint8_t*)from); }

TA_INLINE Bits load_shorts(const void* from) { return (Bits)vmovl_u16(vld1_u16((const uint16_t*)from)); }
TA_INLINE void store_shorts(void* to, Bits values) { vst1_u16((uint16_t*)to, vmovn_u32((uint32x4_t)values)); }
TA_INLINE Floats load_halves(const void* from) {
  return (Floats)vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16((const uint16_t*)from)));
}
TA_INLINE void store_halves(void* to, Floats values) {
  vst1_u16((uint16_t*)to, vreinterpret_u16_f16(vcvt_f16_f32((float32x4_t)values)));
}

// Every lane of `codes` holds the same four, so the by-element form reads them where they were loaded. With the
// intrinsic, GCC spreads them over the lanes first, which takes a fifth of the tile's vector operations.
TA_INLINE Ints dot(Ints sums, Ints codes, Ints weights) {
  asm("sdot %0.4s, %1.16b, %2.4b[0]" : "+w"(sums) : "w"(weights), "w"(codes[0]));
  return sums;
}

TA_INLINE Bytes lookup(Bytes table, Bytes places) { return (Bytes)vqtbl1q_s8((int8x16_t)table, (uint8x16_t)places); }
TA_INLINE Bytes if_negative(Bytes test, Bytes then, Bytes otherwise) { return test < 0 ? then : otherwise; }

// Widens kLanes signed bytes.
TA_INLINE Floats load_codes(const void* from) {
  uint32_t word;
  __builtin_memcpy(&word, from, sizeof word);
  return (Floats)vcvtq_f32_s32(vmovl_s16(vget_low_s16(vmovl_s8(vcreate_s8(word)))));
}

// Narrows four vectors of codes to consecutive bytes.
TA_INLINE void store_codes(uint8_t* to, const Ints* codes) {
  const int16x8_t low = vcombine_s16(vqmovn_s32((int32x4_t)codes[0]), vqmovn_s32((int32x4_t)codes[1]));
  const int16x8_t high = vcombine_s16(vqmovn_s32((int32x4_t)codes[2]), vqmovn_s32((int32x4_t)codes[3]));
  vst1q_s8((int8_t*)to, vcombine_s8(vqmovn_s16(low), vqmovn_s16(high)));
}

}  // namespace
