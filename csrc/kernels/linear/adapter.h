// A low-rank adapter beside a layer, as in LoRA: scale · up · down · row, in float32, from weights read where they lie.
#pragma once
#include "kernels/linear/dense.h"

namespace {

struct Adapter {
  int64_t rank;
  Values down, up;  // [rank][in_features] and [out_features][rank]
  double scale;

  int64_t coefficient_bytes(int64_t rows) const { return round_up(rows * rank * sizeof(float), 64); }

  // coefficients[count][rank], for up to kTileRows rows. Each has the same sums whatever the other rows are.
  void project(const float* const* rows, int64_t count, int64_t width, float* coefficients) const {
    with_type(down.type, [&](auto type) {
      if (count == 1) return project<1, 8, type.value>(rows, 1, width, coefficients);
      project<kTileRows, 2, type.value>(rows, count, width, coefficients);
    });
  }

  // Adds the adapter's share to a piece of the layer's float32 output.
  void add(const Layer& layer, const float* coefficients, const Piece& piece, const Output& output, void* memory) const {
    Layer widths{};
    widths.in_features = rank, widths.out_features = layer.out_features;
    dense_piece(widths, {up, rank, 1}, coefficients, piece, {output.values, output.stride, true}, memory);
  }

 private:
  // Where rows or directions run short of a tile, the last one fills it.
  template <int kRows, int kDirections, int kType>
  void project(const float* const* rows, int64_t count, int64_t width, float* coefficients) const {
    for (int64_t first = 0; first < rank; first += kDirections) {
      const float* row[kRows];
      const char* direction[kDirections];
      TA_UNROLL for (int r = 0; r < kRows; ++r) row[r] = rows[lesser<int64_t>(r, count - 1)];
      TA_UNROLL for (int d = 0; d < kDirections; ++d) direction[d] = (down + lesser(first + d, rank - 1) * width).bytes();
      Tile<kRows, kDirections> tile{};
      each_vector(width, [&](int64_t at, int64_t end) TA_LAMBDA {
        tile.each([&](int r, int d, Floats& sum) TA_LAMBDA {
          sum = fma(load_as<kFloat32>(row[r], at, end), load_as<kType>(direction[d], at, end), sum);
        });
      });
      tile.each([&](int r, int d, Floats& sum) TA_LAMBDA {
        if (r < count && first + d < rank)
          coefficients[r * rank + first + d] = sum_across(sum)[0] * static_cast<float>(scale);
      });
    }
  }
};

}  // namespace
