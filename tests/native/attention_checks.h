// Attention under every kind of mask, against a softmax in double precision.
#pragma once
#include "harness.h"

struct Strided {
  const void* data;
  int64_t batch, head, row;
};

struct Attention {
  int64_t batch, heads, key_heads, queries, keys, key_size, value_size;
  Strided query, key, value;
  int64_t earliest, latest, additive;
  Strided mask;
  float* out;
};

enum Band { kEveryKey, kCausal, kWindow, kBandCount };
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

inline void check_attention(int64_t batch, int64_t heads, int64_t key_heads, int64_t queries, int64_t keys,
                            int64_t key_size, int64_t value_size, int band, int kind) {
  const Matrix query(batch * heads * queries, key_size, 3), key(batch * key_heads * keys, key_size, 1);
  const Matrix value(batch * key_heads * keys, value_size, 2), out(batch * queries * heads, value_size);
  const auto strided = [](const Matrix& matrix, int64_t count, int64_t rows) {
    return Strided{matrix.data(), count * rows * matrix.stride, rows * matrix.stride, matrix.stride};
  };
  const MaskValues mask(kind, batch, queries, keys);
  const bool additive = kind == kTerms || kind >= kPaddingTerms;
  const void* tensor = kind == kNone ? nullptr : additive ? static_cast<void*>(mask.terms.data()) : mask.bytes.data();
  const int64_t latest = band == kEveryKey ? keys : keys - queries;
  const int64_t earliest = band == kWindow ? std::max(latest - 20, -queries) : -queries;
  const Attention arguments{batch,
                            heads,
                            key_heads,
                            queries,
                            keys,
                            key_size,
                            value_size,
                            strided(query, heads, queries),
                            strided(key, key_heads, keys),
                            strided(value, key_heads, keys),
                            earliest,
                            latest,
                            additive,
                            {tensor, mask.rows * keys, 0, mask.padding ? 0 : keys},
                            out.data()};
  const float scale = 6 / std::sqrt(key_size);
  call("attention", &arguments, scale);

  for (int64_t row = 0; row < query.rows; ++row) {
    const int64_t b = row / queries / heads, h = row / queries % heads, q = row % queries;
    const int64_t first_key = (b * key_heads + h / (heads / key_heads)) * keys;
    std::vector<double> scores(keys, -INFINITY), sums(value_size);
    for (int64_t k = std::max<int64_t>(q + earliest, 0); k < std::min(q + latest + 1, keys); ++k) {
      double score = 0;
      for (int64_t d = 0; d < key_size; ++d) score += static_cast<double>(query(row, d)) * key(first_key + k, d);
      scores[k] = score * scale + mask.terms[(b * mask.rows + q % mask.rows) * keys + k];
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
      expect_near(out((b * queries + q) * heads + h, d), total ? sums[d] / total : 0, 5e-6, "attention");
    }
  }
}

inline void check_attentions() {
  for (int band = 0; band < kBandCount; ++band) {
    for (int kind = 0; kind < kMaskTensorCount; ++kind) {
      CASE(check_attention, 1, 1, 1, 1, 1, 1, 1, band, kind);
      CASE(check_attention, 2, 4, 2, 1 + below(3), 1 + below(200), 1 + below(70), 1 + below(70), band, kind);
      CASE(check_attention, 2, 1, 1, 70, 33, 17, 7, band, kind);
      CASE(check_attention, 2, 1, 1, 65, 200, 3, 5, band, kind);
    }
    CASE(check_attention, 1, 1, 1, 259, 259, 5, 2, band, 0);
    CASE(check_attention, 1, 2, 2, 64, 64, 64, 64, band, 0);
  }
}
