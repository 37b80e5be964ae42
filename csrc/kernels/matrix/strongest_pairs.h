// The k complex entries of greatest power in each row, or each column. Few entries beat the k-th best so far, so
// whole runs are dismissed with one comparison.
#pragma once
#include "simd/common.h"

namespace {

constexpr int64_t kPairRun = 4 * kLanes;  // floats
constexpr int64_t kPairTask = 16;         // rows
constexpr int64_t kPairStrip = 1024;      // floats

// Both lanes of a pair get its power.
TA_INLINE Floats pair_powers(const float* from) {
  const Floats value = load(from), squares = value * value;
  return squares + swap_lanes<1>(squares);
}

// Puts an entry that beats the last of a descending list into its place, and returns the new last power.
inline float insert_ranked(float* powers, int64_t* indices, int64_t k, float power, int64_t index) {
  int64_t at = k - 1;
  for (; at > 0 && powers[at - 1] < power; --at) powers[at] = powers[at - 1], indices[at] = indices[at - 1];
  powers[at] = power, indices[at] = index;
  return powers[k - 1];
}

inline void start_ranking(float* powers, int64_t* indices, int64_t count) {
  for (int64_t at = 0; at < count; ++at) powers[at] = -1, indices[at] = 0;
}

}  // namespace

// out[row] lists the k pairs of that row with the greatest power times weight, strongest first. The matrix is
// contiguous with `width` floats a row, and both floats of a pair have the same weight.
TA_KERNEL(strongest_in_rows)(int64_t* out, const float* pairs, const float* weights, int64_t rows, int64_t width,
                             int64_t k) {
  return parallel(ceil_div(rows, kPairTask), k * sizeof(float), [=](int64_t task, void* memory) {
    float* powers = static_cast<float*>(memory);
    for (int64_t row = task * kPairTask; row < lesser((task + 1) * kPairTask, rows); ++row) {
      const float* from = pairs + row * width;
      float least = -1;
      start_ranking(powers, out + row * k, k);
      for (int64_t run = 0; run < width; run += kPairRun) {
        if (run + kPairRun <= width) {
          Floats best{};
          TA_UNROLL for (int64_t at = 0; at < kPairRun; at += kLanes) {
            best = max(best, pair_powers(from + run + at) * load(weights + run + at));
          }
          if (max_across<2>(best)[0] <= least) continue;
        }
        for (int64_t at = run; at < lesser(run + kPairRun, width); at += 2) {
          const float power = (from[at] * from[at] + from[at + 1] * from[at + 1]) * weights[at];
          if (power > least) least = insert_ranked(powers, out + row * k, k, power, at / 2);
        }
      }
    }
  });
}

// out[pair] lists the k rows in which that pair has the greatest power, strongest first.
TA_KERNEL(strongest_in_columns)(int64_t* out, const float* pairs, int64_t rows, int64_t width, int64_t k) {
  const size_t bytes = (kPairStrip + kPairStrip / 2 * k) * sizeof(float);
  return parallel(ceil_div(width, kPairStrip), bytes, [=](int64_t task, void* memory) {
    const int64_t first = task * kPairStrip, count = lesser(kPairStrip, width - first);
    float *least = static_cast<float*>(memory), *powers = least + kPairStrip;
    int64_t* indices = out + first / 2 * k;
    for (int64_t at = 0; at < count; ++at) least[at] = -1;
    start_ranking(powers, indices, count / 2 * k);
    for (int64_t row = 0; row < rows; ++row) {
      const float* from = pairs + row * width + first;
      for (int64_t run = 0; run < count; run += kPairRun) {
        if (run + kPairRun <= count) {
          Floats lead{};
          TA_UNROLL for (int64_t at = 0; at < kPairRun; at += kLanes) {
            __builtin_prefetch(from + width + run + at);
            lead = max(lead, pair_powers(from + run + at) - load(least + run + at));
          }
          if (max_across<2>(lead)[0] <= 0) continue;
        }
        for (int64_t at = run; at < lesser(run + kPairRun, count); at += 2) {
          const float power = from[at] * from[at] + from[at + 1] * from[at + 1];
          if (power <= least[at]) continue;
          least[at] = least[at + 1] = insert_ranked(powers + at / 2 * k, indices + at / 2 * k, k, power, row);
        }
      }
    }
  });
}
