// The int8 layer, stage by stage: a value that rounds the other way then cannot excuse a wrong sum.
#pragma once
#include "layer_model.h"

inline void expect_rounded(const Codes& codes, double scale, const std::vector<double>& values, double wanted_scale) {
  expect_near(scale, wanted_scale, 1e-5 * wanted_scale, "scale");
  for (size_t k = 0; k < codes.size(); ++k) expect_near(codes[k], values[k] / scale, 0.501, "code");
  expect(Extent(codes).peak <= 127, "a code is out of range");
}

// One row's coefficients on the basis, and its residue.
inline std::pair<std::vector<Sum>, std::vector<double>> split_row(const Weight& weight, const Matrix& rows, int64_t r) {
  std::vector<double> rotated(weight.padded);
  for (int64_t k = 0; k < rows.columns; ++k) rotated[k] = static_cast<double>(rows(r, k)) * weight.input_scale[k];
  rotate(rotated);
  if (weight.layer.groups > 1) mix(rotated, weight.layer.groups);
  std::vector<double> residue = rotated;
  std::vector<Sum> coefficients(weight.rank);
  for (int64_t d = 0; d < weight.rank; ++d) {
    for (int64_t k = 0; k < weight.padded; ++k) coefficients[d].add(rotated[k] * weight.direction(d, k));
    for (int64_t k = 0; k < weight.padded; ++k) residue[k] -= coefficients[d].value * weight.direction(d, k);
  }
  return {coefficients, residue};
}

inline void expect_prepared(const Weight& weight, const Matrix& rows, const Tiles& tiles) {
  for (int64_t r = 0; r < rows.rows; ++r) {
    const auto [coefficients, residue] = split_row(weight, rows, r);
    for (int64_t d = 0; d < weight.rank; ++d) coefficients[d].expect_equal(tiles.coefficient(r, d), "coefficient");
    expect_rounded(tiles.row(r), tiles.scale(r), residue, Extent(residue).row_scale());
    expect(Extent(tiles.row(r)).norm <= 212, "a row breaks its bound");
  }
}

inline void check_mixing(int64_t count, int64_t in, int64_t groups) {
  Weight weight(in, 1, 4, true);
  weight.layer.groups = groups;
  const Matrix rows(count, in, 3);
  const Tiles tiles(weight, count);
  call("prepare", &weight.layer, rows, count, rows.stride, tiles);
  expect_prepared(weight, rows, tiles);
}

inline void check_layer(int64_t count, int64_t in, int64_t out, int64_t rank, bool bounded, int bits) {
  Weight weight(in, out, rank, bounded, bits);
  if (count % 3 == 0) weight.layer.bias = nullptr;
  const Matrix rows(count, in, 3), found(count, out), again(count, out);
  const Tiles tiles(weight, count);
  int64_t bytes = 0;
  call("prepared_bytes", &weight.layer, count, &bytes);
  expect(bytes == ceil_div(count, 6) * tiles.tile_bytes, "the size of the prepared tiles");
  call("prepare", &weight.layer, rows, count, rows.stride, tiles);
  expect_prepared(weight, rows, tiles);

  const Buffer<int8_t> plain_rows(count * weight.padded), plain_channels(weight.channels * weight.padded);
  call("plain_rows", &weight.layer, tiles, count, plain_rows);
  call("plain_channels", &weight.layer, plain_channels);
  for (int64_t n = 0; n < weight.channels; ++n) {
    for (int64_t k = 0; k < weight.padded; ++k)
      expect(plain_channels[n * weight.padded + k] == weight.code(n, k), "plain channel");
  }

  call("multiply", &weight.layer, tiles, count, found);
  for (int64_t r = 0; r < count; ++r) {
    const Codes codes = tiles.row(r);
    expect(std::equal(codes.begin(), codes.end(), &plain_rows[r * weight.padded]), "plain row");
    for (int64_t n = 0; n < out; ++n) {
      const int32_t integer = weight.integer_sum(codes, n);
      memcpy(&again(r, n), &integer, sizeof integer);
      Sum sum;
      sum.add(static_cast<double>(integer) * weight.scales[n] * tiles.scale(r));
      sum.add(weight.layer.bias ? weight.bias[n] : 0);
      for (int64_t d = 0; d < rank; ++d) sum.add(static_cast<double>(tiles.coefficient(r, d)) * weight.image(d, n));
      expect_near(found(r, n), sum.value, 1e-6 * sum.magnitude, "output");
    }
  }
  call("finish_sums", &weight.layer, tiles, again, count, again);
  expect(found.memory == again.memory, "outside sums give another output");

  again.memory.randomise();
  call("linear", &weight.layer, rows, count, rows.stride, again);
  expect(found.memory == again.memory, "the fused kernel differs from its halves");

  rows(0, in - 1) = count % 2 ? NAN : INFINITY;
  call("linear", &weight.layer, rows, count, rows.stride, again);
  again.each([&](int64_t r, int64_t n, float value) {
    expect(r ? value == found(r, n) : !std::isfinite(value), "a bad row");
  });
}

// Value k of pattern p: every pattern of signs over four neighbours, on the first `loud` of each run of 32.
inline std::vector<double> sign_pattern(int64_t pattern, int64_t width, int64_t loud) {
  std::vector<double> values(width);
  for (int64_t k = 0; k < width; ++k) values[k] = k % 32 < loud ? 1 - 2 * (pattern >> k % 4 & 1) : 0;
  return values;
}

// The weight has scales of 1 and no other terms. Up to a width of 1,024, float32 holds every sum exactly.
inline void expect_exact_sums(const Weight& weight, int64_t count, int64_t loud) {
  const int64_t width = weight.padded, out = weight.channels, bounded = weight.layer.bounded;
  const Tiles tiles(weight, count);
  for (int64_t r = 0; r < count; ++r) {
    const std::vector<double> values = sign_pattern(r, width, loud);
    const Extent extent(values);
    const Codes codes = rounded(values, bounded ? extent.row_scale() : extent.peak / 127);
    for (int64_t k = 0; k < width; ++k) tiles.byte(r, k) = codes[k] + tiles.offset;
    tiles.scale(r) = 1;
  }
  const Matrix found(count, out);
  call("multiply", &weight.layer, tiles, count, found);
  for (int64_t r = 0; r < count; ++r) {
    const Codes codes = tiles.row(r);
    for (int64_t n = 0; n < out; ++n)
      expect_near(found(r, n), static_cast<float>(weight.integer_sum(codes, n)), 0, "integer sum");
  }
}

inline void check_extreme_sums(int64_t count, int64_t width, bool bounded, int64_t loud) {
  Weight weight(width, width > 1024 ? 16 : 64, 0, bounded);
  weight.layer.bias = nullptr;
  for (int64_t n = 0; n < weight.channels; ++n)
    weight.set_channel(n, sign_pattern(n, width, loud)), weight.scales[n] = 1;
  expect_exact_sums(weight, count, loud);
}

// A one-off product, which has no basis: the weight is rounded natively.
inline void check_rounded_product(int64_t count, int64_t in, int64_t out, bool transposed) {
  Weight weight(in, out, 0, true);
  weight.layer.basis = weight.layer.bias = nullptr;
  const Matrix factor(in, out, 5, transposed), rows(count, in), found(count, out);
  call("round_weight", factor, in, out, transposed ? 1 : factor.stride, transposed ? factor.stride : 1,
       weight.input_scale, weight.codes, weight.scales);
  for (int64_t n = 0; n < out; ++n) {
    std::vector<double> values(weight.padded);
    for (int64_t k = 0; k < in; ++k) values[k] = static_cast<double>(factor(k, n)) * weight.input_scale[k];
    rotate(values);
    Codes codes;
    for (int64_t k = 0; k < weight.padded; ++k) codes.push_back(weight.code(n, k));
    expect_rounded(codes, weight.scales[n], values, Extent(values).weight_scale(true));
    expect(Extent(codes).norm <= 154 && Extent(codes).pair <= 128, "a channel breaks its bounds");
  }

  const Tiles tiles(weight, count);
  call("prepare", &weight.layer, rows, count, in, tiles);
  call("multiply", &weight.layer, tiles, count, found);
  found.each([&](int64_t r, int64_t n, float value) {
    Sum sum;
    sum.add(static_cast<double>(weight.integer_sum(tiles.row(r), n)) * weight.scales[n] * tiles.scale(r));
    sum.expect_equal(value, "output");
  });
}

inline void check_peak(bool integer) {
  int64_t once = 0, thrice = 0;
  call("peak", integer, 1, &once);
  call("peak", integer, 3, &thrice);
  expect(once > 0 && thrice == 3 * once, "multiply-adds", thrice, 3 * once);
}

inline void check_layers() {
  for (const bool bounded : {true, false}) {
    CASE(check_layer, 1, 1, 1, 4, bounded, 0);
    CASE(check_layer, 2, 2048, 17, 16, bounded, 0);
    CASE(check_layer, 13, 768, 49, 16, bounded, 0);
    CASE(check_layer, 55, 65, 530, 8, bounded, 0);
    CASE(check_layer, 1039, 7, 5, 4, bounded, 0);
    for (int count = 1; count <= 7; ++count) {
      for (int panels = 1; panels <= 5; ++panels) {
        CASE(check_layer, count, 1 + below(330), 16 * panels - below(16), 4 + 4 * below(5), bounded, 0);
      }
    }
    for (int count = 8; count <= 17; ++count) CASE(check_layer, count, 70, 35, 4, bounded, 0);
    for (int count = 1; count <= 4; ++count) CASE(check_layer, count, 70, 16 * (17 + count) - 3, 4, bounded, 0);
    for (const int loud : {32, 8, 4, 2, 1}) {
      for (const int count : {1, 2, 4, 16}) CASE(check_extreme_sums, count, 1024, bounded, loud);
    }
    CASE(check_extreme_sums, 16, 4096, bounded, 32);
  }
  CASE(check_mixing, 1, 130, 3);
  CASE(check_mixing, 7, 576, 9);
  CASE(check_mixing, 6, 2048, 2);
  CASE(check_mixing, 2, 1536, 3);
  CASE(check_mixing, 3, 4864, 19);
  // Sums that hold the unsigned offset wrap at this width.
  for (const int count : {1, 3}) CASE(check_extreme_sums, count, 1 << 17, false, 32);
  for (const bool transposed : {false, true}) {
    CASE(check_rounded_product, 1, 1, 1, transposed);
    CASE(check_rounded_product, 7, 130, 83, transposed);
    CASE(check_rounded_product, 3, 1000, 16, transposed);
  }
  for (const bool integer : {false, true}) CASE(check_peak, integer);
}
