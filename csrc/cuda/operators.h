// The layer's fused preparation and epilogue, as programs that each thread of a block runs.
// The including file supplies TA_DEVICE, kThreads, Thread and launch.
#pragma once
#include <math.h>

#include "runtime.h"

namespace {

// layout.h is written against the processor's vector layer. This is what it takes from there.
constexpr int kLanes = 1, kTileRows = 1;
template <class T>
constexpr T lesser(T a, T b) {
  return a < b ? a : b;
}
constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

}  // namespace

#include "kernels/linear/layout.h"

namespace {

constexpr int kDirectionThreads = 16;  // threads that share one coefficient's sum
constexpr int kFinishedRows = 8;       // rows that share one read of the weight's image of the basis

TA_DEVICE float larger_or_nan(float a, float b) { return a > b || a != a ? a : b; }

// Every thread gets the largest of the block's values, or NaN if there is one.
TA_DEVICE float block_max(const Thread& thread, float value) {
  float* values = thread.shared;
  values[thread.index] = value;
  thread.wait_for_block();
  for (int half = kThreads / 2; half > 0; half /= 2) {
    if (thread.index < half) values[thread.index] = larger_or_nan(values[thread.index], values[thread.index + half]);
    thread.wait_for_block();
  }
  const float largest = values[0];
  thread.wait_for_block();
  return largest;
}

// One block balances, rotates, projects, subtracts and rounds one row.
struct Prepare {
  Layer layer;
  int64_t padded, span;
  const float* rows;
  int64_t stride;
  float* workspace;  // [count][padded], or null to keep the row in shared memory
  int8_t* codes;
  float *scales, *coefficients;

  TA_DEVICE float direction(int64_t d, int k) const {
    return static_cast<const float*>(layer.basis)[(k / kBlock * layer.rank + d) * kBlock + k % kBlock];
  }

  TA_DEVICE void rotate(const Thread& thread, float* row) const {
    const float* from = rows + thread.block * stride;
    for (int k = thread.index; k < padded; k += kThreads)
      row[k] = k < layer.in_features ? from[k] * layer.input_scale[k] : 0;
    thread.wait_for_block();
    for (int distance = 1; distance < span; distance *= 2) {
      for (int pair = thread.index; pair < padded / 2; pair += kThreads) {
        const int k = 2 * pair - (pair & (distance - 1));
        const float low = row[k], high = row[k + distance];
        row[k] = low + high;
        row[k + distance] = low - high;
      }
      thread.wait_for_block();
    }
  }

  TA_DEVICE void mix_groups(const Thread& thread, float* row) const {
    const int groups = layer.groups;
    float* wave = thread.shared;
    for (int i = thread.index; i < groups; i += kThreads) {
      const double angle = 6.283185307179586 * i / groups;
      wave[i] = cos(angle) + sin(angle);
    }
    thread.wait_for_block();
    for (int place = thread.index; place < span; place += kThreads) {
      float values[kMostGroups];
      for (int k = 0; k < groups; ++k) values[k] = row[k * span + place];
      for (int j = 0; j < groups; ++j) {
        float sum = 0;
        for (int k = 0; k < groups; ++k) sum = fmaf(wave[j * k % groups], values[k], sum);
        row[j * span + place] = sum;
      }
    }
    thread.wait_for_block();
  }

  TA_DEVICE void project(const Thread& thread, const float* row, float* out) const {
    const int part = thread.index % kDirectionThreads;
    for (int64_t first = 0; first < layer.rank; first += kThreads / kDirectionThreads) {
      const int64_t d = first + thread.index / kDirectionThreads;
      float sum = 0;
      for (int k = part; d < layer.rank && k < padded; k += kDirectionThreads) sum = fmaf(row[k], direction(d, k), sum);
      thread.shared[thread.index] = sum;
      thread.wait_for_block();
      if (part == 0 && d < layer.rank) {
        for (int other = 1; other < kDirectionThreads; ++other) sum += thread.shared[thread.index + other];
        out[d] = sum;
      }
      thread.wait_for_block();
    }
  }

  // Leaves the residue in the row, and returns its largest magnitude.
  TA_DEVICE float subtract(const Thread& thread, float* row, const float* known) const {
    float peak = kSmallestPeak;
    for (int k = thread.index; k < padded; k += kThreads) {
      float residue = row[k];
      for (int64_t d = 0; d < layer.rank; ++d) residue = fmaf(-known[d], direction(d, k), residue);
      row[k] = residue;
      peak = larger_or_nan(peak, fabsf(residue));
    }
    return block_max(thread, peak);
  }

  // A GPU needs no bounded codes, but with the processor's scale a layer gives one result everywhere.
  TA_DEVICE float find_scale(const Thread& thread, const float* row, float peak) const {
    float heaviest = 0;
    for (int group = thread.index; group < padded / (kRun / 2); group += kThreads) {
      const float* first = row + group / 2 * kRun + group % 2 * 2;
      float squares = 0;
      for (int i = 0; i < kRun / 2; ++i) {
        const float value = first[i / 2 * 4 + i % 2] / peak;
        squares = fmaf(value, value, squares);
      }
      heaviest = larger_or_nan(heaviest, squares);
    }
    return peak * larger_or_nan(sqrtf(block_max(thread, heaviest)) / kRowGroupNorm, 1 / kLargestCode);
  }

  TA_DEVICE void operator()(const Thread& thread) const {
    float* row = workspace ? workspace + thread.block * padded : thread.shared + kThreads;
    float* own_coefficients = coefficients + thread.block * layer.rank;
    rotate(thread, row);
    if (layer.groups > 1) mix_groups(thread, row);
    project(thread, row, own_coefficients);
    const float scale = find_scale(thread, row, subtract(thread, row, own_coefficients));
    for (int k = thread.index; k < padded; k += kThreads) {
      codes[thread.block * padded + k] = static_cast<int8_t>(scale == scale ? rintf(row[k] / scale) : 0);
    }
    if (thread.index == 0) scales[thread.block] = scale;
  }
};

// One thread scales a few rows of one column's sums, and adds the bias and the first-order terms.
struct Finish {
  Layer layer;
  int64_t channels, column_blocks, count;
  const int32_t* sums;
  const float *scales, *coefficients;
  float* out;

  TA_DEVICE void operator()(const Thread& thread) const {
    const int64_t top = thread.block / column_blocks * kFinishedRows;
    const int64_t column = thread.block % column_blocks * kThreads + thread.index;
    if (column >= layer.out_features) return;
    const float scale = layer.scales[column], bias = layer.bias ? static_cast<const float*>(layer.bias)[column] : 0;
    float values[kFinishedRows] = {};
    for (int r = 0; r < kFinishedRows; ++r) {
      if (top + r < count) values[r] = fmaf(sums[(top + r) * channels + column] * scale, scales[top + r], bias);
    }
    for (int64_t d = 0; d < layer.rank; ++d) {
      const float image = static_cast<const float*>(layer.projected)[(column / kPanel * layer.rank + d) * kPanel + column % kPanel];
      for (int r = 0; r < kFinishedRows; ++r) {
        if (top + r < count) values[r] = fmaf(coefficients[(top + r) * layer.rank + d], image, values[r]);
      }
    }
    for (int r = 0; r < kFinishedRows; ++r) {
      if (top + r < count) out[(top + r) * layer.out_features + column] = values[r];
    }
  }
};

}  // namespace

// Writes codes[count][padded], scales[count] and coefficients[count][rank]. Like the next, it returns null or an error.
TA_API const char* ta_cuda_prepare(const Layer* layer, const float* rows, int64_t count, int64_t stride,
                                   float* workspace, int8_t* codes, float* scales, float* coefficients, int64_t device,
                                   void* stream) {
  const int64_t padded = layer->blocks() * kBlock;
  const Prepare program{*layer, padded, rotation_size(padded), rows, stride, workspace, codes, scales, coefficients};
  return launch(program, count, kThreads + (workspace ? 0 : padded), device, stream);
}

// Turns sums[count][panels * 16] into out[count][out_features].
TA_API const char* ta_cuda_finish(const Layer* layer, const int32_t* sums, int64_t count, const float* scales,
                                  const float* coefficients, float* out, int64_t device, void* stream) {
  const int64_t column_blocks = ceil_div(layer->out_features, kThreads);
  const Finish program{*layer, layer->panels() * kPanel, column_blocks, count, sums, scales, coefficients, out};
  return launch(program, ceil_div(count, kFinishedRows) * column_blocks, 0, device, stream);
}
