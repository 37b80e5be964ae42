// Exact attention, computed in float32.
//
// Scores count octaves, and the softmax subtracts a whole number of them. Rescaling is then exact, and each sum runs
// over the keys in order. So a query's result has the same bits in both kernels, beside any other queries, and under
// any padding.
#pragma once
#include "kernels/transformer/attention_groups.h"
#include "kernels/transformer/attention_rows.h"

namespace {

inline bool goes_in_groups(const Attention& a) { return a.queries > kGroup / 2; }

inline Status attend(const Attention& a, float scale) {
  Spans spans(a);
  TA_TRY(spans.find());
  return (goes_in_groups(a) ? attend_in_groups : attend_in_bundles)(a, spans, scale * kLog2E);
}

}  // namespace

TA_KERNEL(attention)(const Attention* arguments, float scale) { return attend(*arguments, scale); }
