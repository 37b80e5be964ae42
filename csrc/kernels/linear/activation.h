// Activations in one pass, to float32 rounding.
#pragma once

namespace {

// In the order of ACTIVATIONS in torchapprox/ops/linear/activation.py.
enum Activation : int64_t { kIdentity, kRelu, kGelu, kGeluTanh, kSilu };

TA_INLINE Floats times_sigmoid(Floats x, Floats argument) {
  const Floats decay = exp_of_negative(-abs(argument));
  return x * (argument < 0 ? decay : splat(1)) / (decay + 1);
}

// x·Φ(x), with the tail of Φ from Abramowitz and Stegun 7.1.26 (absolute error under 1e-7).
TA_INLINE Floats gelu(Floats x) {
  const Floats t = 1 / fma(abs(x), splat(0.231641888f), splat(1));
  Floats series = fma(t, splat(0.5307027145f), splat(-0.7265760135f));
  series = fma(t, series, splat(0.7107068705f));
  series = fma(t, series, splat(-0.142248368f));
  series = fma(t, series, splat(0.127414796f));
  const Floats tail = t * series * exp_of_negative(x * x * -0.5f);
  return x * (x < 0 ? tail : 1 - tail);
}

template <int kKind> TA_INLINE Floats activate(Floats x) {
  if constexpr (kKind == kRelu) return x < 0 ? Floats{} : x;
  if constexpr (kKind == kGelu) return gelu(x);
  // (1 + tanh u) / 2 is the sigmoid of 2u.
  if constexpr (kKind == kGeluTanh) return times_sigmoid(x, x * fma(x * x, splat(0.0713548163f), splat(1.59576912f)));
  if constexpr (kKind == kSilu) return times_sigmoid(x, x);
  return x;
}

// `from` may be `to`.
inline void activate(int64_t kind, const float* from, float* to, int64_t count) {
  with_count<kSilu>(kind, [&](auto known) {
    int64_t at = 0;
    for (; at + kTileVectors * kLanes <= count; at += kTileVectors * kLanes) {
      Floats values[kTileVectors];
      TA_UNROLL for (int v = 0; v < kTileVectors; ++v) values[v] = activate<known.value>(load(from + at + v * kLanes));
      TA_UNROLL for (int v = 0; v < kTileVectors; ++v) store(to + at + v * kLanes, values[v]);
    }
    for (; at < count; at += kLanes)
      store_some(to + at, activate<known.value>(load_some(from + at, count - at)), count - at);
  });
}

}  // namespace

TA_KERNEL(activation)(int64_t kind, int64_t type, void* from, void* to, int64_t count) {
  constexpr int64_t kSlice = 1 << 15, kStep = 1 << 10;
  return parallel(ceil_div(count, kSlice), 0, [&](int64_t index, void*) {
    for (int64_t at = index * kSlice; at < lesser((index + 1) * kSlice, count); at += kStep) {
      const int64_t some = lesser(kStep, count - at);
      float spare[kStep];
      float* result = type == kFloat32 ? static_cast<float*>(to) + at : spare;
      activate(kind, as_floats(Values{from, type} + at, spare, some), result, some);
      if (type != kFloat32) narrow(spare, Values{to, type} + at, some);
    }
  });
}
