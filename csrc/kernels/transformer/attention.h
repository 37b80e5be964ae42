// Exact attention, computed in float32.
//
// Scores count octaves, and the softmax subtracts a whole number of them. Rescaling is then exact, and each sum runs
// over the keys in order. So a query's result has the same bits in both kernels, beside any other queries, and under
// any padding.
#pragma once
#include "kernels/transformer/attention_groups.h"
#include "kernels/transformer/attention_rows.h"

namespace {

inline bool goes_in_groups(const OneAttention& a) { return a.queries > kGroup / 2 && !a.weights.values.data; }

// One sequence's tasks. In groups, a task has `span` queries.
struct AttentionJob {
  OneAttention a;
  float scale;
  int64_t span;

  int64_t tasks() const { return goes_in_groups(a) ? a.heads * ceil_div(a.queries, span) : Bundle::count_of(a); }
  size_t scratch_bytes() const { return goes_in_groups(a) ? HeadTask::bytes(a, span) : Bundle::whole_bytes(a); }

  void run(int64_t index, void* memory) const {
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
  // Too few tasks to share out evenly, so all threads share each long sequence.
  for (int64_t i = 0; i < count; ++i) {
    const AttentionJob alone = job(i);
    const bool splits = !goes_in_groups(alone.a) && alone.tasks() % threads && alone.a.keys >= kFewestSplitKeys;
    TA_TRY(splits ? attend_in_split_bundles(alone.a, alone.scale) : run_job(alone));
  }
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
