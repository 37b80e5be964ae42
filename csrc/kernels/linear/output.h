// Where a product's values go, and what happens to them on the way.
#pragma once
#include "kernels/linear/layout.h"

namespace {

// The part of a product that one task computes: the rows [top, bottom) and the panels [begin, end).
struct Piece {
  int64_t top, bottom, begin, end;
};

struct Output {
  Values values;
  int64_t stride;
  bool adds = false;  // to the float32 values that are there, as a residual sum does

  Values at(int64_t row, int64_t column) const { return values + (row * stride + column); }

  // Takes rows that are `pitch` floats apart.
  void write(const float* fresh, int64_t pitch, int64_t top, int64_t rows, int64_t first, int64_t columns) const {
    for (int64_t r = 0; r < rows; ++r, fresh += pitch) {
      const Values to = at(top + r, first);
      if (!adds) {
        narrow(fresh, to, columns);
        continue;
      }
      each_vector(columns, [=](int64_t at, int64_t end) TA_LAMBDA {
        store_as<kFloat32>(to.data, at, end, load_as<kFloat32>(to.data, at, end) + load(fresh + at));
      });
    }
  }
};

// The bias of `count` channels, with zeros where the layer has none.
inline void widen_bias(const Layer& layer, int64_t first, int64_t count, float* to) {
  const int64_t present = layer.bias ? lesser(count, layer.out_features - first) : 0;
  if (present) widen(Values{const_cast<void*>(layer.bias), layer.bias_type} + first, to, present);
  if (present < count) memset(to + present, 0, (count - present) * sizeof(float));
}

}  // namespace
