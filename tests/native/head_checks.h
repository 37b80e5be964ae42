// An output head's largest logits, recomputed from the exact weight or from a second int8 term.
#pragma once
#include <numeric>

#include "typed.h"

struct Refinement {
  int64_t in_features, out_features, likeliest;
  const void* table;
  int64_t table_type;
  const float* scales;
  const void* bias;
  int64_t bias_type;
};

inline void check_head(int64_t count, int64_t in, int64_t out, int64_t likeliest, int64_t type, int64_t table_type) {
  const bool second_term = table_type == kByte;
  const Typed rows(type, count * in), logits(type, count * out), bias(type, out);
  const Typed weight(second_term ? kFloat32 : table_type, out * in);
  const Buffer<int8_t> codes(out * in);
  const Buffer<float> scales(out);
  for (int64_t i = 0; i < out * in; ++i) codes[i] = below(255) - 127;
  for (int64_t n = 0; n < out; ++n) scales[n] = uniform() / 128;
  std::vector<double> before(count * out);
  for (int64_t i = 0; i < count * out; ++i) before[i] = logits[i];

  Refinement head{in, out, likeliest, weight.data(), table_type, nullptr, count % 2 ? bias.data() : nullptr, type};
  if (second_term) head = {in, out, likeliest, codes.data(), kByte, scales.data(), nullptr, 0};
  call("refine", &head, rows.data(), count, type, logits.data());

  for (int64_t r = 0; r < count; ++r) {
    std::vector<int64_t> order(out);
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return before[r * out + a] > before[r * out + b]; });
    for (int64_t place = 0; place < out; ++place) {
      const int64_t n = order[place], at = r * out + n;
      if (place >= likeliest) {
        expect(logits[at] == before[at], "an unlikely logit changed");
        continue;
      }
      Sum sum;
      sum.add(second_term ? before[at] : head.bias ? bias[n] : 0);
      for (int64_t k = 0; k < in; ++k)
        sum.add(rows[r * in + k] * (second_term ? static_cast<double>(codes[n * in + k]) * scales[n] : weight[n * in + k]));
      expect_near(logits[at], sum.value, 1e-6 * sum.magnitude + rounding(type, sum.value), "likely logit");
    }
  }
}

inline void check_heads() {
  for (const int64_t type : {kFloat32, kBfloat16, kFloat16}) {
    for (const int64_t table_type : {kFloat32, kBfloat16, kFloat16, kByte}) {
      CASE(check_head, 1, 1, 1, 1, type, table_type);
      CASE(check_head, 2 + below(3), 1 + below(150), 70 + below(400), 1 + below(64), type, table_type);
    }
  }
}
