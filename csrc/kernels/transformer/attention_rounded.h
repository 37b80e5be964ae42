// Attention on rounded keys and values, with both products in integers. ops/transformer/rounded.py is the reference.
//
// A query is rounded as a key is. Its weights, each times its value's scale, are rounded to 7 bits with one scale for each
// run of keys. Blocks and segments of keys lie at fixed distances from the sequence's first token, and segments are summed
// apart and then merged in order. So a query has the same bits in a prefill and in decoding, on any number of threads.
#pragma once
#include "kernels/transformer/attention_staged.h"

namespace {

constexpr int64_t kSegmentKeys = 8 * kStagedKeys;
constexpr int kRoundedRows = 4;             // of a tile
constexpr float kWeightGroupSum = 250;      // rounding adds at most 8, and 258 * 127 < 2^15
constexpr float kNegligibleOctaves = -40, kSmallestStep = 1e-25f;  // their product is a normal number

// 2^x to one part in ten thousand, and zero for a negligible one. NaN stays NaN.
TA_INLINE Floats rough_power_of_two(Floats x) {
  constexpr float kRounder = 3 << 22;  // adding it leaves a whole number in the lowest bits
  const Floats shifted = x + kRounder, fraction = x - (shifted - kRounder);
  Floats series = fma(fraction, splat(0.05517166f), splat(0.24261113f));
  series = fma(fraction, fma(fraction, series, splat(0.69326099f)), splat(0.99992807f));
  return (Floats)(((Bits)series + ((Bits)shifted << 23)) & ~(Bits)(x < splat(kNegligibleOctaves)));
}

// For a whole number that is not positive.
inline float exact_power_of_two(float octaves) {
  const uint32_t bits = octaves >= kNegligibleOctaves ? (127 + static_cast<int32_t>(octaves)) << 23 : 0;
  return load<float>(&bits);
}

// One query's softmax over some keys. Its `padded` sums of weighted values follow it in memory.
struct alignas(64) Partial {
  Floats weight;  // across its lanes, the sum of 2^(score - peak)
  float peak;     // a whole number

  static int64_t bytes(int64_t padded) { return sizeof(Partial) + padded * sizeof(float); }
  float* sums() { return reinterpret_cast<float*>(this + 1); }
  void clear(int64_t padded) { weight = Floats{}, peak = -__FLT_MAX__, memset(sums(), 0, padded * sizeof(float)); }

  // Returns what weights under another peak count for here, once this one's is at least as high.
  TA_INLINE float admit(float other, int64_t padded) {
    if (__builtin_expect(other > peak, 0)) {
      const float shrink = exact_power_of_two(peak - other);
      for (float* at = sums(); at < sums() + padded; at += kLanes) store(at, load(at) * shrink);
      weight *= shrink, peak = other;
    }
    return exact_power_of_two(other - peak);
  }

  void merge(Partial& later, int64_t padded) {
    const Floats factor = splat(admit(later.peak, padded));
    weight = fma(later.weight, factor, weight);
    for (int64_t at = 0; at < padded; at += kLanes)
      store(sums() + at, fma(load(later.sums() + at), factor, load(sums() + at)));
  }
};

// Some rows of one head of keys. A row is one query of one of the heads that share it, and queries go slowest.
class RoundedRows {
 public:
  static int64_t all_rows(const Attention& a) { return a.heads / a.key_heads * a.queries; }

  static size_t bytes(const Attention& a, int64_t rows) {
    const int64_t padded = padded_size(a.key_size);
    return Staged::bytes(a.key_size) +
           round_up(store_head_bytes(a.key_size) + kRoundedRows * kStagedKeys * sizeof(float), 64) +
           rows * 2 * Partial::bytes(padded) +
           round_up(rows, kRoundedRows) * (sizeof(Row) + padded / kRun * sizeof(QueryRun));
  }

  // The segments that a sequence's queries may see are those from this one to the one before `end_segment`.
  static int64_t first_segment(const OneAttention& a) {
    return greater<int64_t>(lesser(greater(a.mask.diagonal + 1 - a.window, a.first_key), a.keys) - a.origin, 0) /
           kSegmentKeys;
  }
  static int64_t end_segment(const OneAttention& a) { return ceil_div(a.keys - a.origin, kSegmentKeys); }

  RoundedRows(const OneAttention& a, int64_t key_head, int64_t top, int64_t count, void* memory)
      : a_(a), key_head_(key_head), top_(top), count_(count), staged_(a.key_size, memory), padded_(staged_.padded) {
    char* next = static_cast<char*>(memory) + Staged::bytes(a.key_size);
    scores_ = reinterpret_cast<Ints(*)[kStagedVectors]>(next), spare_ = reinterpret_cast<float*>(scores_ + kRoundedRows);
    partials_ = next + round_up(store_head_bytes(a.key_size) + kRoundedRows * sizeof *scores_, 64);
    rows_ = reinterpret_cast<Row*>(partials_ + count * 2 * Partial::bytes(padded_));
    queries_ = reinterpret_cast<QueryRun*>(rows_ + count);
  }

  void run_whole(float scale) {
    round_queries(scale);
    char* totals = partials_ + count_ * Partial::bytes(padded_);
    for (int64_t r = 0; r < count_; ++r) partial(totals, r).clear(padded_);
    for (int64_t segment = greater<int64_t>(reach_.first - a_.origin, 0) / kSegmentKeys; start_of(segment) < reach_.end;
         ++segment) {
      sum_segment(segment, partials_);
      for (int64_t r = 0; r < count_; ++r) partial(totals, r).merge(partial(partials_, r), padded_);
    }
    for (int64_t r = 0; r < count_; ++r) finish(r, partial(totals, r));
  }

  // The same in parts is `round_queries`, then `sum_segment` for each, and this. `partials` is [segments][count].
  void merge_segments(char* partials, int64_t segments) {
    for (int64_t r = 0; r < count_; ++r) {
      Partial& total = partial(partials_, 0);
      total.clear(padded_);
      for (int64_t segment = 0; segment < segments; ++segment) total.merge(partial(partials, segment * count_ + r), padded_);
      finish(r, total);
    }
  }

  void round_queries(float scale) {
    int8_t* codes = reinterpret_cast<int8_t*>(spare_ + padded_);
    for (int64_t r = 0; r < count_; ++r) {
      const int64_t head = head_of(r), query = query_of(r);
      rows_[r] = {a_.span_of(head, query),
                  scale * round_head(kQuery, a_.query.at(0, head, query), a_.key_size, spare_, codes)};
      reach_.include(rows_[r].span.first, rows_[r].span.end);
      for (int64_t run = 0; run < padded_ / kRun; ++run) {
        QueryRun& to = *query_run(r, run);
        memcpy(to.codes, codes + run * kRun, kRun);
        uint32_t groups = 0;
        TA_UNROLL for (int at = 0; at < kRun; at += 4) groups +=
            group_sums(load<uint32_t>(to.codes + at) ^ kCodeOffset * 0x01010101u);
        to.start = cancelling(groups, kCodeOffset);
      }
    }
  }

  void sum_segment(int64_t segment, char* partials) const {
    for (int64_t r = 0; r < count_; ++r) partial(partials, r).clear(padded_);
    const HeadRows keys = keys_of(a_, key_head_), values = values_of(a_, key_head_);
    for (int64_t block = start_of(segment); block < lesser(start_of(segment + 1), reach_.end); block += kStagedKeys) {
      if (block + kStagedKeys <= reach_.first) continue;
      BlockAhead ahead{{keys, block + kStagedKeys, reach_}, {values, block + kStagedKeys, reach_}};
      staged_.take(keys, values, block, reach_, ahead);
      for (int64_t top = 0; top < count_; top += kRoundedRows) {
        with_count<kRoundedRows>(count_ - top, [&](auto height) { add_block<height.value>(top, block, partials, ahead); });
      }
    }
  }

 private:
  struct Row {
    Span span;
    float scale;  // from the product of codes and a key's scale, to octaves
  };

  // One run of a query, and the sum to start from, which cancels the keys' offset.
  struct QueryRun {
    int8_t codes[kRun];
    uint32_t start;
  };

  int64_t head_of(int64_t r) const { return key_head_ * (a_.heads / a_.key_heads) + (top_ + r) % (a_.heads / a_.key_heads); }
  int64_t query_of(int64_t r) const { return (top_ + r) / (a_.heads / a_.key_heads); }
  int64_t start_of(int64_t segment) const { return a_.origin + segment * kSegmentKeys; }
  Partial& partial(char* all, int64_t r) const { return *reinterpret_cast<Partial*>(all + r * Partial::bytes(padded_)); }

  // [tiles][runs][kRoundedRows]
  QueryRun* query_run(int64_t r, int64_t run) const {
    return queries_ + (r / kRoundedRows * (padded_ / kRun) + run) * kRoundedRows + r % kRoundedRows;
  }

  template <int kRows>
  __attribute__((noinline)) void add_block(int64_t top, int64_t block, char* partials, BlockAhead& ahead) const {
    bool sees = false;
    TA_UNROLL for (int r = 0; r < kRows; ++r) sees |=
        rows_[top + r].span.first < block + kStagedKeys && rows_[top + r].span.end > block;
    if (!sees) return;
    const int64_t runs = padded_ / kRun, padded = padded_;
    Ints(*const scores)[kStagedVectors] = scores_;
    const QueryRun* queries = query_run(top, 0);
    const Ints* vectors = staged_.keys;
    for (int left = 0; left < kStagedVectors; left += kTileVectors) {
      for (int64_t run = 0; run < runs; ++run, vectors += kRunSteps * kTileVectors) {
        const QueryRun* own = queries + run * kRoundedRows;
        Ints sums[kRows][kTileVectors];
        each_of(sums, [&](int r, int, Ints& sum) TA_LAMBDA { sum = splat_word(&own[r].start); });
        if (!top) ahead.fetch<3>();
        add_run<true>(sums, own->codes, sizeof(QueryRun), vectors);
        if (run) each_of(sums, [&](int r, int v, Ints& sum) TA_LAMBDA { scores[r][left + v] += run_total(sum); });
        else each_of(sums, [&](int r, int v, Ints& sum) TA_LAMBDA { scores[r][left + v] = run_total(sum); });
      }
    }

    alignas(64) int8_t weights[kRows][kStagedKeys];
    float factors[kRows][kStagedRuns], *totals[kRows];
    round_weights<kRows>(top, block, partials, weights, factors);
    TA_UNROLL for (int r = 0; r < kRows; ++r) totals[r] = partial(partials, top + r).sums();

    vectors = staged_.values;
    for (int64_t left = 0; left < padded; left += kGroup) {
      for (int run = 0; run < kStagedRuns; ++run, vectors += kRunSteps * kTileVectors) {
        Ints sums[kRows][kTileVectors] = {};
        if (!top) ahead.fetch<3>();
        add_run<false>(sums, weights[0] + run * kRun, kStagedKeys, vectors);
        each_of(sums, [&](int r, int v, Ints& sum) TA_LAMBDA {
          float* total = totals[r] + left + v * kLanes;
          store(total, fma(to_float(run_total(sum)), splat(factors[r][run]), load(total)));
        });
      }
    }
  }

  template <int kRows, class Body> static TA_INLINE void each_of(Ints (&tile)[kRows][kTileVectors], const Body& body) {
    TA_UNROLL for (int r = 0; r < kRows; ++r) {
      TA_UNROLL for (int v = 0; v < kTileVectors; ++v) body(r, v, tile[r][v]);
    }
  }

  // Turns a row's products into masked scores where they lie, and returns the peak of each lane.
  TA_INLINE Floats to_octaves(int64_t r, int64_t block, Ints* products) const {
    const Row row = rows_[r];
    const float* key_scales = staged_.key_scales;
    Floats scores[kStagedVectors];
    TA_UNROLL for (int v = 0; v < kStagedVectors; ++v) scores[v] =
        to_float(products[v]) * load(key_scales + v * kLanes) * row.scale;
    Floats* stored = reinterpret_cast<Floats*>(products);
    TA_UNROLL for (int v = 0; v < kStagedVectors; ++v) stored[v] = scores[v];
    if (row.span.first > block || row.span.end < block + kStagedKeys || row.span.needs_tensor || a_.soft_cap) {
      mask_scores(r, block, reinterpret_cast<float*>(stored));
      TA_UNROLL for (int v = 0; v < kStagedVectors; ++v) scores[v] = stored[v];
    }
    TA_UNROLL for (int half = kStagedVectors / 2; half; half /= 2) {
      TA_UNROLL for (int v = 0; v < half; ++v) scores[v] = max(scores[v], scores[v + half]);
    }
    return scores[0];
  }

  __attribute__((noinline)) void mask_scores(int64_t r, int64_t block, float* scores) const {
    const Span span = rows_[r].span;
    const int32_t first = greater<int64_t>(span.first - block, 0), end = lesser<int64_t>(span.end - block, kStagedKeys);
    cap_scores(a_, scores, kStagedKeys);
    if (span.needs_tensor && first < end) {
      add_terms(a_.mask.tensor.at(0, head_of(r), query_of(r)) + (block + first), end - first, scores + first);
    }
    for (int32_t at = 0; at < kStagedKeys; at += kLanes) {
      const Ints seen = (kLaneIndex + at >= first) & (kLaneIndex + at < end);
      store(scores + at, seen ? load(scores + at) : splat(-kInfinity));
    }
  }

  // Writes a tile's codes for this block, and for each run what its integer sums count for. It takes each step for all the
  // rows, so that their slow steps across the lanes overlap.
  template <int kRows>
  TA_INLINE void round_weights(int64_t top, int64_t block, char* partials, int8_t (*codes)[kStagedKeys],
                               float (*factors)[kStagedRuns]) const {
    constexpr int kRunVectors = kRun / kLanes;
    Floats(*const weights)[kStagedVectors] = reinterpret_cast<Floats(*)[kStagedVectors]>(scores_);
    const float* value_scales = staged_.value_scales;
    Floats peaks[kRows], totals[kRows], most[kRows][kStagedRuns], sums[kRows][kStagedRuns], inverses[kRows][kStagedRuns];
    for (int r = 0; r < kRows; ++r) peaks[r] = to_octaves(top + r, block, scores_[r]);
    // Finite, so that a hidden score minus the peak is -inf and not NaN.
    TA_UNROLL for (int r = 0; r < kRows; ++r) peaks[r] = nearest(max(max_across(peaks[r]), splat(-__FLT_MAX__)));
    for (int r = 0; r < kRows; ++r) {
      const Floats peak = peaks[r];
      Floats total{};
      TA_UNROLL for (int run = 0; run < kStagedRuns; ++run) {
        Floats highest, sum;
        TA_UNROLL for (int v = run * kRunVectors; v < (run + 1) * kRunVectors; ++v) {
          const Floats weight = rough_power_of_two(weights[r][v] - peak), scaled = weight * load(value_scales + v * kLanes);
          weights[r][v] = scaled, total = v ? total + weight : weight;
          highest = v % kRunVectors ? max(highest, scaled) : scaled, sum = v % kRunVectors ? sum + scaled : scaled;
        }
        most[r][run] = highest, sums[r][run] = sum, total = fma(sum, Floats{}, total);  // keeps the NaN of a value's scale
      }
      totals[r] = total;
    }
    TA_UNROLL for (int r = 0; r < kRows; ++r) {
      TA_UNROLL for (int run = 0; run < kStagedRuns; ++run) {
        const Floats groups = sum_across<4>(sums[r][run] + swap_lanes<1>(sums[r][run]));
        const Floats step = max_across(
            max(max(most[r][run] * (1 / kLargestCode), groups * (1 / kWeightGroupSum)), splat(kSmallestStep)));
        inverses[r][run] = 1 / step, factors[r][run] = step[0];
      }
    }
    for (int r = 0; r < kRows; ++r) {
      Partial& own = partial(partials, top + r);
      const float factor = own.admit(peaks[r][0], padded_);
      own.weight = fma(totals[r], splat(factor), own.weight);
      TA_UNROLL for (int run = 0; run < kStagedRuns; ++run) factors[r][run] *= factor;
      Ints rounded[kStagedVectors];
      TA_UNROLL for (int v = 0; v < kStagedVectors; ++v) {
        rounded[v] = round_to_int(fma(weights[r][v], inverses[r][v / kRunVectors], splat(-kCodeOffset)));
      }
      TA_UNROLL for (int v = 0; v < kStagedVectors; v += 4)
          store_codes(reinterpret_cast<uint8_t*>(codes[r]) + v * kLanes, rounded + v);
    }
  }

  void finish(int64_t r, Partial& total) const {
    const int64_t size = a_.value_size;
    for (int64_t at = 0; at < padded_; at += 4) memcpy(spare_ + at, total.sums() + staged_place(at), 4 * sizeof(float));
    const float weight = sum_across(total.weight)[0];
    // A query that sees nothing gives zeros, as in torch.
    const float scale = rotate_blocks(spare_, size) / (weight == 0 ? 1 : weight);
    for (int64_t at = 0; at < padded_; at += kLanes) store(spare_ + at, load(spare_ + at) * scale);
    narrow(spare_, a_.out.at(0, head_of(r), query_of(r)), size);
  }

  const OneAttention& a_;
  const int64_t key_head_, top_, count_;
  const Staged staged_;
  const int64_t padded_;
  Reach reach_;
  Ints (*scores_)[kStagedVectors];  // of one tile
  float* spare_;
  char* partials_;  // [count] for one segment, and [count] for all
  Row* rows_;
  QueryRun* queries_;
};

// All threads share a sequence that has few rows, by its segments.
inline Status attend_in_segments(const OneAttention& a, float scale) {
  const int64_t rows = RoundedRows::all_rows(a), first = RoundedRows::first_segment(a);
  const int64_t segments = RoundedRows::end_segment(a) - first, bytes = rows * Partial::bytes(padded_size(a.key_size));
  char* partials = static_cast<char*>(ta::scratch(ta::Scratch::kScores, a.key_heads * segments * bytes));
  if (!partials) return ta::kOutOfMemory;
  // A thread takes neighbouring segments, so that what it fetches ahead is its own.
  const int64_t all = a.key_heads * segments, threads = ta::thread_count();
  TA_TRY(parallel(threads, RoundedRows::bytes(a, rows), [&](int64_t part, void* memory) {
    for (int64_t at = part * all / threads, end = (part + 1) * all / threads; at < end;) {
      RoundedRows head(a, at / segments, 0, rows, memory);
      head.round_queries(scale);
      do head.sum_segment(first + at % segments, partials + at * bytes);
      while (++at < end && at % segments);
    }
  }));
  return parallel(a.key_heads, RoundedRows::bytes(a, rows), [&](int64_t head, void* memory) {
    RoundedRows(a, head, 0, rows, memory).merge_segments(partials + head * segments * bytes, segments);
  });
}

}  // namespace
