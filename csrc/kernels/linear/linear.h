// The entry points for one linear layer.
#pragma once
#include "kernels/linear/projection.h"

namespace {

constexpr int64_t kInputBytes = 4 << 20;  // of prepared rows, which stay in cache while all the weights pass

// Feeds and multiplies, a bounded number of rows at a time.
inline Status apply(const Projection& projection, Values rows, int64_t count, int64_t stride, Output output) {
  const int64_t step = rows_at_once(count, projection.input_bytes(kTileRows), kInputBytes);
  void* memory = ta::scratch(ta::Scratch::kCaller, Siblings(&projection, 1).input_bytes(step));
  if (!memory) return ta::kOutOfMemory;
  const Siblings alone(&projection, 1, memory, step);
  for (int64_t top = 0; top < count; top += step, output.values = output.at(step, 0)) {
    const int64_t some = lesser(step, count - top);
    const auto source = [&](int64_t r, float* spare) {
      return as_floats(rows + (top + r) * stride, spare, projection.layer.in_features);
    };
    TA_TRY(feed(alone, some, source));
    TA_TRY(multiply(alone, some, &output));
  }
  return ta::kOk;
}

}  // namespace

// A layer of either kind, on contiguous rows of any floating type. The output has their type.
TA_KERNEL(project)(const Projection* projection, void* rows, int64_t count, int64_t type, void* out) {
  const Layer& layer = projection->layer;
  return apply(*projection, {rows, type}, count, layer.in_features, {{out, type}, layer.out_features});
}

// A rounded layer on float32 rows.
TA_KERNEL(linear)(const Layer* layer, float* rows, int64_t count, int64_t stride, float* out) {
  return apply({*layer, {}, false}, {rows, kFloat32}, count, stride, {{out, kFloat32}, layer->out_features});
}

TA_KERNEL(prepared_bytes)(const Layer* layer, int64_t count, int64_t* bytes) {
  *bytes = Projection{*layer, {}, false}.input_bytes(count);
  return ta::kOk;
}

// The two halves apart, for layers that share one input. `tiles` holds `prepared_bytes`.
TA_KERNEL(prepare)(const Layer* layer, const float* rows, int64_t count, int64_t stride, void* tiles) {
  const Projection projection{*layer, {}, false};
  return feed({&projection, 1, tiles, count}, count, [&](int64_t r, float*) { return rows + r * stride; });
}

TA_KERNEL(multiply)(const Layer* layer, void* tiles, int64_t count, float* out) {
  const Projection projection{*layer, {}, false};
  const int64_t step = rows_at_once(greater<int64_t>(count, 1), projection.input_bytes(kTileRows), kInputBytes);
  for (int64_t top = 0; top < count; top += step) {
    const int64_t some = lesser(step, count - top);
    const Siblings alone(&projection, 1, static_cast<char*>(tiles) + projection.input_bytes(top), some);
    const Output output{{out + top * layer->out_features, kFloat32}, layer->out_features};
    TA_TRY(multiply(alone, some, &output));
  }
  return ta::kOk;
}

// Makes the contiguous `copy` equal to the rows, and sets `changed` if any bit was not.
TA_KERNEL(remember_rows)(const float* rows, int64_t count, int64_t stride, int64_t width, float* copy,
                         int64_t* changed) {
  const int64_t step = ceil_div(1 << 16, width);
  return parallel(ceil_div(count, step), 0, [&](int64_t index, void*) {
    bool differs = false;
    for (int64_t r = index * step; r < lesser((index + 1) * step, count); ++r) {
      differs = differs || memcmp(copy + r * width, rows + r * stride, width * sizeof(float));
      if (differs) memcpy(copy + r * width, rows + r * stride, width * sizeof(float));
    }
    if (differs) __atomic_store_n(changed, 1, __ATOMIC_RELAXED);
  });
}
