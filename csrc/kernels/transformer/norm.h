// Layer and RMS normalisation of one row.
#pragma once

namespace {

// NORMS in torchapprox/ops/transformer/sublayer.py.
// kRmsPlusOne multiplies by one plus its weight, and kScaleOnly only multiplies by its weight.
enum NormKind : int64_t { kNoNorm, kLayerNorm, kRmsNorm, kRmsPlusOne, kScaleOnly };

struct Norm {
  int64_t kind, type;
  const void *weight, *bias;  // of `type`; either may be null
  double epsilon;
};

// The mean of term(value) over a row.
template <class Term> TA_INLINE float mean_of(const float* row, int64_t width, const Term& term) {
  Floats sums[4] = {};
  int64_t at = 0;
  for (; at + 4 * kLanes <= width; at += 4 * kLanes) {
    TA_UNROLL for (int v = 0; v < 4; ++v) sums[v] += term(load(row + at + v * kLanes));
  }
  for (; at < width; at += kLanes) {
    sums[0] += kLaneIndex < static_cast<int32_t>(width - at) ? term(load_some(row + at, width - at)) : Floats{};
  }
  return sum_across((sums[0] + sums[1]) + (sums[2] + sums[3]))[0] / width;
}

// `from` may be `to`.
inline void normalise(const Norm norm, const float* from, float* to, int64_t width) {
  const float mean = norm.kind == kLayerNorm ? mean_of(from, width, [](Floats x) { return x; }) : 0;
  const auto variance = [=] { return mean_of(from, width, [=](Floats x) { return (x - mean) * (x - mean); }); };
  const float inverse = norm.kind == kScaleOnly ? 1 : 1 / __builtin_sqrtf(variance() + static_cast<float>(norm.epsilon));
  const float offset = norm.kind == kRmsPlusOne;
  with_type(norm.type, [=](auto type) {
    each_vector(width, [=](int64_t at, int64_t end) TA_LAMBDA {
      Floats value = (load_as<kFloat32>(from, at, end) - mean) * inverse;
      if (norm.weight) value *= load_as<type.value>(norm.weight, at, end) + offset;
      if (norm.bias) value += load_as<type.value>(norm.bias, at, end);
      store_as<kFloat32>(to, at, end, value);
    });
  });
}

inline void normalise_in_place(const Norm& norm, float* row, int64_t width) {
  if (norm.kind != kNoNorm) normalise(norm, row, row, width);
}

}  // namespace
