// Causal attention for requests whose tokens are packed into one sequence, and whose earlier keys and values lie in a
// paged cache. Each request is an attention of its own, so it has the bits that it would have alone.
#pragma once
#include "kernels/transformer/attention.h"

namespace {

struct Requests {
  int64_t count;
  const int64_t *token_starts, *key_starts;  // [count + 1]; a request's keys are its earlier ones, then its tokens'
  const int64_t* read_places;                // the cache's row for each key; only the earlier ones are read
  const int64_t* write_places;               // the cache's row for each token
  int64_t window;                            // unless it is 0, the most keys that a token sees
};

// One layer's part of the cache. Both arrays are [rows][key_heads][size].
struct Pages {
  const Requests* requests;
  void *keys, *values;
};

class RequestAttention {
 public:
  // `packed` is one sequence, with the keys and values of its own tokens alone.
  RequestAttention(const Attention& packed, const Pages& pages, int64_t index) : a_(packed) {
    const Requests& all = *pages.requests;
    const int64_t top = all.token_starts[index];
    a_.queries = all.token_starts[index + 1] - top, a_.keys = all.key_starts[index + 1] - all.key_starts[index];
    past_ = {pages.keys, pages.values, all.read_places + all.key_starts[index], a_.keys - a_.queries, all.window};
    a_.past = &past_, a_.mask = {past_.count, {}};
    Strided* const arrays[] = {&a_.query, &a_.key, &a_.value, &a_.out};
    for (Strided* each : arrays) each->values = each->at(0, 0, top);
  }
  RequestAttention(const RequestAttention&) = delete;

  int64_t tasks() const {
    return goes_in_groups(a_) ? a_.heads * ceil_div(a_.queries, kFewestQueries) : a_.key_heads * Bundle::for_each_key_head(a_);
  }

  size_t task_bytes() const { return goes_in_groups(a_) ? HeadTask::bytes(a_, kFewestQueries) : Bundle::whole_bytes(a_); }

  void run_task(int64_t index, float scale, void* memory) const {
    const Spans spans(a_);
    if (!goes_in_groups(a_)) return Bundle(a_, spans, index).run_whole(scale * kLog2E, memory);
    const int64_t top = index / a_.heads * kFewestQueries;
    HeadTask{a_, spans, 0, index % a_.heads}.run(top, lesser(top + kFewestQueries, a_.queries), scale * kLog2E, memory);
  }

  Status run_alone(float scale) const { return a_.queries ? attend(a_, scale) : ta::kOk; }

 private:
  Attention a_;
  Past past_;
};

inline Status attend_requests(const Attention& packed, const Pages& pages, float scale) {
  const int64_t count = pages.requests->count;
  int64_t* ends = static_cast<int64_t*>(ta::scratch(ta::Scratch::kMask, count * sizeof(int64_t)));
  if (!ends) return ta::kOutOfMemory;
  int64_t tasks = 0;
  size_t bytes = 0;
  for (int64_t i = 0; i < count; ++i) {
    const RequestAttention request(packed, pages, i);
    ends[i] = tasks += request.tasks(), bytes = greater(bytes, request.task_bytes());
  }
  if (count == 1 || tasks < ta::thread_count()) {  // alone, a request's keys can be split among the threads
    for (int64_t i = 0; i < count; ++i) TA_TRY(RequestAttention(packed, pages, i).run_alone(scale));
    return ta::kOk;
  }
  return parallel(tasks, bytes, [&](int64_t turn, void* memory) {
    // Prompts come last in a batch, and their tasks are the longest.
    const int64_t task = tasks - 1 - turn;
    int64_t i = 0;
    while (ends[i] <= task) ++i;
    RequestAttention(packed, pages, i).run_task(task - (i ? ends[i - 1] : 0), scale, memory);
  });
}

// Attends, and only then stores the tokens' keys and values: in a sliding window they take the rows of ones just read.
inline Status attend_paged(const Attention& packed, const Pages& pages, float scale) {
  TA_TRY(attend_requests(packed, pages, scale));
  // Tokens that fall outside a window all write one row, so a head is one task.
  return parallel(2 * packed.key_heads, 0, [&](int64_t index, void*) {
    const Strided& from = index % 2 ? packed.value : packed.key;
    const int64_t head = index / 2, bytes = packed.key_size * size_of(from.values.type);
    char* to = static_cast<char*>(index % 2 ? pages.values : pages.keys) + head * bytes;
    for (int64_t token = 0; token < packed.queries; ++token) {
      memcpy(to + pages.requests->write_places[token] * packed.key_heads * bytes, from.at(0, head, token).data, bytes);
    }
  });
}

}  // namespace
