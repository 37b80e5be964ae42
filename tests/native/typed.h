// Arrays of float32, bfloat16 or float16, converted by arithmetic and not by the bit tricks under test.
#pragma once
#include "harness.h"

enum Type : int64_t { kFloat32, kBfloat16, kFloat16, kByte };

inline int fraction_bits(int64_t type) { return type == kFloat32 ? 23 : type == kBfloat16 ? 7 : 10; }

// The most by which rounding to the type moves a value.
inline double rounding(int64_t type, double value) {
  return type == kFloat32 ? 0 : std::ldexp(std::fabs(value), -fraction_bits(type) - 1) + 0x1p-25;
}

inline double rounded_to(int64_t type, double value) {
  if (value == 0 || !std::isfinite(value)) return value;
  const int step = std::max(std::ilogb(value), type == kFloat16 ? -14 : -126) - fraction_bits(type);
  return std::ldexp(std::nearbyint(std::ldexp(value, -step)), step);
}

// Random values. The same memory filled with 0xff is NaN in every type.
struct Typed {
  int64_t type, count, size = type == kFloat32 ? 4 : 2;
  Buffer<uint8_t> memory{count * size};

  Typed(int64_t type, int64_t count, double spread = 1, double centre = 0) : type(type), count(count) {
    for (int64_t i = 0; i < count; ++i) set(i, centre + spread * uniform());
  }

  uint8_t* data(int64_t at = 0) const { return memory.data() + at * size; }
  void spoil(int64_t at, int64_t some) const { memset(data(at), 0xff, some * size); }

  double operator[](int64_t i) const {
    uint32_t bits = 0;
    memcpy(&bits, data(i), size);
    if (type == kFloat16) {
      const int exponent = bits >> 10 & 31, fraction = bits & 1023;
      if (exponent == 31) return NAN;
      return (bits >> 15 ? -1 : 1) * std::ldexp(fraction + (exponent ? 1024 : 0), std::max(exponent, 1) - 25);
    }
    bits <<= 32 - 8 * size;
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
  }

  void set(int64_t i, double wanted) const {
    const float value = rounded_to(type, wanted);
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    bits >>= 32 - 8 * size;
    if (type == kFloat16) {
      const int exponent = value ? std::max(std::ilogb(value), -14) : -14;
      bits = (bits & 0x8000) + ((exponent + 14) << 10) + static_cast<int>(std::ldexp(std::fabs(value), 10 - exponent));
    }
    memcpy(data(i), &bits, size);
  }
};
