// A scalar model of the int8 layer. It restates the layouts of csrc/kernels/linear/layout.h, as any caller has to.
#pragma once
#include "harness.h"

using Codes = std::vector<int>;

inline double activated(int64_t kind, double x) {
  switch (kind) {
    case 1:
      return std::max(x, 0.0);
    case 2:
      return x * std::erfc(-x / std::sqrt(2.0)) / 2;
    case 3:
      return x / (1 + std::exp(-2 * std::sqrt(2 / M_PI) * (x + 0.044715 * x * x * x)));
    case 4:
      return x / (1 + std::exp(-x));
    case 5:
      return x / (1 + std::exp(-1.702 * x));
  }
  return x;
}

// Hadamard transforms of the largest power of two, up to 1,024, that divides the length.
inline void rotate(std::vector<double>& values) {
  for (size_t distance = 1; distance < 1024 && values.size() % (2 * distance) == 0; distance *= 2) {
    for (size_t i = 0; i < values.size(); ++i) {
      if (i & distance) continue;
      const double low = values[i], high = values[i + distance];
      values[i] = low + high, values[i + distance] = low - high;
    }
  }
}

// A Hartley transform across so many equal groups, at each place within them.
inline void mix(std::vector<double>& values, int64_t groups) {
  const std::vector<double> before = values;
  const int64_t size = values.size() / groups;
  for (int64_t i = 0; i < groups * size; ++i) {
    values[i] = 0;
    for (int64_t k = 0; k < groups; ++k) {
      const double angle = 2 * M_PI * (i / size * k) / groups;
      values[i] += (std::cos(angle) + std::sin(angle)) * before[k * size + i % size];
    }
  }
}

// What limits a scale: the largest value, sum of neighbours, and norm of a group of sixteen.
struct Extent {
  double peak = 0, pair = 0, norm = 0;

  template <class T>
  explicit Extent(const std::vector<T>& values) {
    std::vector<double> squares(values.size() / 16);
    for (size_t i = 0; i < values.size(); ++i) {
      peak = std::max(peak, std::fabs(values[i]));
      pair = std::max(pair, std::fabs(values[i] + values[i ^ 1]));
      squares[i / 32 * 2 + i % 4 / 2] += static_cast<double>(values[i]) * values[i];
    }
    norm = std::sqrt(*std::max_element(squares.begin(), squares.end()));
  }

  double row_scale() const { return std::max(peak / 127, norm / 210); }
  double weight_scale(bool bounded) const {
    return bounded ? std::max({peak / 127, pair / 127, norm / 152}) : peak / 127;
  }
};

inline Codes rounded(const std::vector<double>& values, double scale) {
  Codes codes;
  for (const double value : values) codes.push_back(std::lround(value / scale));
  return codes;
}

// The level that a packed code stands for, after the code `last`.
inline int level_of(int bits, int last, int code) {
  static const int kFour[] = {-13, 5, -24, -9, 9, -5, -18, -1, -32, -11, 2, -15, 16, -3, -21, -7};
  static const int kFive[] = {-22, 1,   -17, -8, -11, -28, -13, -2,  -10, -12, -20, -1,  -3, -9,  -7, -16,
                              -5,  -15, 3,   22, 9,   -6,  7,   -18, -36, 5,   -4,  -14, 15, -24, 11, 0};
  return (bits == 4 ? kFour : kFive)[code] + last % 16;
}

struct Layer {
  int64_t in_features, out_features, rank, bounded;
  const float* input_scale;
  const void *basis, *projected;
  const int8_t* codes;
  const float* scales;
  const void* bias;
  int64_t bias_type, groups, packed_bits;
};

struct Weight {
  int64_t padded, channels, rank;
  Buffer<float> input_scale{padded}, basis{padded * rank}, projected{channels * rank}, scales{channels}, bias;
  Buffer<int8_t> codes{channels * padded};
  // What the kernels read in the place of `codes`, `basis` and `projected`, if the weight is packed.
  int bits;
  Buffer<int8_t> stored{channels * padded * bits / 8};
  Buffer<uint16_t> short_basis{bits ? padded * rank : 0}, short_projected{bits ? channels * rank : 0};
  Layer layer;

  Weight(int64_t in, int64_t out, int64_t rank, bool bounded, int bits = 0)
      : padded(round_up(in, 64)), channels(round_up(out, 16)), rank(rank), bias(out), bits(bits) {
    layer = {in,           out,           rank,       bounded, input_scale.data(), basis.data(), projected.data(),
             codes.data(), scales.data(), bias.data()};
    for (auto* floats : {&input_scale, &basis, &projected, &scales, &bias}) floats->randomise();
    for (int64_t i = 0; i < padded * rank; ++i) basis[i] /= std::sqrt(padded);
    for (int64_t n = 0; n < channels; ++n) {
      std::vector<double> values(padded);
      std::generate(values.begin(), values.end(), uniform);
      set_channel(n, values);
      scales[n] /= 4096;
    }
    if (!bits) return;
    std::generate_n(stored.data(), channels * padded * bits / 8, std::ref(generator));
    unpack();
    shorten(basis, short_basis, padded * rank), shorten(projected, short_projected, channels * rank);
    layer.codes = stored.data(), layer.basis = short_basis.data(), layer.projected = short_projected.data();
    layer.packed_bits = bits;
  }

  // Cuts `values` to bfloat16, in place and into `shorts`.
  static void shorten(const Buffer<float>& values, const Buffer<uint16_t>& shorts, int64_t count) {
    for (int64_t i = 0; i < count; ++i) {
      memcpy(&shorts[i], reinterpret_cast<char*>(&values[i]) + 2, 2);
      memset(&values[i], 0, 2);
    }
  }

  int packed_code(int64_t n, int64_t k) const {
    if (k < 0) return 0;
    const int8_t* run = &stored[(n / 16 * (padded / 32) + k / 32) * bits * 64 + n % 16 * 4 + k % 4];
    const int step = k % 32 / 4, low = run[(step / 2 + bits - 4) * 64] >> step % 2 * 4 & 15;
    return bits == 4 ? low : low | (run[0] >> (7 - step) & 1) << 4;
  }

  // Sets `codes` to the levels of `stored`.
  void unpack() const {
    for (int64_t n = 0; n < channels; ++n) {
      for (int64_t k = 0; k < padded; ++k) code(n, k) = level_of(bits, packed_code(n, k - 4), packed_code(n, k));
    }
  }

  int8_t& code(int64_t n, int64_t k) const { return codes[(n / 16 * (padded / 4) + k / 4) * 64 + n % 16 * 4 + k % 4]; }
  float direction(int64_t d, int64_t k) const { return basis[(k / 64 * rank + d) * 64 + k % 64]; }
  float image(int64_t d, int64_t n) const { return projected[(n / 16 * rank + d) * 16 + n % 16]; }

  void set_channel(int64_t n, const std::vector<double>& values) const {
    const Codes channel = rounded(values, Extent(values).weight_scale(layer.bounded));
    for (int64_t k = 0; k < padded; ++k) code(n, k) = channel[k];
  }

  int64_t integer_sum(const Codes& row, int64_t n) const {
    int64_t sum = 0;
    for (int64_t k = 0; k < padded; ++k) sum += row[k] * code(n, k);
    return sum;
  }
};

// Prepared rows, six to a tile.
struct Tiles {
  int64_t padded, rank, tile_bytes = 6 * padded + round_up(6 * (rank + 1) * 4, 64);
  int offset = instruction_set == "neon" ? 0 : 128;
  Buffer<uint8_t> memory;

  Tiles(const Weight& weight, int64_t count)
      : padded(weight.padded), rank(weight.rank), memory(ceil_div(count, 6) * tile_bytes) {}

  uint8_t* data() const { return memory.data(); }
  uint8_t& byte(int64_t r, int64_t k) const { return memory[r / 6 * tile_bytes + (k / 64 * 6 + r % 6) * 64 + k % 64]; }
  float* floats(int64_t r) const { return reinterpret_cast<float*>(&memory[r / 6 * tile_bytes + 6 * padded]); }
  float& scale(int64_t r) const { return floats(r)[r % 6]; }
  float& coefficient(int64_t r, int64_t d) const { return floats(r)[6 + r % 6 * rank + d]; }

  Codes row(int64_t r) const {
    Codes codes(padded);
    for (int64_t k = 0; k < padded; ++k) codes[k] = static_cast<int8_t>(byte(r, k) - offset);
    return codes;
  }
};
