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
};

// Query i sees the keys up to i + diagonal, as far as the tensor, if there is one, allows.
// The tensor holds bytes that are true where a key is seen, or floats to add to the scores.
struct Mask {
  int64_t diagonal;
  Strided tensor;
};

// The keys that one query sees. Most masks come down to this, and then the tensor is read once for all heads.
struct Span {
  int32_t first, end;
  bool needs_tensor;
};

// The end of the run of values that equal the one at `at`.
inline int64_t end_of_run(Values row, int64_t at, int64_t end) {
  const int64_t size = size_of(row.type), last = (end - 1) * size;
  const char* bytes = row.bytes();
  for (at *= size; at + 64 <= last && !memcmp(bytes + at, bytes + at + size, 64);) at += 64;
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
      store_as<kFloat32>(scores, at, end, with_term(load_as<kFloat32>(scores, at, end), load_as<kFloat32>(terms, at, end)));
    });
  }
}

// One sequence's first keys and values, which lie in a paged cache of [rows][key_heads][size].
struct Past {
  void *keys, *values;
  const int64_t* places;  // the row of each
  int64_t count;
  int64_t window;  // unless it is 0, the most keys that a query sees
};

struct Attention {
  int64_t batch, heads, key_heads, queries, keys, key_size, value_size;
  Strided query, key, value, out;  // `out` may be `query`
  Mask mask;
  double soft_cap;   // unless it is 0, a score s becomes soft_cap · tanh(s / soft_cap) before the mask applies
  const Past* past;  // unless it is null, `key` and `value` hold only the rows after these
};

// The span of every query of a call.
class Spans {
 public:
  explicit Spans(const Attention& a)
      : mask_(a.mask),
        batch_(a.mask.tensor.batch ? a.batch : 1),
        heads_(a.mask.tensor.head ? a.heads : 1),
        queries_(a.queries),
        keys_(a.keys),
        window_(a.past ? a.past->window : 0) {}

  Status find() {
    if (!mask_.tensor.values.data) return ta::kOk;
    const int64_t count = batch_ * heads_ * queries_, step = ceil_div(1 << 16, keys_);
    found_ = static_cast<Span*>(ta::scratch(ta::Scratch::kMask, count * sizeof(Span)));
    if (!found_) return ta::kOutOfMemory;
    return parallel(ceil_div(count, step), 0, [&](int64_t index, void*) {
      for (int64_t i = index * step; i < lesser((index + 1) * step, count); ++i) {
        const int64_t head = i / queries_, query = i % queries_;
        found_[i] = find_span(mask_.tensor.at(head / heads_, head % heads_, query), band_of(query));
      }
    });
  }

  Span of(int64_t b, int64_t h, int64_t query) const {
    if (!found_) return band_of(query);
    return found_[((batch_ > 1 ? b : 0) * heads_ + (heads_ > 1 ? h : 0)) * queries_ + query];
  }

 private:
  Span band_of(int64_t query) const {
    const int64_t end = greater<int64_t>(lesser(query + mask_.diagonal + 1, keys_), 0);
    return {static_cast<int32_t>(window_ ? greater<int64_t>(end - window_, 0) : 0), static_cast<int32_t>(end), false};
  }

  const Mask& mask_;
  int64_t batch_, heads_, queries_, keys_, window_;
  Span* found_ = nullptr;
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
