// Whole blocks, against one written out in double precision.
#pragma once
#include <deque>

#include "attention_checks.h"
#include "projection_checks.h"

struct Norm {
  int64_t kind, type;
  const void *weight, *bias;
  double epsilon;
};

struct Block {
  int64_t width, heads, key_heads, head_size, norm_first, activation, attention_count, feed_forward_count;
  double scale;
  Norm attention_norm, feed_forward_norm, query_norm, key_norm;
  Projection attention_in[3], attention_out, feed_forward_in[2], feed_forward_out;
};

struct Pass {
  const Block* block;
  int64_t halves, batch, tokens, type;
  const void *input, *output;
  float* stream;
  int64_t carried;
  float* queries;
  const void *cosines, *sines;
  int64_t angle_stride, past, keys;
  Strided key, value;
  int64_t earliest, latest;
  Strided mask;
};

using Rows = std::vector<double>;

struct AnyNorm {
  Typed weight, bias;
  Norm norm;

  AnyNorm(bool centred, int64_t type, int64_t width)
      : weight(type, width, 0.5, 1),
        bias(type, width, 0.5),
        norm{centred ? 1 : 2, type, weight.data(), centred ? bias.data() : nullptr, 0.01} {}

  Rows operator()(Rows rows) const {
    const int64_t width = weight.count;
    for (double* row = rows.data(); row < rows.data() + rows.size(); row += width) {
      double mean = 0, variance = 0;
      for (int64_t k = 0; norm.kind == 1 && k < width; ++k) mean += row[k] / width;
      for (int64_t k = 0; k < width; ++k) variance += (row[k] - mean) * (row[k] - mean) / width;
      for (int64_t k = 0; k < width; ++k) {
        row[k] = (row[k] - mean) / std::sqrt(variance + norm.epsilon) * weight[k] + (norm.bias ? bias[k] : 0);
      }
    }
    return rows;
  }
};

// Rotary: grouped heads, RMS norms on the heads too, and a gate. Joined: one layer for queries, keys and values.
enum Style { kRotary, kJoined, kNormsLast, kStyleCount };
enum Layers { kAllDense, kAllRounded, kMixed, kLayersCount };

struct AnyBlock {
  int style;
  int64_t type, width, size, heads, key_heads;
  std::deque<AnyLayer> layers;
  std::deque<AnyNorm> norms;
  Block block{};

  AnyBlock(int style, int kinds, int64_t type, int64_t width, int64_t size, int64_t inner)
      : style(style), type(type), width(width), size(size), heads(style == kRotary ? 4 : 2), key_heads(2) {
    const auto add = [&](int64_t in, int64_t out) {
      const bool dense = kinds == kAllDense || (kinds == kMixed && layers.size() % 2);
      return layers.emplace_back(dense ? 1 + below(2) : kRounded, type, in, out, style != kRotary).projection;
    };
    block = {width, heads, key_heads, size, style != kNormsLast, 1 + below(4), style == kJoined ? 1 : 3,
             style == kRotary ? 2 : 1, 1 / std::sqrt(size)};
    const int64_t widths[] = {(style == kJoined ? 3 : 1) * heads * size, key_heads * size, key_heads * size};
    for (int i = 0; i < block.attention_count; ++i) block.attention_in[i] = add(width, widths[i]);
    block.attention_out = add(heads * size, width);
    for (int i = 0; i < block.feed_forward_count; ++i) block.feed_forward_in[i] = add(width, inner);
    block.feed_forward_out = add(inner, width);
    if (kinds == kAllRounded && style != kJoined) share(1, block.attention_in[1]), share(2, block.attention_in[2]);
    if (kinds == kAllRounded && style == kRotary) share(5, block.feed_forward_in[1]);

    for (Norm* norm : {&block.attention_norm, &block.feed_forward_norm})
      *norm = norms.emplace_back(style != kRotary, type, width).norm;
    for (Norm* norm : {&block.query_norm, &block.key_norm}) {
      if (style == kRotary) *norm = norms.emplace_back(false, type, size).norm;
    }
  }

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
    Rows rows = through(style == kJoined ? 0 : which, normed), part;
    const int64_t count = (which ? key_heads : heads) * size;
    for (size_t i = 0; style == kJoined && i < rows.size(); ++i) {
      if (static_cast<int>(i / count % 3) == which) part.push_back(rows[i]);
    }
    if (style != kRotary || which == 2) return style == kJoined ? part : rows;
    rows = norms[2 + which](rows);
    for (size_t i = 0; i < rows.size(); ++i) {
      const int64_t d = i % size, angle = i / count * size + d;
      part.push_back(rows[i] * cosines[angle] + (d < size / 2 ? -rows[i + size / 2] : rows[i - size / 2]) * sines[angle]);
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
        const double weight = std::exp(score * block.scale);
        total += weight;
        for (int64_t d = 0; d < size; ++d) out[head * size + d] += weight * value[at + d];
      }
      for (int64_t d = 0; d < size; ++d) out[head * size + d] /= total;
    }
    return out;
  }

  Rows finished(Rows stream, const Rows& attended) const {
    const int next = block.attention_count;
    const auto add = [&](const Rows& terms) {
      for (size_t i = 0; i < stream.size(); ++i) stream[i] += terms[i];
    };
    add(through(next, attended));
    if (!block.norm_first) stream = norms[0](stream);
    const Rows normed = block.norm_first ? norms[1](stream) : stream;
    Rows inner = through(next + 1, normed);
    const Rows gated = style == kRotary ? through(next + 2, normed) : Rows(inner.size(), 1);
    for (size_t i = 0; i < inner.size(); ++i) inner[i] = activated(block.activation, inner[i]) * gated[i];
    add(through(layers.size() - 1, inner));
    return block.norm_first ? stream : norms[1](stream);
  }
};

inline void expect_close(const Rows& found, const Rows& wanted, double tolerance, const char* what) {
  double difference = 0, total = 0;
  for (size_t i = 0; i < wanted.size(); ++i) difference += std::pow(found[i] - wanted[i], 2), total += wanted[i] * wanted[i];
  expect_near(std::sqrt(difference / total), 0, tolerance, what);
}

inline void check_block(int style, int kinds, int64_t type, int64_t batch, int64_t tokens, int64_t past, int64_t width,
                        int64_t size, int64_t inner) {
  const AnyBlock model(style, kinds, type, width, size, inner);
  const int64_t rows = batch * tokens, keys = past + tokens, key_heads = model.key_heads;
  const Typed input(type, rows * width), output(type, rows * width), stream(kFloat32, rows * width);
  const Typed cosines(type, rows * size), sines(type, rows * size);
  const Typed key(type, batch * key_heads * keys * size), value(type, key.count);
  const Rows given = values_of(input), normed = model.block.norm_first ? model.norms[0](given) : given;
  Rows wanted[] = {values_of(key), values_of(value)};
  for (int which = 0; which < 2; ++which) {
    const Rows fresh = model.projected(1 + which, normed, cosines, sines);
    for (size_t i = 0; i < fresh.size(); ++i) {
      const int64_t row = i / size / key_heads, head = row / tokens * key_heads + i / size % key_heads;
      wanted[which][(head * keys + past + row % tokens) * size + i % size] = rounded_to(type, fresh[i]);
    }
  }

  const auto strided = [&](const Typed& heads) { return Strided{heads.data(), type, key_heads * keys * size, keys * size, size}; };
  const Typed& precise = type == kFloat32 ? output : stream;
  Pass pass{&model.block, 3, batch, tokens, type, input.data(), output.data(), reinterpret_cast<float*>(precise.data())};
  if (style == kRotary) pass.cosines = cosines.data(), pass.sines = sines.data(), pass.angle_stride = tokens * size;
  pass.past = past, pass.keys = keys, pass.key = strided(key), pass.value = strided(value);
  pass.earliest = -tokens, pass.latest = past;
  call("blocks", &pass, 1, nullptr);

  // Now and then a code, or a 16-bit key, rounds the other way.
  const double tolerance = kinds == kAllDense ? 1e-5 : 2e-3, stored = type == kFloat32 ? tolerance : 2e-3;
  expect_close(values_of(key), wanted[0], stored, "keys");
  expect_close(values_of(value), wanted[1], stored, "values");
  const Rows queries = model.projected(0, normed, cosines, sines), found = values_of(precise);
  const Rows attended = model.attended(queries, values_of(key), values_of(value), tokens, keys);
  expect_close(found, model.finished(given, attended), tolerance, "output");
  for (int64_t i = 0; i < output.count; ++i) expect_near(output[i], rounded_to(type, found[i]), 0, "rounded output");

  const auto expect_same = [&](Pass other, std::vector<int> halves, const char* what) {
    precise.spoil(0, precise.count);
    for (const int half : halves) other.halves = half, call("blocks", &other, 1, nullptr);
    expect(values_of(precise) == found, what);
  };
  const Buffer<float> kept(rows * model.heads * size);
  Pass other = pass;
  other.queries = kept.data();
  expect_same(other, {1, 2}, "two halves differ from the whole");
  other = pass, other.key = other.value = {};
  if (!past) expect_same(other, {3}, "the block differs without a cache");
  other = pass, other.carried = true;
  if (type != kFloat32) expect_same(other, {3}, "a stream that is not the input's was taken up");

  // The first sequence's last token, decoded.
  other = pass, other.batch = other.tokens = 1, other.past = other.latest = keys - 1;
  other.input = input.data((tokens - 1) * width);
  if (style == kRotary) other.cosines = cosines.data((tokens - 1) * size), other.sines = sines.data((tokens - 1) * size);
  call("blocks", &other, 1, nullptr);
  for (int64_t k = 0; k < width; ++k) expect_near(precise[k], found[(tokens - 1) * width + k], 0, "a decoded token");

  // The block twice: in one call, joined by the stream, and in two, through the rounded output.
  Pass joined[] = {pass, pass};
  joined[0].output = joined[1].input = nullptr;
  static int asides;
  asides = 0;
  call("blocks", +joined, 2, +[] { ++asides; });
  expect(asides == 1, "calls of the aside", asides, 1);
  const Rows twice = values_of(output);
  call("blocks", &pass, 1, nullptr);
  memcpy(input.data(), output.data(), input.count * input.size);
  pass.carried = type != kFloat32;
  call("blocks", &pass, 1, nullptr);
  expect(values_of(output) == twice, "a chain differs from its blocks");
}

inline void check_blocks() {
  for (int style = 0; style < kStyleCount; ++style) {
    for (int kinds = 0; kinds < kLayersCount; ++kinds) {
      const int64_t type = (style + kinds) % 3;
      CASE(check_block, style, kinds, type, 1, 1 + below(4), below(40), 9 + below(70), 2 + 2 * below(12), 1 + below(150));
      CASE(check_block, style, kinds, (type + 1) % 3, 2, 19, kinds * 3, 32, 8, 40);
    }
  }
  CASE(check_block, kRotary, kAllRounded, kBfloat16, 1, 1, 300, 64, 16, 200);
  CASE(check_block, kRotary, kAllDense, kFloat32, 180, 6, 0, 3, 2, 3);  // more rows than a slab
}
