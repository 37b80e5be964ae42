// One block of rounded keys and values, laid out for the integer dot product, and the tile that multiplies by either.
#pragma once
#include "kernels/linear/tile_packed.h"
#include "kernels/transformer/head_rows.h"

namespace {

constexpr int kStagedKeys = 64, kStagedVectors = kStagedKeys / kLanes, kStagedRuns = kStagedKeys / kRun;

// Within each 16 bytes, alternates the units of kUnit bytes in the lower or upper half of `a` with those of `b`.
template <int kUnit, int kHalf> TA_INLINE Bytes zip(Bytes a, Bytes b) {
#define TA_ONE(q, i) q + 8 * kHalf + i / (2 * kUnit) * kUnit + i % kUnit + i / kUnit % 2 * 4 * kLanes
#define TA_FOUR(q, i) TA_ONE(q, i), TA_ONE(q, (i + 1)), TA_ONE(q, (i + 2)), TA_ONE(q, (i + 3))
#define TA_SIXTEEN(q) TA_FOUR(q, 0), TA_FOUR(q, 4), TA_FOUR(q, 8), TA_FOUR(q, 12)
#if TA_LANES == 4
#define TA_ZIPPED TA_SIXTEEN(0)
#elif TA_LANES == 8
#define TA_ZIPPED TA_SIXTEEN(0), TA_SIXTEEN(16)
#else
#define TA_ZIPPED TA_SIXTEEN(0), TA_SIXTEEN(16), TA_SIXTEEN(32), TA_SIXTEEN(48)
#endif
  return TA_SHUFFLE(Bytes, a, b, TA_ZIPPED);
}

// Zipping leaves the channels of values in another order. This is where four channels from `channel` on then lie.
constexpr int64_t staged_place(int64_t channel) {
  const int64_t within = channel % (4 * kLanes);
  return channel - within + within % 16 / 4 * kLanes + within / 16 * 4;
}

// Fetches a block's rows a few at a time, so that memory works while the block before it is staged and multiplied.
class RowsAhead {
 public:
  RowsAhead(const HeadRows& rows, int64_t top, const Reach& reach) {
    if (top < reach.first || top >= reach.end) return;
    const RowRun run = rows.run(top, lesser<int64_t>(kStagedKeys, reach.end - top));
    const bool is_dense = run.stride == rows.size;
    next_ = run.first.bytes(), end_ = next_ + run.count * run.stride;
    step_ = is_dense ? 64 : run.stride, last_ = is_dense ? 0 : rows.size - 1;
  }

  template <int kSteps> TA_INLINE void fetch() {
    if (next_ >= end_) return;
    TA_UNROLL for (int i = 0; i < kSteps; ++i) __builtin_prefetch(next_ + i * step_, 0, 2);
    if (last_) {
      TA_UNROLL for (int i = 0; i < kSteps; ++i) __builtin_prefetch(next_ + i * step_ + last_, 0, 2);
    }
    next_ += kSteps * step_;
  }

 private:
  const char *next_ = nullptr, *end_ = nullptr;
  int64_t step_ = 0, last_ = 0;
};

struct BlockAhead {
  RowsAhead keys, values;

  template <int kSteps> TA_INLINE void fetch() { keys.fetch<kSteps>(), values.fetch<kSteps>(); }
};

struct Staged {
  int64_t size, padded;
  float *key_scales, *value_scales;  // [kStagedKeys]
  Ints* keys;    // [kStagedVectors / kTileVectors][padded / 4][kTileVectors]: four channels of one key in a lane, plus
                 // kCodeOffset
  Ints* values;  // [padded / kGroup][kStagedKeys / 4][kTileVectors]: one channel of four keys in a lane
  char* gathered;

  static int64_t bytes(int64_t size) { return kStagedKeys * (3 * padded_size(size) + 2 * sizeof(float)); }

  Staged(int64_t size, void* memory) : size(size), padded(padded_size(size)) {
    key_scales = static_cast<float*>(memory), value_scales = key_scales + kStagedKeys;
    keys = reinterpret_cast<Ints*>(value_scales + kStagedKeys), values = keys + padded * kStagedKeys / sizeof(Ints);
    gathered = reinterpret_cast<char*>(values + padded * kStagedKeys / sizeof(Ints));
  }

  // Takes the block that starts at the key `top`. Keys outside `reach` are not read, and become zeros.
  void take(const HeadRows& key_rows, const HeadRows& value_rows, int64_t top, const Reach& reach, BlockAhead& ahead) const {
    const RowRun some_keys = dense(key_rows, top, reach, key_scales);
    const Ints offset = (Ints)(Bits{} + kCodeOffset * 0x01010101u);
    for (int64_t v = 0; v < kStagedVectors; ++v) {
      const char* from = some_keys.first.bytes() + v * kLanes * some_keys.stride;
      ahead.fetch<2>();
      Ints* to = keys + v / kTileVectors * (padded / 4) * kTileVectors + v % kTileVectors;
      for (int64_t at = 0; at < padded; at += 16, to += 4 * kTileVectors) {
        each_column<kFloat32>(from + at, some_keys.stride,
                              [=](int word, Floats column) TA_LAMBDA { to[word * kTileVectors] = (Ints)column ^ offset; });
      }
    }
    const RowRun some_values = dense(value_rows, top, reach, value_scales);
    for (int64_t step = 0; step < kStagedKeys / 4; ++step) {
      const char* from = some_values.first.bytes() + 4 * step * some_values.stride;
      ahead.fetch<1>();
      for (int64_t at = 0; at < padded; at += 4 * kLanes) {
        const auto row = [&](int r) TA_LAMBDA { return load<Bytes>(from + r * some_values.stride + at); };
        const Bytes pairs[] = {zip<1, 0>(row(0), row(1)), zip<1, 0>(row(2), row(3)), zip<1, 1>(row(0), row(1)),
                               zip<1, 1>(row(2), row(3))};
        const Bytes fours[] = {zip<2, 0>(pairs[0], pairs[1]), zip<2, 1>(pairs[0], pairs[1]), zip<2, 0>(pairs[2], pairs[3]),
                               zip<2, 1>(pairs[2], pairs[3])};
        Ints* to = values + at / kGroup * (kStagedKeys / 4) * kTileVectors + step * kTileVectors;
        TA_UNROLL for (int v = 0; v < 4; ++v)
            to[v / kTileVectors * (kStagedKeys / 4) * kTileVectors + v % kTileVectors] = (Ints)fours[v];
      }
    }
  }

 private:
  // The block's codes at even steps, each row with `padded` of them: where they lie if they can be, or else gathered.
  RowRun dense(const HeadRows& rows, int64_t top, const Reach& reach, float* scales) const {
    const int64_t first = greater(top, reach.first), end = lesser(top + kStagedKeys, reach.end), words = round_up(size, 4);
    if (end - first == kStagedKeys && size == padded) {
      const RowRun run = rows.run(top, kStagedKeys);
      if (run.count == kStagedKeys) {
        const char* scale = run.first.bytes() + words;
        _Pragma("GCC unroll 8") for (int k = 0; k < kStagedKeys; ++k, scale += run.stride) scales[k] = load<float>(scale);
        return run;
      }
    }
    memset(gathered, 0, kStagedKeys * padded), memset(scales, 0, kStagedKeys * sizeof(float));
    for (int64_t k = first; k < end; ++k) {
      const char* row = rows.at(k).bytes();
      memcpy(gathered + (k - top) * padded, row, words), scales[k - top] = load<float>(row + words);
    }
    return {{gathered, kByte}, padded, kStagedKeys};
  }
};

// sums[r] += one run of row r's codes, at rows + r * stride, times kRunSteps rows of staged vectors. With kSignedRows the
// vectors have the offset, and otherwise the rows' codes are under 128. As in tile_packed.h, `run_total` must follow.
template <bool kSignedRows, int kRows>
TA_INLINE void add_run(Ints (&sums)[kRows][kTileVectors], const int8_t* rows, int64_t stride, const Ints* vectors) {
  asm("" : "+r"(rows), "+r"(vectors));  // or compilers keep each load's address apart, and spill them
  TA_UNROLL for (int step = 0; step < kRunSteps; ++step) {
    Ints columns[kTileVectors];
    TA_UNROLL for (int v = 0; v < kTileVectors; ++v) columns[v] =
        (Ints)in_register((Floats)vectors[step * kTileVectors + v]);
    TA_UNROLL for (int r = 0; r < kRows; ++r) {
      const Ints four = splat_word(rows + r * stride + 4 * step);
      TA_UNROLL for (int v = 0; v < kTileVectors; ++v) {
        const bool vector_is_unsigned = kSignedRows || !kCodeOffset;
        sums[r][v] = vector_is_unsigned ? add_step(sums[r][v], four, (Bytes)columns[v])
                                        : add_step(sums[r][v], columns[v], (Bytes)four);
      }
    }
  }
}

}  // namespace
