// Weights of four and five bits, and the kernels that fit a layer.
#pragma once
#include "layer_checks.h"

// The least squared distance from `values` of any sequence of levels, by a search over whole codes.
inline double least_distance(int bits, const std::vector<double>& values) {
  const int count = 1 << bits;
  std::vector<double> costs(count, INFINITY);  // by the last code
  costs[0] = 0;
  for (const double value : values) {
    std::vector<double> next(count, INFINITY);
    for (int last = 0; last < count; ++last) {
      for (int code = 0; code < count; ++code) {
        next[code] = std::min(next[code], costs[last] + std::pow(value - level_of(bits, last, code), 2));
      }
    }
    costs = next;
  }
  return *std::min_element(costs.begin(), costs.end());
}

// In two calls, the second of which continues the first one's sequences.
inline void check_packed_rounding(int bits, int64_t panels, int64_t first, int64_t runs) {
  Weight weight(runs * 32, panels * 16, 0, true, bits);
  const Matrix early(panels * 16, first * 32), late(panels * 16, (runs - first) * 32);
  for (const Matrix* part : {&early, &late}) {
    part->each([](int64_t, int64_t, float& value) { value = std::round(value * uniform() * 50 * 16) / 16; });
    const Matrix levels(part->rows, part->columns);
    const int64_t start = part == &early ? 0 : first;
    call("round_packed", *part, panels, start, part->columns / 32, runs, bits, weight.stored, levels);
    weight.unpack();
    levels.each([&](int64_t n, int64_t k, float level) { expect(level == weight.code(n, start * 32 + k), "level"); });
  }
  for (int64_t n = 0; n < panels * 16; n += 5) {
    std::vector<double> values;
    double distance = 0;
    for (int64_t k = n % 4; k < first * 32; k += 4) {
      values.push_back(early(n, k)), distance += std::pow(early(n, k) - weight.code(n, k), 2);
    }
    expect_near(distance, least_distance(bits, values), 1e-9, "distance");
  }
  late.each([&](int64_t n, int64_t k, float value) {
    expect_near(weight.code(n, first * 32 + k), std::clamp(value, -25.0f, 25.0f), 15, "a late level");
  });
}

// Each channel repeats two codes, so that some pair gives the largest sums that packed codes can.
inline void check_extreme_levels(int bits, int64_t count, int64_t loud) {
  Weight weight(64, 1 << 2 * bits, 0, true, bits);
  weight.layer.bias = nullptr;
  for (int64_t i = 0; i < weight.channels * 8 * bits; ++i) {
    const int channel = i / (128 * bits) * 16 + i % 64 / 4, early = channel >> bits, late = channel % (1 << bits);
    weight.stored[i] =
        bits == 5 && i / 64 % 5 == 0 ? early / 16 * 0xaa | late / 16 * 0x55 : early % 16 | late % 16 << 4;
    weight.scales[channel] = 1;
  }
  weight.unpack();
  expect_exact_sums(weight, count, loud);
}

inline void check_split_rows(int64_t count, int64_t in, int64_t rank, int64_t groups) {
  Weight weight(in, 1, rank, true);
  weight.layer.groups = groups;
  const Matrix rows(count, in), residues(count, weight.padded), coefficients(count, rank);
  call("split_rows", &weight.layer, rows, count, residues, coefficients);
  for (int64_t r = 0; r < count; ++r) {
    const auto [wanted, residue] = split_row(weight, rows, r);
    for (int64_t d = 0; d < rank; ++d) wanted[d].expect_equal(coefficients(r, d), "coefficient");
    for (int64_t k = 0; k < weight.padded; ++k) expect_near(residues(r, k), residue[k], 1e-4, "residue");
  }
}

inline void check_dense_rows(int bits, int64_t count, int64_t in, int64_t out, int64_t groups) {
  Weight weight(in, out, 8, true, bits);
  weight.layer.groups = groups;
  const Buffer<int64_t> channels(count);
  for (int64_t i = 0; i < count; ++i) channels[i] = i ? below(out) : out - 1;
  const Matrix found(count, in);
  call("dense_rows", &weight.layer, channels, count, found);
  for (int64_t i = 0; i < count; ++i) {
    std::vector<double> residue(weight.padded);
    for (int64_t k = 0; k < weight.padded; ++k) residue[k] = weight.code(channels[i], k) * weight.scales[channels[i]];
    std::vector<double> row = residue;
    for (int64_t d = 0; d < weight.rank; ++d) {
      double along = weight.image(d, channels[i]);
      for (int64_t k = 0; k < weight.padded; ++k) along -= residue[k] * weight.direction(d, k);
      for (int64_t k = 0; k < weight.padded; ++k) row[k] += along * weight.direction(d, k);
    }
    rotate(row);
    if (groups > 1) mix(row, groups);
    for (int64_t k = 0; k < in; ++k) expect_near(found(i, k), row[k] * weight.input_scale[k], 1e-5, "dense value");
  }
}

inline void check_broken_codes(bool bounded) {
  Weight weight(128, 32, 0, bounded);
  for (int64_t n = 0; n < 32; ++n) {
    for (int64_t k = 0; k < 128; ++k) weight.code(n, k) = n == 3 && k >= 96 ? 39 : n == 4 ? 38 : 0;
  }
  weight.code(9, 77) = -128, weight.code(17, 6) = 65, weight.code(17, 7) = 64,
                 weight.code(18, 6) = weight.code(18, 7) = 64;
  const Buffer<int32_t> broken(32);
  call("check_codes", &weight.layer, broken);
  for (int64_t n = 0; n < 32; ++n)
    expect(!!broken[n] == (n == 9 || (bounded && (n == 3 || n == 17))), "a channel's verdict", n);
}

// Follows the kernel's own codes, so that one tie which rounds the other way does not spoil the rest.
inline void check_feedback(int64_t panels, int64_t padded, int64_t depth, bool bounded) {
  Weight weight(padded, panels * 16, 0, bounded);
  const Matrix channels(panels * 16, padded), rows(padded, depth), gains(padded, depth);
  gains.each([](int64_t, int64_t, float& gain) { gain /= 64; });
  call("round_feedback", channels, panels, padded, bounded, rows, gains, depth, weight.codes, weight.scales);
  int fed = 0;
  for (int64_t n = 0; n < panels * 16; ++n) {
    const std::vector<double> values(&channels(n, 0), &channels(n, 0) + padded);
    const double scale = weight.scales[n];
    expect_near(scale, Extent(values).weight_scale(bounded), 1e-5 * scale, "scale");
    std::vector<double> seen(depth), pending(depth);
    Codes codes;
    bool is_nearest = true, follows = true;
    for (int64_t k = 0; k < padded; ++k) {
      if (k % 32 == 0) seen = pending;
      double aim = values[k] / scale;
      codes.push_back(weight.code(n, k)), is_nearest &= std::fabs(codes[k] - aim) < 0.501;
      for (int64_t d = 0; d < depth; ++d)
        pending[d] += rows(k, d) * (codes[k] - values[k] / scale), aim -= gains(k, d) * seen[d];
      follows &= std::fabs(codes[k] - std::clamp(aim, -127.0, 127.0)) < 0.501;
    }
    expect(follows || (bounded && is_nearest), "the codes do not follow the feedback");
    expect(!bounded || (Extent(codes).norm <= 154 && Extent(codes).pair <= 128), "a channel breaks its bounds");
    fed += follows;
  }
  expect(fed > panels * 8, "most channels got no feedback");
}

inline void check_packed_layers() {
  for (const int bits : {4, 5}) {
    CASE(check_layer, 1, 1, 1, 4, true, bits);
    CASE(check_layer, 2, 2048, 17, 16, true, bits);
    CASE(check_layer, 55, 65, 530, 8, true, bits);
    for (int count = 1; count <= 7; ++count) {
      CASE(check_layer, count, 1 + below(330), 1 + below(300), 4 + 4 * below(3), count != 6, bits);
    }
    for (const int loud : {32, 2}) {
      for (const int count : {1, 4, 7}) CASE(check_extreme_levels, bits, count, loud);
    }
    CASE(check_packed_rounding, bits, 1, 1, 2);
    CASE(check_packed_rounding, bits, 2, 3, 8);
  }
  for (const int bits : {0, 4, 5}) {
    CASE(check_dense_rows, bits, 1, 1, 1, 1);
    CASE(check_dense_rows, bits, 14, 130, 35, 3);
  }
  CASE(check_split_rows, 1, 1, 4, 1);
  CASE(check_split_rows, 13, 570, 8, 9);
  for (const bool bounded : {true, false}) {
    CASE(check_broken_codes, bounded);
    CASE(check_feedback, 1, 64, 1, bounded);
    CASE(check_feedback, 3, 192, 21, bounded);
  }
}
