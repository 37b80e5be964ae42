// Rotates a right factor's inner dimension and rounds it to bounded codes, for one-off products.
#pragma once
#include "kernels/linear/hadamard.h"
#include "kernels/linear/layout.h"

namespace {

// Rounds kLanes columns. `rotated` is [padded][kPanel], and `codes` their place in a panel.
inline Floats round_columns(const float* rotated, int64_t padded, bool bounded, int8_t* codes) {
  const auto row = [&](int64_t k) { return load(rotated + k * kPanel); };
  Floats peak = splat(kSmallestPeak);
  for (int64_t k = 0; k < padded; k += 2) {
    peak = max(peak, max(max(abs(row(k)), abs(row(k + 1))), bounded ? abs(row(k) + row(k + 1)) : Floats{}));
  }
  const Floats unit = 1 / peak;
  Floats heaviest{}, total{};
  for (int64_t run = 0; run < padded; run += kRun) {
    Floats squares[4] = {};
    TA_UNROLL for (int i = 0; i < kRun; ++i) {
      const Floats value = row(run + i) * unit;
      squares[i % 4] = fma(value, value, squares[i % 4]);
    }
    const Floats low = squares[0] + squares[1], high = squares[2] + squares[3];
    heaviest = max(heaviest, max(low, high));
    total += low + high;
  }
  TA_UNROLL for (int lane = 0; lane < kLanes; ++lane) heaviest[lane] = __builtin_sqrtf(heaviest[lane]);
  const Floats scale = peak * max(splat(1 / kLargestCode), bounded ? heaviest / kWeightGroupNorm : Floats{}), inverse = 1 / scale;
  for (int64_t k = 0; k < padded; k += 4) {
    Bits word{};
    TA_UNROLL for (int i = 0; i < 4; ++i) word |= ((Bits)round_to_int(row(k + i) * inverse) & 0xff) << (8 * i);
    store(codes + k * kPanel, word);
  }
  return scale + 0 * total;  // NaN for a column that is not finite
}

}  // namespace

// weight[k][n] lies at k * inner_stride + n * outer_stride. The rest is as in Layer.
TA_KERNEL(round_weight)(const float* weight, int64_t inner, int64_t outer, int64_t inner_stride, int64_t outer_stride,
                        const float* input_scale, int8_t* codes, float* scales) {
  constexpr int64_t kPanelsAtOnce = 4, kRowsAhead = 8;  // four cache lines from each row of a row-major weight
  const int64_t padded = round_up(inner, kBlock), span = rotation_size(padded), panels = ceil_div(outer, kPanel);
  const int64_t panel_size = padded * kPanel;
  const size_t scratch_bytes = kPanelsAtOnce * panel_size * sizeof(float);
  return parallel(ceil_div(panels, kPanelsAtOnce), scratch_bytes, [&](int64_t index, void* memory) {
    float* rotated = static_cast<float*>(memory);
    const int64_t begin = index * kPanelsAtOnce, count = lesser(kPanelsAtOnce, panels - begin);
    const auto fetch = [&](int64_t k, int64_t p) {
      const int64_t first = (begin + p) * kPanel, present = k < inner ? lesser<int64_t>(kPanel, outer - first) : 0;
      float* to = rotated + p * panel_size + k * kPanel;
      if (present < kPanel) memset(to, 0, kPanel * sizeof(float));
      if (!present) return;
      const float* from = weight + k * inner_stride + first * outer_stride;
      if (outer_stride == 1 && present == kPanel) {
        __builtin_prefetch(from + lesser(kRowsAhead, inner - 1 - k) * inner_stride);
        TA_UNROLL for (int at = 0; at < kPanel; at += kLanes) store(to + at, load(from + at) * input_scale[k]);
      } else {
        for (int64_t n = 0; n < present; ++n) to[n] = from[n * outer_stride] * input_scale[k];
      }
    };
    if (outer_stride == 1) {
      for (int64_t k = 0; k < padded; ++k) {
        for (int64_t p = 0; p < count; ++p) fetch(k, p);
      }
    } else {
      for (int64_t p = 0; p < count; ++p) {
        const int64_t first = (begin + p) * kPanel;
        int64_t k = 0;
        if (inner_stride == 1 && first + kPanel <= outer) {
          float* to = rotated + p * panel_size;
          transpose_scaled(weight + first * outer_stride, outer_stride, kPanel, inner, 1, to, kPanel);
          for (; k < inner; ++k, to += kPanel) {
            TA_UNROLL for (int at = 0; at < kPanel; at += kLanes) store(to + at, load(to + at) * input_scale[k]);
          }
        }
        for (; k < padded; ++k) fetch(k, p);
      }
    }
    for (int64_t p = 0; p < count; ++p) {
      float* panel = rotated + p * panel_size;
      for (int64_t k = 0; k < padded; k += span) hadamard_of_slices(panel + k * kPanel, span, kPanel, kPanel);
      for (int at = 0; at < kPanel; at += kLanes) {
        int8_t* to = codes + (begin + p) * panel_size + 4 * at;
        store(scales + (begin + p) * kPanel + at, round_columns(panel + at, padded, true, to));
      }
    }
  });
}
