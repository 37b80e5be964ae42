// Attention under every kind of mask, against a softmax in double precision.
#pragma once
#include "typed.h"

struct Strided {
  const void* data;
  int64_t type, batch, head, row;
};

struct Attention {
  int64_t batch, heads, key_heads, queries, keys, key_size, value_size;
  Strided query, key, value, out;
  int64_t latest;
  Strided mask;
  double soft_cap;
};

enum Band { kEveryKey, kCausal };
enum MaskTensor { kNone, kBytes, kTerms, kPaddingBytes, kPaddingTerms, kLowestTerms, kMaskTensorCount };

// A mask as bytes and as terms. Padding hides whole runs and is one row for all queries; the other kinds are random,
// and hide every key from the first query.
struct MaskValues {
  bool padding;
  int64_t rows;
  Buffer<uint8_t> bytes;
  Buffer<float> terms;

  MaskValues(int kind, int64_t batch, int64_t queries, int64_t keys)
      : padding(kind >= kPaddingBytes),
        rows(padding ? 1 : queries),
        bytes(batch * rows * keys),
        terms(batch * rows * keys) {
    for (int64_t i = 0; i < batch * rows * keys; ++i) {
      const int64_t line = i / keys, key = i % keys;
      bytes[i] = kind == kNone || (padding ? line == 0 || key >= keys * 2 / 3 : line > 0 && below(3) > 0);
      const float hidden = kind == kLowestTerms ? -__FLT_MAX__ : -INFINITY;
      terms[i] = !bytes[i] ? hidden : kind == kTerms ? 3 * uniform() : 0;
    }
  }
};

// [batch][heads][rows][size], with NaN between the rows.
struct Heads {
  int64_t stride;
  Typed values;
  Strided strided;

  Heads(int64_t type, int64_t batch, int64_t heads, int64_t rows, int64_t size, int64_t gap)
      : stride(size + gap),
        values(type, batch * heads * rows * stride - gap),
        strided{values.data(), type, heads * rows * stride, rows * stride, stride} {
    for (int64_t at = size; at < values.count; at += stride) values.spoil(at, gap);
    for (int64_t i = 0; i < values.count; ++i) at_start_.push_back(values[i]);
  }

  double operator()(int64_t row, int64_t d) const { return at_start_[row * stride + d]; }

 private:
  std::vector<double> at_start_;
};

inline void check_attention(int64_t batch, int64_t heads, int64_t key_heads, int64_t queries, int64_t keys,
                            int64_t key_size, int64_t value_size, int band, int kind, int64_t type) {
  const Heads query(type, batch, heads, queries, key_size, 3), key(type, batch, key_heads, keys, key_size, keys % 2);
  const Heads value(type, batch, key_heads, keys, value_size, keys % 3), out(type, batch, heads, queries, value_size, 0);
  const MaskValues mask(kind, batch, queries, keys);
  const bool additive = kind == kTerms || kind >= kPaddingTerms;
  const void* tensor = kind == kNone ? nullptr : additive ? static_cast<void*>(mask.terms.data()) : mask.bytes.data();
  const int64_t latest = band == kEveryKey ? keys : keys - queries;
  const Strided hidden{tensor, additive ? kFloat32 : kByte, mask.rows * keys, 0, mask.padding ? 0 : keys};
  const Attention arguments{batch,         heads,       key_heads,     queries,     keys,     key_size, value_size,
                            query.strided, key.strided, value.strided, out.strided, latest, hidden,
                            keys % 3 ? 0 : 2.5};
  const float scale = 6 / std::sqrt(key_size);
  call("attention", &arguments, scale);

  for (int64_t row = 0; row < batch * heads * queries; ++row) {
    const int64_t b = row / queries / heads, h = row / queries % heads, q = row % queries;
    const int64_t first_key = (b * key_heads + h / (heads / key_heads)) * keys;
    std::vector<double> scores(keys, -INFINITY), sums(value_size);
    for (int64_t k = 0; k < std::min(q + latest + 1, keys); ++k) {
      double score = 0;
      for (int64_t d = 0; d < key_size; ++d) score += query(row, d) * key(first_key + k, d);
      const double cap = arguments.soft_cap;
      scores[k] = (cap ? cap * std::tanh(score * scale / cap) : score * scale) + mask.terms[(b * mask.rows + q % mask.rows) * keys + k];
    }
    const double peak = *std::max_element(scores.begin(), scores.end());
    double total = 0;
    for (int64_t k = 0; k < keys; ++k) {
      if (scores[k] == -INFINITY) continue;
      const double weight = std::exp(scores[k] - peak);
      total += weight;
      for (int64_t d = 0; d < value_size; ++d) sums[d] += weight * value(first_key + k, d);
    }
    for (int64_t d = 0; d < value_size; ++d) {
      const double wanted = total ? sums[d] / total : 0;
      expect_near(out.values[row * value_size + d], wanted, 5e-6 + rounding(type, wanted), "attention");
    }
  }

  // The last query alone takes the other kernel, and must give the same bits.
  const Heads alone(type, batch, heads, 1, value_size, 0);
  Attention last = arguments;
  last.queries = 1, last.latest += queries - 1, last.out = alone.strided;
  last.query.data = query.values.data((queries - 1) * query.stride);
  if (tensor) last.mask.data = static_cast<const char*>(tensor) + (queries - 1) * hidden.row * (additive ? 4 : 1);
  call("attention", &last, scale);
  for (int64_t i = 0; i < alone.values.count; ++i) {
    const int64_t row = (i / value_size + 1) * queries - 1;
    expect_near(alone.values[i], out.values[row * value_size + i % value_size], 0, "a query alone");
  }
}

inline void check_attentions() {
  for (int round = 0; round < 3; ++round) {
    const int band = round ? kCausal : kEveryKey;
    for (int kind = 0; kind < kMaskTensorCount; ++kind) {
      const int type = (round + kind) % 3;
      CASE(check_attention, 1, 1, 1, 1, 1, 1, 1, band, kind, type);
      CASE(check_attention, 2, 4, 2, 1 + below(3), 1 + below(200), 1 + below(70), 1 + below(70), band, kind, type);
      CASE(check_attention, 2, 1, 1, 70, 33, 17, 7, band, kind, type);
      CASE(check_attention, 2, 1, 1, 65, 200, 3, 5, band, kind, kFloat32);
    }
    CASE(check_attention, 1, 1, 1, 259, 259, 5, 2, band, 0, kFloat32);
    CASE(check_attention, 1, 2, 2, 64, 66, 64, 64, band, 0, round);
    for (const int heads : {1, 3, 7}) CASE(check_attention, 1, heads, 1, 1, 330, 64, 72, band, 2 * round, heads / 3);
  }
}
