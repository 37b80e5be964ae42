// Which keys a query may see, and what is added to their scores.
#pragma once
#include "kernels/linear/activation.h"

namespace {

constexpr float kLog2E = 1.44269504f;  // scores are kept in octaves

// A (batch, heads, rows, columns) tensor whose last dimension is dense. Strides count elements.
struct Strided {
  Values values;
  int64_t batch, head, row;

  Values at(int64_t b, int64_t h, int64_t r) const { return values + (b * batch + h * head + r * row); }

  // One sequence, from a row on. Null stays null.
  Strided from(int64_t b, int64_t r) const { return values.data ? Strided{at(b, 0, r), 0, head, row} : *this; }
};

// Query i sees the keys up to i + diagonal, as far as the tensor, if there is one, allows.
// The tensor holds bytes that are true where a key is seen, or floats to add to the scores.
struct Mask {
  int64_t diagonal;
  Strided tensor;
};

// The keys that one query sees. Most masks come down to this.
struct Span {
  int32_t first, end;
  bool needs_tensor;
};

// The end of the run of values that equal the one at `at`.
inline int64_t end_of_run(Values row, int64_t at, int64_t end) {
  const int64_t size = size_of(row.type), last = (end - 1) * size;
  const char* bytes = row.bytes();
  for (at *= size; at + 64 <= last && !memcmp(bytes + at, bytes + at + size, 64);) at += 64;
  while (at + 8 <= last && load<uint64_t>(bytes + at) == load<uint64_t>(bytes + at + size)) at += 8;
  while (at < last && bytes[at] == bytes[at + size]) ++at;
  return at / size + 1;
}

// `count` of a mask's values, as terms in natural units.
inline void read_terms(Values row, int64_t count, float* terms) {
  if (row.type != kByte) return widen(row, terms, count);
  for (int64_t k = 0; k < count; ++k) terms[k] = row.bytes()[k] ? 0 : -kInfinity;
}

// transformers also hides a key with its type's lowest value. That is -inf but for a query that sees no key at all.
inline Span find_span(Values row, Span band) {
  const float lowest = row.type == kFloat16 ? -65504.0f : -3e38f;
  Span clear{band.first, band.first, false};
  bool finite = false;
  for (int64_t at = band.first, end; at < band.end; at = end) {
    end = end_of_run(row, at, band.end);
    float term;
    read_terms(row + at, 1, &term);
    if (term == 0 && clear.first == clear.end) {
      clear.first = at, clear.end = end;
    } else if (term <= lowest) {
      finite = finite || term != -kInfinity;
    } else {
      return {band.first, band.end, true};
    }
  }
  return finite && clear.first == clear.end ? Span{band.first, band.end, true} : clear;
}

// Scores plus a mask's terms. A term of -inf hides its key whatever the score, and no other term overflows.
TA_INLINE Floats with_term(Floats scores, Floats terms) {
  return terms == -kInfinity ? terms : scores + max(splat(-__FLT_MAX__), terms * kLog2E);
}

// Adds `count` of a mask's values to as many scores.
inline void add_terms(Values row, int64_t count, float* scores) {
  constexpr int64_t kStep = 96;
  for (int64_t start = 0; start < count; start += kStep, scores += kStep) {
    float terms[kStep];
    const int64_t some = lesser(kStep, count - start);
    read_terms(row + start, some, terms);
    each_vector(some, [&](int64_t at, int64_t end) TA_LAMBDA {
      store_as<kFloat32>(scores, at, end,
                         with_term(load_as<kFloat32>(scores, at, end), load_as<kFloat32>(terms, at, end)));
    });
  }
}

// One sequence's first keys and values, which lie elsewhere: in a paged cache, or in a sequence that has the same.
struct Past {
  Strided keys, values;
  const int64_t* places;  // the row of each, or null if they are in order
  int64_t count;
};

struct Attention {
  int64_t batch, heads, key_heads, queries, keys, key_size, value_size;
  Strided query, key, value, out;  // `out` may be `query`
  Mask mask;
  double soft_cap;  // unless it is 0, a score s becomes soft_cap · tanh(s / soft_cap) before the mask applies
};

// The attention of one sequence, whose arrays start at its own rows.
struct OneAttention : Attention {
  int64_t first_key = 0;
  int64_t window = INT64_MAX / 2;  // the most keys that a query sees, up to its diagonal
  int64_t origin = 0;              // as in Sequence
  Past past{};                     // `key` and `value` hold only the rows after these
  Strided weights{};               // unless it is null, float32 zeros that take the softmax

  explicit OneAttention(const Attention& all) : Attention(all) {}

  Span span_of(int64_t h, int64_t query) const {
    const int64_t reach = query + mask.diagonal + 1, end = greater<int64_t>(lesser(reach, keys), 0);
    const Span band{static_cast<int32_t>(lesser(greater(reach - window, first_key), end)), static_cast<int32_t>(end),
                    false};
    return mask.tensor.values.data ? find_span(mask.tensor.at(0, h, query), band) : band;
  }
};

// The keys that any of some queries see.
struct Reach {
  int64_t first = INT32_MAX, end = 0;

  void include(int64_t other_first, int64_t other_end) {
    if (other_first < other_end) first = lesser(first, other_first), end = greater(end, other_end);
  }
};

// Applies a soft cap to scores that are in octaves.
inline void cap_scores(const Attention& a, float* scores, int64_t count) {
  if (!a.soft_cap) return;
  const float cap = a.soft_cap * kLog2E, slope = 2 / a.soft_cap;
  in_chains(scores, scores, count, [=](const float* from, float* to) TA_LAMBDA {
    const auto x = [=](int i) TA_LAMBDA { return load(from + i * kLanes); };
    Chains y;
    each_chain(y, [=](int i) TA_LAMBDA { return at_most(max(x(i) * slope, splat(-100)), 100); });
    exponentiate(y);
    // The last term keeps NaN.
    each_chain(y, [&](int i) TA_LAMBDA { return cap * (y[i] - 1) / (y[i] + 1) + x(i) * 0; });
    TA_UNROLL for (int i = 0; i < kChains; ++i) store(to + i * kLanes, y[i]);
  });
}

}  // namespace
