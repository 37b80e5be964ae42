// The structs of a block, and one written out in double precision.
#pragma once
#include <deque>

#include "attention_checks.h"
#include "projection_checks.h"

struct Norm {
  int64_t kind, type;
  const void *weight, *bias;
  double epsilon;
};

struct Expert {
  int64_t input_count;
  Projection inputs[2], output;
};

struct Sublayer {
  int64_t kind, width;
  Norm norm_before, norm_branch, norm_after;
  double branch_scale = 1;
  int64_t input_count;
  Projection inputs[3], output;
  int64_t activation, heads, key_heads, head_size, interleaved, rotates;
  double scale, soft_cap;
  Norm query_norm, key_norm;
  int64_t norms_span_heads;
  const Expert* experts;
  int64_t chosen_experts, renormalises;
};

struct Sequence {
  int64_t top, tokens, column, position, first_key, end_key, origin, places;
};

constexpr int64_t kAnyDistance = INT32_MAX;

struct Angles {
  const void* cosines;
  int64_t cosine_type;
  const void* sines;
  int64_t sine_type, size, stride;
};

struct Batch {
  int64_t count;
  const Sequence* sequences;
  int64_t keys, behind, ahead;
  Strided mask;
  Angles angles;
  const int64_t *read_places, *write_places;
};

struct Step {
  const Sublayer* sublayer;
  const Batch* batch;
  int64_t phases;
  Strided key, value;
  int64_t past;
  void *paged_keys, *paged_values;
  const int64_t* twins;
  void* weights;
  int64_t columns;
};

struct Stream {
  void* values;
  int64_t rows;
  float* queries;
};

using Rows = std::vector<double>;

enum NormKind { kLayer = 1, kRms, kRmsPlusOne, kScaleOnly };

struct AnyNorm {
  Typed weight, bias;
  Norm norm;

  AnyNorm(int kind, int64_t type, int64_t width)
      : weight(type, width, 0.5, 1),
        bias(type, width, 0.5),
        norm{kind, type, weight.data(), kind == kLayer ? bias.data() : nullptr, 0.01} {}

  Rows operator()(Rows rows) const {
    const int64_t width = weight.count;
    for (double* row = rows.data(); row < rows.data() + rows.size(); row += width) {
      double mean = 0, variance = 0;
      for (int64_t k = 0; norm.kind == kLayer && k < width; ++k) mean += row[k] / width;
      for (int64_t k = 0; k < width; ++k) variance += (row[k] - mean) * (row[k] - mean) / width;
      const double size = norm.kind == kScaleOnly ? 1 : std::sqrt(variance + norm.epsilon);
      for (int64_t k = 0; k < width; ++k) {
        row[k] = (row[k] - mean) / size * (weight[k] + (norm.kind == kRmsPlusOne)) + (norm.bias ? bias[k] : 0);
      }
    }
    return rows;
  }
};

// Rotary: grouped heads, RMS norms on the heads too, and a gate. Joined: one layer for queries, keys and values.
// Branched: as rotary, with norms and a scale on the branches, norms across the heads, a soft cap, angles for part of
// a head, and one layer for the gate and what it multiplies.
enum Style { kRotary, kJoined, kNormsLast, kInterleaved, kBranched, kStyleCount };
enum Layers { kAllDense, kAllRounded, kMixed, kLayersCount };

struct AnyBlock {
  int style;
  int64_t type, width, size, heads, key_heads;
  std::deque<AnyLayer> layers;
  std::deque<AnyNorm> norms;
  Sublayer attention{}, feed_forward{};

  AnyBlock(int style, int kinds, int64_t type, int64_t width, int64_t size, int64_t inner)
      : style(style), type(type), width(width), size(size), heads(rotary() ? 4 : 2), key_heads(2) {
    const auto add = [&](int64_t in, int64_t out) {
      const bool dense = kinds == kAllDense || (kinds == kMixed && layers.size() % 2);
      return layers.emplace_back(dense ? 1 + below(2) : kRounded, type, in, out, !rotary()).projection;
    };
    const auto add_norm = [&](int kind, int64_t count) { return norms.emplace_back(kind, type, count).norm; };
    const bool branched = style == kBranched;
    attention.width = feed_forward.width = width, feed_forward.kind = 1, feed_forward.activation = 1 + below(5);
    attention.heads = heads, attention.key_heads = key_heads, attention.head_size = size;
    attention.scale = 1 / std::sqrt(size), attention.rotates = rotary(), attention.interleaved = style == kInterleaved;
    attention.input_count = joined() ? 1 : 3, feed_forward.input_count = style == kRotary ? 2 : 1;
    const int64_t widths[] = {(joined() ? 3 : 1) * heads * size, key_heads * size, key_heads * size};
    for (int i = 0; i < attention.input_count; ++i) attention.inputs[i] = add(width, widths[i]);
    attention.output = add(heads * size, width);
    for (int i = 0; i < feed_forward.input_count; ++i) feed_forward.inputs[i] = add(width, (1 + branched) * inner);
    feed_forward.output = add(inner, width);
    if (kinds == kAllRounded && !joined()) share(1, attention.inputs[1]), share(2, attention.inputs[2]);
    if (kinds == kAllRounded && style == kRotary) share(5, feed_forward.inputs[1]);

    for (Sublayer* each : {&attention, &feed_forward})
      (norm_first() ? each->norm_before : each->norm_after) = add_norm(rotary() ? kRms : kLayer, width);
    if (!rotary()) return;
    attention.query_norm = add_norm(kRms, branched ? heads * size : size);
    attention.key_norm = add_norm(kRms, branched ? key_heads * size : size);
    if (!branched) return;
    attention.norm_branch = add_norm(kRmsPlusOne, width), feed_forward.norm_branch = add_norm(kScaleOnly, width);
    attention.norms_span_heads = true, attention.soft_cap = 1.5, attention.branch_scale = feed_forward.branch_scale = 0.75;
  }

  bool rotary() const { return style == kRotary || style == kBranched; }
  bool joined() const { return style == kJoined || style == kInterleaved; }
  int64_t angle_size() const { return style == kBranched ? std::max<int64_t>(size / 4 * 2, 2) : size; }
  bool norm_first() const { return style != kNormsLast; }

  void share(int index, Projection& described) {
    Projection& own = layers[index].projection;
    const Layer& before = layers[index - 1].projection.layer;
    own.layer.input_scale = before.input_scale, own.layer.basis = before.basis, own.shares_input = true;
    described = own;
  }

  Rows through(int layer, const Rows& rows) const {
    Rows values;
    for (const Sum& sum : layers[layer](rows)) values.push_back(sum.value);
    return values;
  }

  // Queries (0), keys (1) or values (2), as [rows][heads][size].
  Rows projected(int which, const Rows& normed, const Typed& cosines, const Typed& sines) const {
    Rows rows = through(joined() ? 0 : which, normed), part;
    const int64_t count = (which ? key_heads : heads) * size, turned = angle_size(), half = turned / 2;
    for (size_t i = 0; joined() && i < rows.size(); ++i) {
      if (static_cast<int>(i / (style == kInterleaved ? size : count) % 3) == which) part.push_back(rows[i]);
    }
    if (!rotary() || which == 2) return joined() ? part : rows;
    part = rows = norms[2 + which](rows);
    for (size_t i = 0; i < rows.size(); ++i) {
      const int64_t d = i % size, angle = i / count * turned + d;
      if (d < turned) part[i] = rows[i] * cosines[angle] + (d < half ? -rows[i + half] : rows[i - half]) * sines[angle];
    }
    return part;
  }

  // Causal attention. `key` and `value` are [batch][key_heads][keys][size].
  Rows attended(const Rows& queries, const Rows& key, const Rows& value, int64_t tokens, int64_t keys) const {
    Rows out(queries.size());
    for (size_t head = 0; head < queries.size() / size; ++head) {
      const int64_t row = head / heads, seen = keys - tokens + row % tokens + 1;
      const int64_t first = (row / tokens * key_heads + head % heads / (heads / key_heads)) * keys * size;
      double total = 0;
      for (int64_t at = first; at < first + seen * size; at += size) {
        double score = 0;
        for (int64_t d = 0; d < size; ++d) score += queries[head * size + d] * key[at + d];
        const double cap = attention.soft_cap, scaled = score * attention.scale;
        const double weight = std::exp(cap ? cap * std::tanh(scaled / cap) : scaled);
        total += weight;
        for (int64_t d = 0; d < size; ++d) out[head * size + d] += weight * value[at + d];
      }
      for (int64_t d = 0; d < size; ++d) out[head * size + d] /= total;
    }
    return out;
  }

  Rows finished(Rows stream, const Rows& attended) const {
    const int next = attention.input_count;
    const auto add = [&](Rows terms, int branch_norm) {
      if (style == kBranched) terms = norms[branch_norm](terms);
      for (size_t i = 0; i < stream.size(); ++i) stream[i] += attention.branch_scale * terms[i];
    };
    add(through(next, attended), 4);
    if (!norm_first()) stream = norms[0](stream);
    const Rows normed = norm_first() ? norms[1](stream) : stream, first = through(next + 1, normed);
    const Rows second = style == kRotary ? through(next + 2, normed) : Rows(first.size(), 1);
    const size_t count = feed_forward.output.layer.in_features;
    Rows inner;
    for (size_t i = 0; i < first.size(); ++i) {
      if (style == kBranched && i / count % 2) continue;
      inner.push_back(activated(feed_forward.activation, first[i]) * (style == kBranched ? first[i + count] : second[i]));
    }
    add(through(layers.size() - 1, inner), 5);
    return norm_first() ? stream : norms[1](stream);
  }
};

inline void expect_close(const Rows& found, const Rows& wanted, double tolerance, const char* what) {
  double difference = 0, total = 0;
  for (size_t i = 0; i < wanted.size(); ++i) difference += std::pow(found[i] - wanted[i], 2), total += wanted[i] * wanted[i];
  expect_near(std::sqrt(difference / total), 0, tolerance, what);
}
