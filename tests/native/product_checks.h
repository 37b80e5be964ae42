// The kernels behind the decompositions, against sums in double precision.
#pragma once
#include <complex>

#include "harness.h"

inline void check_thin_product(int64_t rows, int64_t depth, int64_t columns, bool add) {
  const Matrix a(rows, depth, 2), b(depth, columns, 3), out(rows, columns, 1);
  const std::vector<float> before = out.copy();
  call("thin_product", out, out.stride, a, a.stride, b, b.stride, rows, depth, columns, add);
  out.each([&](int64_t r, int64_t c, float value) {
    Sum sum;
    sum.add(add ? before[r * columns + c] : 0);
    for (int64_t i = 0; i < depth; ++i) sum.add(static_cast<double>(a(r, i)) * b(i, c));
    sum.expect_equal(value, "product");
  });
}

inline void check_transposed_copy(int64_t rows, int64_t columns, bool add) {
  const Matrix source(columns, rows, 2), out(rows, columns, 3);
  const std::vector<float> before = out.copy();
  call("transposed_copy", out, out.stride, source, source.stride, rows, columns, add);
  out.each([&](int64_t r, int64_t c, float value) {
    expect_near(value, source(c, r) + (add ? before[r * columns + c] : 0.0f), 0, "copy");
  });
}

inline void check_sparse_product(int64_t rows, int64_t depth, int64_t width, bool out_transposed,
                                 bool dense_transposed) {
  const Buffer<int64_t> offsets(rows + 1);
  offsets[0] = 0;
  for (int64_t r = 0; r < rows; ++r) offsets[r + 1] = offsets[r] + (r + 3) % 5;
  const Buffer<int64_t> columns(offsets[rows]);
  const Buffer<float> values(offsets[rows]);
  for (int64_t i = 0; i < offsets[rows]; ++i) columns[i] = i ? below(depth) : depth - 1, values[i] = uniform();
  const Matrix dense(depth, width, 2, dense_transposed), out(rows, width, 3, out_transposed);
  const std::vector<float> before = out.copy();
  call("sparse_product", out, out.stride, out_transposed, offsets, columns, values, dense, dense.stride,
       dense_transposed, rows, depth, width);
  out.each([&](int64_t r, int64_t c, float value) {
    Sum sum;
    sum.add(before[r * width + c]);
    for (int64_t i = offsets[r]; i < offsets[r + 1]; ++i)
      sum.add(static_cast<double>(values[i]) * dense(columns[i], c));
    sum.expect_equal(value, "product");
  });
}

// Sizes count entries. With fewer stored than the period, a row is the first half of a real signal's spectrum.
inline void check_cycle_product(int64_t count, int64_t cycles, int64_t stored, int64_t period, bool is_complex) {
  const int64_t parts = is_complex ? 2 : 1;
  const Matrix rows(count, stored * parts), weights(cycles, stored * parts), out(count, stored * parts);
  const Buffer<int64_t> shifts(cycles);
  for (int64_t t = 0; t < cycles; ++t) shifts[t] = t == 0 ? period - 1 : t == 1 ? 0 : below(period);
  call("cycle_product", out, rows, shifts, weights, count, cycles, stored * parts, period * parts, stored * parts,
       is_complex);
  const auto entry = [&](const Matrix& matrix, int64_t r, int64_t j) {
    return std::complex<double>(matrix(r, j * parts), is_complex ? matrix(r, j * parts + 1) : 0);
  };
  for (int64_t r = 0; r < count; ++r) {
    for (int64_t j = 0; j < stored; ++j) {
      std::complex<double> sum;
      for (int64_t t = 0; t < cycles; ++t) {
        const int64_t at = (j - shifts[t] + period) % period;
        sum += (at < stored ? entry(rows, r, at) : std::conj(entry(rows, r, period - at))) * entry(weights, t, j);
      }
      expect_near(std::abs(entry(out, r, j) - sum), 0, 5e-7 * cycles, "product");
    }
  }
}

inline void expect_strongest(const int64_t* found, int64_t k, const std::vector<double>& powers) {
  std::vector<double> sorted = powers;
  std::sort(sorted.rbegin(), sorted.rend());
  expect(static_cast<int64_t>(std::set<int64_t>(found, found + k).size()) == k, "an index repeats");
  for (int64_t i = 0; i < k; ++i) expect_near(powers.at(found[i]), sorted[i], 1e-6 * sorted[i], "power");
}

inline void check_strongest(int64_t rows, int64_t pairs, int64_t k) {
  const Matrix values(rows, 2 * pairs);
  const Buffer<float> weights(2 * pairs);
  for (int64_t p = 0; p < pairs; ++p) weights[2 * p] = weights[2 * p + 1] = 1 + below(2);
  const Buffer<int64_t> by_row(rows * k), by_column(pairs * k);
  call("strongest_in_rows", by_row, values, weights, rows, 2 * pairs, k);
  call("strongest_in_columns", by_column, values, rows, 2 * pairs, k);
  const auto power = [&](int64_t r, int64_t p) {
    return std::norm(std::complex<double>(values(r, 2 * p), values(r, 2 * p + 1)));
  };
  for (int64_t r = 0; r < rows; ++r) {
    std::vector<double> powers;
    for (int64_t p = 0; p < pairs; ++p) powers.push_back(power(r, p) * weights[2 * p]);
    expect_strongest(&by_row[r * k], k, powers);
  }
  for (int64_t p = 0; p < pairs; ++p) {
    std::vector<double> powers;
    for (int64_t r = 0; r < rows; ++r) powers.push_back(power(r, p));
    expect_strongest(&by_column[p * k], k, powers);
  }
}

inline void check_products() {
  for (const bool add : {false, true}) {
    for (int rows = 1; rows <= 7; ++rows) {
      for (const int columns : {1, 7, 16, 31, 48, 65}) CASE(check_thin_product, rows, 1 + below(20), columns, add);
    }
    CASE(check_thin_product, 3, 130, 1100, add);
    CASE(check_thin_product, 50, 4200, 3, add);
    CASE(check_transposed_copy, 1, 1, add);
    CASE(check_transposed_copy, 64, 128, add);
    CASE(check_transposed_copy, 131, 67, add);
  }
  for (int layout = 0; layout < 4; ++layout) {
    CASE(check_sparse_product, 1, 1, 1, layout & 1, layout >> 1);
    CASE(check_sparse_product, 67, 130, 71, layout & 1, layout >> 1);
  }
  for (int count = 1; count <= 5; ++count) {
    CASE(check_cycle_product, count, 1, 16, 16, false);
    CASE(check_cycle_product, count, 7, 67, 67, false);
    CASE(check_cycle_product, count, 3, 9, 9, true);
    CASE(check_cycle_product, count, 5, 34, 66 + count % 2, true);
  }
  CASE(check_strongest, 1, 1, 1);
  CASE(check_strongest, 5, 5, 5);
  CASE(check_strongest, 35, 67, 7);
  CASE(check_strongest, 19, 545, 3);
}
