// Where a product's values go, and what happens to them on the way.
#pragma once
#include "kernels/linear/activation.h"
#include "kernels/linear/layout.h"

namespace {

// The part of a product that one task computes: the rows [top, bottom) and the panels [begin, end).
struct Piece {
  int64_t top, bottom, begin, end;
};

// What is done with the float32 value that is already in the output: a residual sum, or a gate.
enum class Combine { kReplace, kAdd, kMultiply };

// An output has an activation or is combined, never both.
struct Output {
  Values values;
  int64_t stride, activation = kIdentity;
  Combine combine = Combine::kReplace;

  Values at(int64_t row, int64_t column) const { return values + (row * stride + column); }

  // Takes rows that are `pitch` floats apart, and may change them.
  void write(float* fresh, int64_t pitch, int64_t top, int64_t rows, int64_t first, int64_t columns) const {
    if (activation != kIdentity) activate(activation, fresh, fresh, rows * pitch);
    for (int64_t r = 0; r < rows; ++r, fresh += pitch) {
      const Values to = at(top + r, first);
      const auto merge = [=](const auto& operation) TA_LAMBDA {
        each_vector(columns, [=](int64_t at, int64_t end) TA_LAMBDA {
          store_as<kFloat32>(to.data, at, end, operation(load_as<kFloat32>(to.data, at, end), load(fresh + at)));
        });
      };
      if (combine == Combine::kReplace) narrow(fresh, to, columns);
      if (combine == Combine::kAdd) merge([](Floats old, Floats value) TA_LAMBDA { return old + value; });
      if (combine == Combine::kMultiply) merge([](Floats old, Floats value) TA_LAMBDA { return old * value; });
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
