// Attention. On keys and values of a floating type it is exact, and computed in float32.
//
// Scores count octaves, and the softmax subtracts a whole number of them. Rescaling is then exact, and each sum runs
// over the keys in order. So a query's result has the same bits in both kernels, beside any other queries, and under
// any padding.
#pragma once
#include "kernels/transformer/attention_groups.h"
#include "kernels/transformer/attention_rounded.h"
#include "kernels/transformer/attention_rows.h"

namespace {

inline bool goes_in_groups(const OneAttention& a) { return a.queries > kGroup / 2 && !a.weights.values.data; }

// One sequence's tasks. In groups a task has `span` queries, and on rounded keys as many rows.
struct AttentionJob {
  OneAttention a;
  float scale;
  int64_t span;

  bool is_rounded() const { return a.key.values.type == kByte; }

  int64_t tasks() const {
    if (is_rounded()) return a.key_heads * ceil_div(RoundedRows::all_rows(a), span);
    return goes_in_groups(a) ? a.heads * ceil_div(a.queries, span) : Bundle::count_of(a);
  }

  size_t scratch_bytes() const {
    if (is_rounded()) return RoundedRows::bytes(a, lesser(RoundedRows::all_rows(a), span));
    return goes_in_groups(a) ? HeadTask::bytes(a, span) : Bundle::whole_bytes(a);
  }

  // With too few tasks to share out evenly, all threads share a long sequence.
  Status run_alone(int64_t threads) const {
    if (tasks() % threads == 0) return run_job(*this);
    if (!is_rounded())
      return goes_in_groups(a) || a.keys < kFewestSplitKeys ? run_job(*this) : attend_in_split_bundles(a, scale);
    const bool splits = tasks() == a.key_heads && RoundedRows::end_segment(a) - RoundedRows::first_segment(a) > 1;
    return splits ? attend_in_segments(a, scale) : run_job(*this);
  }

  void run(int64_t index, void* memory) const {
    if (is_rounded()) {
      const int64_t rows = RoundedRows::all_rows(a), top = (ceil_div(rows, span) - 1 - index / a.key_heads) * span;
      return RoundedRows(a, index % a.key_heads, top, lesser(span, rows - top), memory).run_whole(scale);
    }
    if (!goes_in_groups(a)) return Bundle(a, index).run_whole(scale, memory);
    // Later queries see more keys, so they go first and the last tasks are short.
    const int64_t blocks = ceil_div(a.queries, span), top = (blocks - 1 - index % blocks) * span;
    HeadTask{a, index / blocks}.run(top, lesser(top + span, a.queries), scale, memory);
  }
};

// sequence(i) gives the attention of each of `count` sequences.
template <class Sequences> Status attend(int64_t count, float scale, const Sequences& sequence) {
  const int64_t threads = ta::thread_count();
  int64_t span = kMostQueries;
  const auto job = [&](int64_t i) { return AttentionJob{sequence(i), scale * kLog2E, span}; };
  const auto tasks = [&] {
    int64_t total = 0;
    for (int64_t i = 0; i < count; ++i) total += job(i).tasks();
    return total;
  };
  while (span > kFewestQueries && tasks() < 8 * threads) span /= 2;
  if (const int64_t all = tasks(); all % threads == 0 || all >= 4 * threads) return run_jobs(count, job);
  for (int64_t i = 0; i < count; ++i) TA_TRY(job(i).run_alone(threads));
  return ta::kOk;
}

}  // namespace

TA_KERNEL(attention)(const Attention* all, float scale) {
  return attend(all->batch, scale, [&](int64_t b) {
    OneAttention a(*all);
    Strided* const arrays[] = {&a.query, &a.key, &a.value, &a.out, &a.mask.tensor};
    for (Strided* each : arrays) *each = each->from(b, 0);
    return a;
  });
}
