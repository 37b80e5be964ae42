// Activations in one pass, to float32 rounding.
#pragma once

namespace {

// In the order of ACTIVATIONS in torchapprox/ops/linear/activation.py.
enum Activation : int64_t { kIdentity, kRelu, kGelu, kGeluTanh, kSilu };

// x / (1 + 2^exponent)
TA_INLINE Floats times_sigmoid(Floats x, Floats exponent) {
  return x / (1 + power_of_two(at_most(max(exponent, splat(-100)), 128)));
}

// x·Φ(x). The polynomial is a minimax fit of log2 Φ(-|x|) + 1, which gives Φ an absolute error under 2e-7.
TA_INLINE Floats gelu(Floats x) {
  constexpr float kTerms[] = {6.46661101e-06f, -3.61773637e-05f, -0.000479488081f, 0.0074775829f, -0.0527529642f, -0.459136248f, -1.15111172f};
  const Floats size = at_most(abs(x), 6.5f);
  Floats series = splat(kTerms[0]);
  TA_UNROLL for (int i = 1; i < 7; ++i) series = fma(size, series, splat(kTerms[i]));
  return fnma(size, power_of_two(fma(size, series, splat(-1))), x < 0 ? Floats{} : x);
}

template <int kKind> TA_INLINE Floats activate(Floats x) {
  if constexpr (kKind == kRelu) return x < 0 ? Floats{} : x;
  if constexpr (kKind == kGelu) return gelu(x);
  // (1 + tanh u) / 2 is the sigmoid of 2u.
  if constexpr (kKind == kGeluTanh) return times_sigmoid(x, x * fma(x * x, splat(-0.102943240f), splat(-2.30220819f)));
  if constexpr (kKind == kSilu) return times_sigmoid(x, x * -1.44269504f);
  return x;
}

// Takes `rows` rows of `count` values, `stride` floats apart. `from` may be `to`.
inline void activate(int64_t kind, const float* from, float* to, int64_t count, int64_t rows = 1, int64_t stride = 0) {
  with_count<kSilu>(kind, [&](auto known) {
    for (; rows > 0; --rows, from += stride, to += stride) {
      int64_t at = 0;
      for (; at + kGroup <= count; at += kGroup) {
        Floats values[kTileVectors];
        TA_UNROLL for (int v = 0; v < kTileVectors; ++v) values[v] = activate<known.value>(load(from + at + v * kLanes));
        TA_UNROLL for (int v = 0; v < kTileVectors; ++v) store(to + at + v * kLanes, values[v]);
      }
      for (; at < count; at += kLanes)
        store_some(to + at, activate<known.value>(load_some(from + at, count - at)), count - at);
    }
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
