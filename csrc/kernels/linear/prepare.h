// The input's side of the layer: balance, rotate, project, subtract and round a tile of rows.
// Every row goes through the same operations in the same order, whatever its neighbours.
#pragma once
#include "kernels/linear/hadamard.h"
#include "kernels/linear/layout.h"

namespace {

constexpr int kBlockVectors = kBlock / kLanes;
constexpr int kBlockStride = kTileRows * kBlock;  // rotated rows lie as [blocks][kTileRows][64]
constexpr int kCachedBlocks = 8;                  // this many stay in L1 while the basis streams past
constexpr int kFewGroups = 9;

// The cosines and sines of the multiples of 2π / kSteps, from Taylor's series.
template <int kSteps> struct Turn {
  float cosines[kSteps] = {}, sines[kSteps] = {};

  constexpr Turn() {
    for (int i = 0; i < kSteps; ++i) {
      double parts[2] = {}, term = 1;
      for (int n = 0; n < 40; term *= 6.283185307179586 * i / kSteps / ++n) parts[n % 2] += n % 4 < 2 ? term : -term;
      cosines[i] = parts[0], sines[i] = parts[1];
    }
  }
};
template <int kSteps> constexpr Turn<kSteps> kTurn;

// Calls body(basis, projected) with pointers of the type that the layer holds them in.
template <class Body> TA_INLINE void with_terms(const Layer& layer, const Body& body) {
  if (layer.packed_bits) return body(static_cast<const Bfloat16*>(layer.basis), static_cast<const Bfloat16*>(layer.projected));
  body(static_cast<const float*>(layer.basis), static_cast<const float*>(layer.projected));
}

inline size_t prepare_scratch_bytes(const Layer& layer) {
  const int64_t spare = greater(kTileRows * layer.rank * kLanes, layer.groups * (layer.groups + kGroup + 1));
  return (layer.blocks() * kBlockStride + spare) * sizeof(float);
}

inline void rotate_row(const Layer& layer, const float* row, const float* upcoming, float* rotated) {
  const int64_t blocks = layer.blocks(), span = rotation_size(blocks * kBlock) / kBlock;
  for (int64_t block = 0; block < blocks; ++block) {
    const int64_t start = block * kBlock;
    const float* from = row + start;
    float tail[kBlock];
    if (layer.in_features - start < kBlock) {
      memset(tail, 0, sizeof tail);
      from = static_cast<float*>(memcpy(tail, from, (layer.in_features - start) * sizeof(float)));
    }
    TA_UNROLL for (int line = 0; line < kBlock; line += 16) __builtin_prefetch(upcoming + start + line, 0, 2);
    Floats values[kBlockVectors];
    const float* scale = layer.input_scale + start;
    TA_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
      values[v] = hadamard_across_lanes(load(from + v * kLanes) * load(scale + v * kLanes));
    }
    hadamard_across_vectors<kBlockVectors>(values);
    float* to = rotated + block * kBlockStride;
    TA_UNROLL for (int v = 0; v < kBlockVectors; ++v) store(to + v * kLanes, values[v]);
    if (((block + 1) & (span - 1)) == 0) hadamard_of_slices(to - (span - 1) * kBlockStride, span, kBlockStride, kBlock);
  }
}

// `mix_groups` for a few groups, in registers. Outputs j and kGroups - j share their cosine terms and their sine terms.
template <int kGroups> void mix_few_groups(float* rotated, int64_t stride, int64_t rows) {
  constexpr int kPairs = (kGroups - 1) / 2;
  constexpr auto cosine = [](int steps) TA_LAMBDA { return splat(kTurn<kGroups>.cosines[steps % kGroups]); };
  constexpr auto sine = [](int steps) TA_LAMBDA { return splat(kTurn<kGroups>.sines[steps % kGroups]); };
  for (float* block = rotated; block < rotated + stride; block += kBlockStride) {
    for (float* place = block; place < block + rows * kBlock; place += kLanes) {
      Floats sums[kPairs + 1], differences[kPairs + 1];
      const Floats first = load(place), middle = load(place + kGroups / 2 * stride);
      TA_UNROLL for (int k = 1; k <= kPairs; ++k) {
        const Floats low = load(place + k * stride), high = load(place + (kGroups - k) * stride);
        sums[k] = low + high, differences[k] = low - high;
      }
      TA_UNROLL for (int j = 0; j <= kGroups / 2; ++j) {
        Floats even = kGroups % 2 ? first : j % 2 ? first - middle : first + middle, odd{};
        TA_UNROLL for (int k = 1; k <= kPairs; ++k) {
          even = j ? fma(sums[k], cosine(j * k), even) : even + sums[k];
          odd = k > 1 ? fma(differences[k], sine(j * k), odd) : differences[k] * sine(j);
        }
        const bool has_pair = j > 0 && j <= kPairs;
        store(place + j * stride, has_pair ? even + odd : even);
        if (has_pair) store(place + (kGroups - j) * stride, even - odd);
      }
    }
  }
}

// Completes the rotation: out[j] = Σ cas(2π·j·k / groups) · in[k], at each place within the groups.
inline void mix_groups(const Layer& layer, float* rotated, int64_t rows, float* spare) {
  const int64_t groups = layer.groups, stride = layer.blocks() / groups * kBlockStride;
  if (groups <= kFewGroups) {
    return with_count<kFewGroups>(groups, [&](auto known) { mix_few_groups<known.value>(rotated, stride, rows); });
  }
  float *columns = spare, *wave = spare + groups * kGroup, *matrix = wave + groups;
  const double angle = 6.283185307179586 / groups, cosine = __builtin_cos(angle);
  double now = 1, next = cosine + __builtin_sin(angle);
  for (int64_t i = 0; i < groups; ++i) {
    const double after = 2 * cosine * next - now;
    wave[i] = now, now = next, next = after;
  }
  for (int64_t j = 0; j < groups; ++j) {
    for (int64_t k = 0, at = 0; k < groups; ++k, at += at + j < groups ? j : j - groups) matrix[j * groups + k] = wave[at];
  }
  for (float* block = rotated; block < rotated + stride; block += kBlockStride) {
    for (float* place = block; place < block + rows * kBlock; place += kGroup) {
      for (int64_t k = 0; k < groups; ++k) memcpy(columns + k * kGroup, place + k * stride, kGroup * sizeof(float));
      for (int64_t top = 0; top < groups; top += kTileRows) {
        with_count<kTileRows>(groups - top, [&](auto height) TA_LAMBDA {
          Tile<height.value, kTileVectors> tile{};
          tile.add_product(matrix + top * groups, groups, 1, groups,
                           [&](int64_t k, int v) { return columns + k * kGroup + v * kLanes; });
          tile.each([&](int j, int v, Floats& value) { store(place + (top + j) * stride + v * kLanes, value); });
        });
      }
    }
  }
}

// coefficients = rotated · basisᵀ. `partial` holds one vector of running sums for each of them.
template <int kRows, class Term>
void project(const Layer& layer, const Term* whole_basis, const float* rotated, Floats* partial, float* coefficients) {
  const int64_t blocks = layer.blocks(), rank = layer.rank;
  memset(partial, 0, kRows * rank * sizeof(Floats));
  for (int64_t first = 0; first < blocks; first += kCachedBlocks) {
    for (int64_t direction = 0; direction < rank; direction += kTileVectors) {
      Floats sums[kRows][kTileVectors];
      TA_UNROLL for (int r = 0; r < kRows; ++r) {
        TA_UNROLL for (int d = 0; d < kTileVectors; ++d) sums[r][d] = partial[r * rank + direction + d];
      }
      for (int64_t block = first; block < lesser(first + kCachedBlocks, blocks); ++block) {
        const float* rows = rotated + block * kBlockStride;
        const Term* basis = whole_basis + (block * rank + direction) * kBlock;
        for (int at = 0; at < kBlock; at += kLanes) {
          Floats directions[kTileVectors];
          TA_UNROLL for (int d = 0; d < kTileVectors; ++d) directions[d] = load_floats(basis + d * kBlock + at);
          TA_UNROLL for (int r = 0; r < kRows; ++r) {
            const Floats values = in_register(load(rows + r * kBlock + at));
            TA_UNROLL for (int d = 0; d < kTileVectors; ++d) sums[r][d] = fma(values, directions[d], sums[r][d]);
          }
        }
      }
      TA_UNROLL for (int r = 0; r < kRows; ++r) {
        TA_UNROLL for (int d = 0; d < kTileVectors; ++d) partial[r * rank + direction + d] = sums[r][d];
      }
    }
  }
  for (int64_t i = 0; i < kRows * rank; ++i) coefficients[i] = sum_across(partial[i])[0];
}

// rotated -= coefficients · basis
template <int kRows, class Term>
void subtract(const Layer& layer, const Term* whole_basis, float* rotated, const float* coefficients) {
  const int64_t blocks = layer.blocks(), rank = layer.rank;
  for (int64_t block = 0; block < blocks; ++block) {
    for (int at = 0; at < kBlock; at += kTileVectors * kLanes) {
      float* rows = rotated + block * kBlockStride + at;
      Tile<kRows, kTileVectors> tile;
      tile.each([&](int r, int v, Floats& value) { value = load(rows + r * kBlock + v * kLanes); });
      const Term* basis = whole_basis + block * rank * kBlock + at;
      tile.template add_product<true>(coefficients, rank, 1, rank,
                                      [&](int64_t i, int v) { return basis + i * kBlock + v * kLanes; });
      tile.each([&](int r, int v, Floats& value) { store(rows + r * kBlock + v * kLanes, value); });
    }
  }
}

// Rounds one row to bounded codes and returns its scale, which is NaN when the row is not finite.
inline float round_row(const float* residue, int64_t blocks, uint8_t* codes) {
  Floats peaks[4] = {};
  for (int64_t block = 0; block < blocks; ++block) {
    TA_UNROLL for (int v = 0; v < kBlockVectors; ++v) {
      peaks[v % 4] = max(peaks[v % 4], abs(load(residue + block * kBlockStride + v * kLanes)));
    }
  }
  const float peak = greater(max_across(max(max(peaks[0], peaks[1]), max(peaks[2], peaks[3])))[0], kSmallestPeak);

  // Squares are taken relative to the peak, so that they neither overflow nor vanish.
  const Floats unit = splat(1 / peak);
  Floats heaviest{}, total{};
  for (int64_t block = 0; block < blocks; ++block) {
    TA_UNROLL for (int run = 0; run < kBlock; run += kRun) {
      Floats squares{};
      TA_UNROLL for (int at = run; at < run + kRun; at += kLanes) {
        const Floats value = load(residue + block * kBlockStride + at) * unit;
        squares = fma(value, value, squares);
      }
      total += squares;
      heaviest = max(heaviest, sum_across<4>(squares + swap_lanes<1>(squares)));
    }
  }
  const float norm = __builtin_sqrtf(max_across(heaviest)[0]);
  const float scale = peak * greater(1 / kLargestCode, norm / kRowGroupNorm);

  const Floats inverse = splat(1 / scale);
  for (int64_t block = 0; block < blocks; ++block) {
    TA_UNROLL for (int at = 0; at < kBlock; at += 4 * kLanes) {
      const int64_t start = block * kBlockStride + at;
      Ints rounded[4];
      TA_UNROLL for (int v = 0; v < 4; ++v) rounded[v] = round_to_int(load(residue + start + v * kLanes) * inverse);
      store_codes(codes + start, rounded);
    }
  }
  return scale + 0 * sum_across(total)[0];
}

// `rotated` starts memory of prepare_scratch_bytes.
inline void project_tile(const Layer& layer, float* rotated, int64_t count, float* coefficients) {
  Floats* partial = reinterpret_cast<Floats*>(rotated + layer.blocks() * kBlockStride);
  with_terms(layer, [&](auto* basis, auto*) {
    with_count<kTileRows>(count, [&](auto height) { project<height.value>(layer, basis, rotated, partial, coefficients); });
  });
}

inline void subtract_tile(const Layer& layer, float* rotated, int64_t count, const float* coefficients) {
  with_terms(layer, [&](auto* basis, auto*) {
    with_count<kTileRows>(count, [&](auto height) { subtract<height.value>(layer, basis, rotated, coefficients); });
  });
}

// Leaves the residues of up to kTileRows rows in `rotated`. `rows[count]` is only prefetched.
inline void split_tile(const Layer& layer, const float* const* rows, int64_t count, float* rotated, float* coefficients) {
  for (int64_t r = 0; r < count; ++r) rotate_row(layer, rows[r], rows[r + 1], rotated + r * kBlock);
  if (layer.groups > 1) mix_groups(layer, rotated, count, rotated + layer.blocks() * kBlockStride);
  if (layer.rank) project_tile(layer, rotated, count, coefficients), subtract_tile(layer, rotated, count, coefficients);
}

inline void prepare_tile(const Layer& layer, const float* const* rows, int64_t count, const PreparedTile& tile,
                         void* memory) {
  float* rotated = static_cast<float*>(memory);
  split_tile(layer, rows, count, rotated, tile.coefficients);
  for (int64_t r = 0; r < count; ++r) {
    tile.scales[r] = round_row(rotated + r * kBlock, layer.blocks(), tile.codes + r * kBlock);
  }
}

}  // namespace
