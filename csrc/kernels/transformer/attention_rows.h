// Attention for a few queries, as in decoding. Keys lie across the vector lanes, and each is read once for all the
// heads that share it.
#pragma once
#include "kernels/transformer/head_rows.h"

namespace {

constexpr int64_t kKeysAhead = 2 * kGroup;
constexpr int64_t kFewestSplitKeys = 256;

// Up to kTileRows queries, of any of the heads that share one head of keys.
struct Bundle {
  const OneAttention& a;
  int64_t key_head, count;
  int64_t heads[kTileRows], queries[kTileRows];
  Span spans[kTileRows];
  Reach reach;

  static int64_t rows(const Attention& a) { return a.heads / a.key_heads * a.queries; }
  static int64_t for_each_key_head(const Attention& a) { return ceil_div(rows(a), kTileRows); }
  static int64_t count_of(const Attention& a) { return a.key_heads * for_each_key_head(a); }
  // A row of scores starts at the first key in reach.
  static int64_t pitch(const Attention& a) { return round_up(a.keys, kGroup) + 16; }

  static size_t scratch_bytes(const Attention& a) {
    return (round_up(a.key_size, 4) * (2 * kGroup + 8) + kTileRows * (round_up(a.value_size, 64) + 256)) *
           sizeof(float);
  }
  static size_t whole_bytes(const Attention& a) { return kTileRows * pitch(a) * sizeof(float) + scratch_bytes(a); }

  Bundle(const OneAttention& a, int64_t index) : a(a) {
    const int64_t bundles = for_each_key_head(a), top = index % bundles * kTileRows;
    key_head = index / bundles;
    count = lesser<int64_t>(kTileRows, rows(a) - top);
    for (int64_t r = 0; r < count; ++r) {
      heads[r] = key_head * (a.heads / a.key_heads) + (top + r) / a.queries, queries[r] = (top + r) % a.queries;
      spans[r] = a.span_of(heads[r], queries[r]);
      reach.include(spans[r].first, spans[r].end);
    }
    reach.first = lesser(reach.first, reach.end);
  }

  // Scores kGroup keys as they are transposed, with no copy.
  template <int kRows, int kType>
  void score_in_place(const float* scaled, const RowRun& keys, int64_t ahead, float* scores) const {
    constexpr int kStep = 16 / size_of(kType), kVectors = kRows <= 3 ? 2 : 1;
    const int64_t stride = keys.stride * size_of(kType), size = a.key_size, row_pitch = pitch(a);
    for (int top = 0; top < kGroup; top += kVectors * kLanes) {
      Tile<kRows, kVectors> tile{};
      for (int64_t d = 0; d < size; d += kStep) {
        TA_UNROLL for (int v = 0; v < kVectors; ++v) {
          const char* from = keys.first.bytes() + (top + v * kLanes) * stride + d * size_of(kType);
          const float* own = scaled + d;
          asm(""
              : "+r"(own),
                "+r"(from));  // or compilers spread the queries' values once for both vectors, and spill them
          // These rows' successors, a little at each step, so that memory works all the time.
          const char* next = keys.first.bytes() + (top + v * kLanes + ahead) * stride + d * size_of(kType) * kLanes;
          TA_UNROLL for (int line = 0; line < 16 * kLanes; line += 64) __builtin_prefetch(next + line, 0, 2);
          each_column<kType>(from, stride, [&](int i, Floats column) TA_LAMBDA {
            TA_UNROLL for (int r = 0; r < kRows; ++r) {
              tile.values[r][v] = fma(splat(own[r * size + i]), column, tile.values[r][v]);
            }
          });
        }
      }
      tile.each([&](int r, int v, Floats& value) { store(scores + r * row_pitch + top + v * kLanes, value); });
    }
  }

  // Writes part `part` of `parts` of the scores, masked.
  void score(int64_t part, int64_t parts, float scale, float* scores, void* memory) const {
    const int64_t step = round_up(ceil_div(reach.end - reach.first, parts), kGroup), size = a.key_size;
    const int64_t begin = reach.first + part * step, end = lesser(begin + step, reach.end);
    if (begin >= end) return;
    float* columns = static_cast<float*>(memory);
    float* gathered = columns + round_up(size, 4) * kGroup;
    float* scaled = gathered + round_up(size, 4) * kGroup;
    for (int64_t r = 0; r < count; ++r) widen(a.query.at(0, heads[r], queries[r]), scaled + r * size, size);
    for (int64_t at = 0; at < count * size; at += kLanes) store(scaled + at, load(scaled + at) * scale);
    scores += begin - reach.first;

    const HeadRows key_rows = keys_of(a, key_head);
    for (int64_t key = begin; key < end; key += kGroup) {
      const int64_t some = lesser<int64_t>(kGroup, end - key);
      RowRun keys = key_rows.run(key, some);
      if (keys.count < some) key_rows.copy(key, some, gathered), keys = {{gathered, kFloat32}, size, some};
      float* to = scores + (key - begin);
      const bool in_place = some == kGroup && size % 8 == 0 && keys.first.type != kFloat16;
      const bool fetches_itself = in_place && (key >= key_rows.past || !key_rows.places) && keys.stride == size;
      if (!fetches_itself) key_rows.prefetch(key + kKeysAhead, kGroup, end);
      const int64_t ahead = fetches_itself ? kKeysAhead : 0;
      with_count<kTileRows>(count, [&](auto height) {
        constexpr int kRows = height.value;
        if (in_place) {
          if (keys.first.type == kFloat32) return score_in_place<kRows, kFloat32>(scaled, keys, ahead, to);
          return score_in_place<kRows, kBfloat16>(scaled, keys, ahead, to);
        }
        transpose_group(keys.first, keys.stride, some, size, columns);
        Tile<kRows, kTileVectors> tile{};
        tile.add_product(scaled, size, 1, size, [&](int64_t d, int v) { return columns + d * kGroup + v * kLanes; });
        tile.each([&](int r, int v, Floats& value) { store(to + r * pitch(a) + v * kLanes, value); });
      });
    }

    for (int64_t r = 0; r < count; ++r, scores += pitch(a)) {
      cap_scores(a, scores, end - begin);
      if (spans[r].needs_tensor) add_terms(a.mask.tensor.at(0, heads[r], queries[r]) + begin, end - begin, scores);
      const int64_t padded_end = begin + round_up(end - begin, kGroup);
      for (int64_t k = begin; k < lesser<int64_t>(spans[r].first, end); ++k) scores[k - begin] = -kInfinity;
      for (int64_t k = greater<int64_t>(spans[r].end, begin); k < padded_end; ++k) scores[k - begin] = -kInfinity;
    }
  }

  static constexpr int64_t kStep = 64;  // keys whose values stay in L1 while their columns are summed

  // sums[r][left...] += weights[r] · values, for kVectors vectors of columns that end by `right`.
  template <int kRows, int kVectors, int kType, bool kWhole>
  void add_values(const float* weights, const RowRun& values, int64_t left, int64_t right, float* sums,
                  int64_t sums_pitch) const {
    Tile<kRows, kVectors> tile;
    tile.each([&](int r, int v, Floats& value) { value = load(sums + r * sums_pitch + left + v * kLanes); });
    const char* row = values.first.bytes();
    const int64_t stride = values.stride * size_of(kType), keys = values.count;
    for (int64_t k = 0; k < keys; ++k, row += stride) {
      __builtin_prefetch(row + kStep * stride + left * size_of(kType), 0, 2);
      if constexpr (kVectors * kLanes * size_of(kType) > 64) {
        __builtin_prefetch(row + kStep * stride + left * size_of(kType) + 64, 0, 2);
      }
      Floats factors[kRows];
      TA_UNROLL for (int r = 0; r < kRows; ++r) factors[r] = splat(weights[r * kStep + k]);
      TA_UNROLL for (int v = 0; v < kVectors; ++v) {
        const int64_t at = left + v * kLanes;
        const Floats value = kWhole ? load_as<kType>(row, at) : load_as<kType>(row, at, right);
        TA_UNROLL for (int r = 0; r < kRows; ++r) tile.values[r][v] = fma(factors[r], value, tile.values[r][v]);
      }
    }
    tile.each([&](int r, int v, Floats& value) { store(sums + r * sums_pitch + left + v * kLanes, value); });
  }

  // Writes the output's columns [left, right).
  template <int kRows>
  void mix(const float* scores, int64_t left, int64_t right, void* memory) const {
    constexpr int kVectors = kLanes == 16 || kRows <= 3 ? 4 : 2;
    const int64_t keys = reach.end - reach.first, row_pitch = pitch(a), sums_pitch = round_up(a.value_size, 64);
    float* weights = static_cast<float*>(memory);
    float* sums = weights + kRows * kStep;
    memset(sums, 0, kRows * sums_pitch * sizeof(float));
    Floats peaks[kRows];
    float totals[kRows] = {};
    TA_UNROLL for (int r = 0; r < kRows; ++r) peaks[r] = splat(-__FLT_MAX__);
    for (int64_t k = 0; k < keys; k += kLanes) {
      TA_UNROLL for (int r = 0; r < kRows; ++r) peaks[r] = max(peaks[r], load(scores + r * row_pitch + k));
    }
    TA_UNROLL for (int r = 0; r < kRows; ++r) peaks[r] = nearest(max_across(peaks[r]));

    const HeadRows value_rows = values_of(a, key_head);
    for (int64_t start = 0; start < keys; start += kStep) {
      const int64_t some = lesser(kStep, keys - start);
      for (int r = 0; r < kRows; ++r) {
        for (int64_t k = 0; k < some; k += kLanes) {
          store(weights + r * kStep + k, power_of_two(load(scores + r * row_pitch + start + k), peaks[r]));
        }
      }
      for (int64_t k = 0; k < some; ++k) {
        TA_UNROLL for (int r = 0; r < kRows; ++r) totals[r] += weights[r * kStep + k];
      }
      for (int64_t done = 0; done < some;) {
        const RowRun values = value_rows.run(reach.first + start + done, some - done);
        with_type(values.first.type, [&](auto type) {
          int64_t at = left;
          for (; at + kVectors * kLanes <= right; at += kVectors * kLanes) {
            add_values<kRows, kVectors, type.value, true>(weights + done, values, at, right, sums, sums_pitch);
          }
          for (; at < right; at += kLanes) {
            add_values<kRows, 1, type.value, false>(weights + done, values, at, right, sums, sums_pitch);
          }
        });
        done += values.count;
      }
    }
    for (int r = 0; r < kRows; ++r, sums += sums_pitch) {
      const float inverse = 1 / (totals[r] == 0 ? 1 : totals[r]);
      for (int64_t at = left; at < right; at += kLanes) store(sums + at, load(sums + at) * inverse);
      narrow(sums + left, a.out.at(0, heads[r], queries[r]) + left, right - left);
      if (left || !a.weights.values.data) continue;
      void* to = (a.weights.at(0, heads[r], queries[r]) + reach.first).data;
      each_vector(keys, [&](int64_t at, int64_t end) TA_LAMBDA {
        store_as<kFloat32>(to, at, end, power_of_two(load(scores + r * row_pitch + at), peaks[r]) * inverse);
      });
    }
  }

  void mix(const float* scores, int64_t left, int64_t right, void* memory) const {
    with_count<kTileRows>(count, [&](auto height) { mix<height.value>(scores, left, right, memory); });
  }

  // `memory` has whole_bytes.
  void run_whole(float scale, void* memory) const {
    float *scores = static_cast<float*>(memory), *rest = scores + kTileRows * pitch(a);
    score(0, 1, scale, scores, rest);
    mix(scores, 0, a.value_size, rest);
  }
};

// Threads take whole bundles while there is one for each, and then all share each of the rest.
// Scores split by keys and sums by columns, which leaves the order of each sum as it is.
inline Status attend_in_split_bundles(const OneAttention& a, float scale) {
  constexpr int64_t kSlice = 4 * kLanes;
  const int64_t threads = ta::thread_count(), bundles = Bundle::count_of(a) % threads,
                whole = Bundle::count_of(a) - bundles;
  const int64_t floats = kTileRows * Bundle::pitch(a);
  float* scores = static_cast<float*>(ta::scratch(ta::Scratch::kScores, bundles * floats * sizeof(float)));
  if (!scores) return ta::kOutOfMemory;
  TA_TRY(parallel(whole + bundles * threads, Bundle::whole_bytes(a), [&](int64_t index, void* memory) {
    if (index < whole) return Bundle(a, index).run_whole(scale, memory);
    const int64_t bundle = (index - whole) / threads;
    Bundle(a, whole + bundle).score((index - whole) % threads, threads, scale, scores + bundle * floats, memory);
  }));
  const int64_t width = round_up(ceil_div(a.value_size, threads), kSlice), slices = ceil_div(a.value_size, width);
  return parallel(bundles * slices, Bundle::scratch_bytes(a), [&](int64_t index, void* memory) {
    const int64_t bundle = index / slices, left = index % slices * width;
    Bundle(a, whole + bundle).mix(scores + bundle * floats, left, lesser(left + width, a.value_size), memory);
  });
}

}  // namespace
