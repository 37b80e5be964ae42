// Activations in one pass, to float32 rounding.
#pragma once

namespace {

// In the order of ACTIVATIONS in torchapprox/ops/linear/activation.py.
enum Activation : int64_t { kIdentity, kRelu, kGelu, kGeluTanh, kSilu, kQuickGelu };

// The formulas are long chains of dependent operations, so several vectors go through each step together.
constexpr int kChains = 4;
using Chains = Floats[kChains];

template <class Operation> TA_INLINE void each_chain(Chains& out, const Operation& operation) {
  TA_UNROLL for (int i = 0; i < kChains; ++i) out[i] = in_register(operation(i));
}

// `terms` go from the highest power to the constant.
template <int kCount> TA_INLINE void polynomial(const float (&terms)[kCount], const Chains& x, Chains& out) {
  TA_UNROLL for (int i = 0; i < kChains; ++i) out[i] = splat(terms[0]);
  TA_UNROLL for (int n = 1; n < kCount; ++n) each_chain(out, [&](int i) TA_LAMBDA { return fma(x[i], out[i], splat(terms[n])); });
}

// x = 2^x, for x from -125 up to 128, where it is infinity.
TA_INLINE void exponentiate(Chains& x) {
  const Floats shifter = splat(12582912.0f);  // adding it leaves the nearest integer in the low bits
  Chains shifted, fraction;
  each_chain(shifted, [&](int i) TA_LAMBDA { return x[i] + shifter; });
  each_chain(fraction, [&](int i) TA_LAMBDA { return x[i] - (shifted[i] - shifter); });
  polynomial(kPowerOfTwo, fraction, x);
  each_chain(x, [&](int i) TA_LAMBDA { return (Floats)((Bits)x[i] + ((Bits)shifted[i] << 23)); });
}

// A minimax fit of log2 Φ(-x) up to 6.5. It gives Φ an absolute error under 2e-7.
constexpr float kLogTail[] = {6.46661101e-06f, -3.61773637e-05f, -0.000479488081f, 0.0074775829f, -0.0527529642f, -0.459136248f, -1.15111172f, -1};

template <int kKind> TA_INLINE void activate(const float* from, float* to) {
  const auto x = [=](int i) TA_LAMBDA { return load(from + i * kLanes); };
  const auto relu = [=](int i) TA_LAMBDA { return x(i) < 0 ? Floats{} : x(i); };
  Chains y;
  if constexpr (kKind == kRelu) {
    each_chain(y, relu);
  } else if constexpr (kKind == kGelu) {  // relu(x) - |x|·Φ(-|x|)
    Chains size;
    each_chain(size, [=](int i) TA_LAMBDA { return at_most(abs(x(i)), 6.5f); });
    polynomial(kLogTail, size, y);
    exponentiate(y);
    each_chain(y, [&](int i) TA_LAMBDA { return fnma(size[i], y[i], relu(i)); });
  } else {  // x / (1 + 2^(x·slope)). The tanh form is one too, as (1 + tanh u) / 2 is the sigmoid of 2u.
    each_chain(y, [=](int i) TA_LAMBDA {
      Floats slope = splat(kKind == kSilu ? -1.44269504f : -1.702f * 1.44269504f);
      if constexpr (kKind == kGeluTanh) slope = fma(x(i) * x(i), splat(-0.10294324f), splat(-2.3022082f));
      return at_most(max(x(i) * slope, splat(-100)), 128);
    });
    exponentiate(y);
    each_chain(y, [&](int i) TA_LAMBDA { return x(i) / (1 + y[i]); });
  }
  TA_UNROLL for (int i = 0; i < kChains; ++i) store(to + i * kLanes, y[i]);
}

// Calls body(from, to) on kChains vectors at a time. `from` may be `to`.
template <class Body> TA_INLINE void in_chains(const float* from, float* to, int64_t count, const Body& body) {
  constexpr int kStep = kChains * kLanes;
  int64_t at = 0;
  for (; at + kStep <= count; at += kStep) body(from + at, to + at);
  if (at == count) return;
  float rest[kStep] = {};
  memcpy(rest, from + at, (count - at) * sizeof(float));
  body(rest, rest);
  memcpy(to + at, rest, (count - at) * sizeof(float));
}

inline void activate(int64_t kind, const float* from, float* to, int64_t count) {
  with_count<kQuickGelu>(kind, [&](auto known) {
    in_chains(from, to, count, [](const float* some, float* out) TA_LAMBDA { activate<decltype(known)::value>(some, out); });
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
