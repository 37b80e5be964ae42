// Rounds a rotated residue to int8, so that later columns make up for the errors of earlier ones.
// torchapprox/ops/linear/coding.py has the method, and the reference.
#pragma once
#include "kernels/linear/channels.h"
#include "kernels/linear/round_weight.h"

namespace {

constexpr int kFeedbackStep = 32;

// out[count][kPanel] += left · right[depth][kPanel], where left[r][i] is at r * row_stride + i * step.
inline void add_panel_product(const float* left, int64_t row_stride, int64_t step, int64_t count, const float* right,
                              int64_t depth, float* out) {
  constexpr int kRows = kPanelVectors == 1 ? 8 : 4;  // enough sums to hide the latency of a multiply-add
  for (int64_t top = 0; top < count; top += kRows) {
    with_count<kRows>(count - top, [&](auto height) TA_LAMBDA {
      float* to = out + top * kPanel;
      Tile<height.value, kPanelVectors> tile;
      tile.each([&](int r, int v, Floats& value) { value = load(to + r * kPanel + v * kLanes); });
      tile.add_product(left + top * row_stride, row_stride, step, depth,
                       [&](int64_t i, int v) { return right + i * kPanel + v * kLanes; });
      tile.each([&](int r, int v, Floats& value) { store(to + r * kPanel + v * kLanes, value); });
    });
  }
}

}  // namespace

// `channels` is [panels * 16][padded]. `rows` and `gains` are [padded][depth], and a depth of 0 means no feedback.
TA_KERNEL(round_feedback)
(const float* channels, int64_t panels, int64_t padded, int64_t bounded, const float* rows, const float* gains,
 int64_t depth, int8_t* codes, float* scales) {
  const int64_t size = padded * kPanel;
  return parallel(panels, (size + depth * kPanel) * sizeof(float) + size, [&](int64_t panel, void* memory) {
    float *values = static_cast<float*>(memory), *seen = values + size, *scale = scales + panel * kPanel;
    int8_t *fed = reinterpret_cast<int8_t*>(seen + depth * kPanel), *out = codes + panel * size;
    transpose_scaled(channels + panel * size, padded, kPanel, padded, 1, values, kPanel);
    for (int at = 0; at < kPanel; at += kLanes)
      store(scale + at, round_columns(values + at, padded, bounded, out + 4 * at));
    if (!depth) return;

    memset(seen, 0, depth * kPanel * sizeof(float));
    for (int64_t first = 0; first < padded; first += kFeedbackStep) {
      float shifts[kFeedbackStep][kPanel] = {}, errors[kFeedbackStep][kPanel];
      add_panel_product(gains + first * depth, depth, 1, kFeedbackStep, seen, depth, shifts[0]);
      for (int at = 0; at < kPanel; at += kLanes) {
        const Floats inverse = 1 / load(scale + at);
        for (int k = 0; k < kFeedbackStep; k += 4) {
          Bits word{};
          TA_UNROLL for (int i = k; i < k + 4; ++i) {
            const Floats wanted = load(values + (first + i) * kPanel + at) * inverse;
            const Floats code =
                max(at_most(nearest(wanted - load(shifts[i] + at)), kLargestCode), splat(-kLargestCode));
            store(errors[i] + at, code - wanted);
            word |= ((Bits)round_to_int(code) & 0xff) << 8 * (i - k);
          }
          store(fed + (first + k) * kPanel + 4 * at, word);
        }
      }
      add_panel_product(rows + first * depth, 1, depth, depth, errors[0], kFeedbackStep, seen);
    }
    for (int at = 0; at < kStepBytes; at += sizeof(Ints)) {
      const Ints broken = broken_channels(fed + at, padded, bounded);
      for (int64_t k = at; k < size; k += kStepBytes)
        store(out + k, broken ? load<Ints>(out + k) : load<Ints>(fed + k));
    }
  });
}
