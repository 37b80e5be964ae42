// The unnormalised Walsh-Hadamard transform, in Sylvester's order.
#pragma once

namespace {

template <int kCount> TA_INLINE void hadamard_across_vectors(Floats* values) {
  TA_UNROLL for (int distance = 1; distance < kCount; distance *= 2) {
    TA_UNROLL for (int i = 0; i < kCount; ++i) {
      if (i & distance) continue;
      const Floats low = values[i], high = values[i + distance];
      values[i] = low + high;
      values[i + distance] = low - high;
    }
  }
}

template <int kDistance = 1> TA_INLINE Floats hadamard_across_lanes(Floats value) {
  if constexpr (kDistance < kLanes) {
    const Floats signs = to_float(((kLaneIndex & kDistance) != 0) | 1);
    return hadamard_across_lanes<2 * kDistance>(fma(value, signs, swap_lanes<kDistance>(value)));
  }
  return value;
}

// Transforms `count` slices of `width` floats, `stride` floats apart, against each other.
template <int kCount> inline void hadamard_of_slices(float* data, int64_t stride, int64_t width) {
  for (int64_t at = 0; at < width; at += kLanes) {
    Floats values[kCount];
    TA_UNROLL for (int i = 0; i < kCount; ++i) values[i] = load(data + i * stride + at);
    hadamard_across_vectors<kCount>(values);
    TA_UNROLL for (int i = 0; i < kCount; ++i) store(data + i * stride + at, values[i]);
  }
}

// The same for any power of two, in passes that fit the registers.
inline void hadamard_of_slices(float* data, int64_t count, int64_t stride, int64_t width) {
  if (count == 2) hadamard_of_slices<2>(data, stride, width);
  if (count == 4) hadamard_of_slices<4>(data, stride, width);
  if (count == 8) hadamard_of_slices<8>(data, stride, width);
  if (count <= 8) return;
  const int64_t part = count / 4;
  for (int i = 0; i < 4; ++i) hadamard_of_slices(data + i * part * stride, part, stride, width);
  for (int64_t i = 0; i < part; ++i) hadamard_of_slices<4>(data + i * stride, part * stride, width);
}

}  // namespace
