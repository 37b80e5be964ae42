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
};

struct Context {
  const void* cosines;
  int64_t cosine_type;
  const void* sines;
  int64_t sine_type, angle_size, angle_stride;
  Strided mask;
};

struct Requests {
  int64_t count;
  const int64_t *token_starts, *key_starts, *read_places, *write_places;
  int64_t window;
};

struct Pages {
  const Requests* requests;
  void *keys, *values;
};

struct Step {
  const Sublayer* sublayer;
  const Context* context;
  int64_t phases, keys, diagonal;
  Strided key, value;
  Pages pages{};
};

struct Stream {
  void* values;
  int64_t batch, tokens;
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

inline void check_block(int style, int kinds, int64_t type, int64_t batch, int64_t tokens, int64_t past, int64_t width,
                        int64_t size, int64_t inner) {
  const AnyBlock model(style, kinds, type, width, size, inner);
  const int64_t rows = batch * tokens, keys = past + tokens, key_heads = model.key_heads;
  const Typed input(kFloat32, rows * width), stream(kFloat32, rows * width);
  const int64_t turned = model.angle_size();
  const Typed cosines(type, rows * turned), sines(type, rows * turned);
  const Typed key(type, batch * key_heads * keys * size), value(type, key.count);
  const Rows given = values_of(input), normed = model.norm_first() ? model.norms[0](given) : given;
  Rows wanted[] = {values_of(key), values_of(value)};
  for (int which = 0; which < 2; ++which) {
    const Rows fresh = model.projected(1 + which, normed, cosines, sines);
    for (size_t i = 0; i < fresh.size(); ++i) {
      const int64_t row = i / size / key_heads, head = row / tokens * key_heads + i / size % key_heads;
      wanted[which][(head * keys + past + row % tokens) * size + i % size] = rounded_to(type, fresh[i]);
    }
  }

  const auto strided = [&](const Typed& heads) { return Strided{heads.data(), type, key_heads * keys * size, keys * size, size}; };
  Context context{};
  if (model.rotary()) context = {cosines.data(), type, sines.data(), type, turned, tokens * turned, {}};
  Step steps[] = {{&model.attention, &context, 3, keys, past, strided(key), strided(value)}, {&model.feed_forward}};
  Stream whole{stream.data(), batch, tokens, nullptr};
  const auto start = [&](int64_t first_row) {
    memcpy(stream.data(), input.data(first_row * width), (rows - first_row) * width * sizeof(float));
  };
  start(0);
  call("sublayers", &whole, +steps, 2);

  // Now and then a code, or a 16-bit key, rounds the other way.
  const double tolerance = kinds == kAllDense ? 1e-5 : 2e-3, stored = type == kFloat32 ? tolerance : 2e-3;
  expect_close(values_of(key), wanted[0], stored, "keys");
  expect_close(values_of(value), wanted[1], stored, "values");
  const Rows queries = model.projected(0, normed, cosines, sines), found = values_of(stream);
  const Rows attended = model.attended(queries, values_of(key), values_of(value), tokens, keys);
  expect_close(found, model.finished(given, attended), tolerance, "output");

  const auto expect_same = [&](const Stream& other, Step attention, std::vector<int> phases, const char* what) {
    start(0);
    for (const int phase : phases) attention.phases = phase, call("sublayers", &other, &attention, 1);
    call("sublayers", &other, steps + 1, 1);
    expect(values_of(stream) == found, what);
  };
  const Buffer<float> kept(rows * model.heads * size);
  expect_same({stream.data(), batch, tokens, kept.data()}, steps[0], {1, 2}, "two phases differ from the whole");
  Step uncached = steps[0];
  uncached.key = uncached.value = {nullptr, type};
  if (!past) expect_same(whole, uncached, {3}, "the block differs without a cache");

  // Attention over the stream's own keys and values, taken as cross-attention: a sublayer with no query heads makes them.
  if (style == kNormsLast) {
    Sublayer queries = model.attention, others = model.attention;
    queries.kind = 2, queries.input_count = 1;
    others.heads = 0, others.input_count = 2, others.inputs[0] = queries.inputs[1], others.inputs[1] = queries.inputs[2];
    others.inputs[0].shares_input = false;
    Step halves[] = {steps[0], steps[0]};
    halves[0].sublayer = &others, halves[0].phases = 1, halves[1].sublayer = &queries;
    for (int64_t head = 0; head < batch * key_heads; ++head) key.spoil((head * keys + past) * size, tokens * size);
    start(0);
    call("sublayers", &whole, +halves, 1);
    expect_same(whole, halves[1], {3}, "cross-attention differs");
  }

  // The first sequence's last token, decoded.
  whole.batch = whole.tokens = 1, steps[0].diagonal = keys - 1;
  if (model.rotary()) context.cosines = cosines.data((tokens - 1) * turned), context.sines = sines.data((tokens - 1) * turned);
  start(tokens - 1);
  call("sublayers", &whole, +steps, 2);
  for (int64_t k = 0; k < width; ++k) expect_near(stream[k], found[(tokens - 1) * width + k], 0, "a decoded token");
}

// Packed requests on a paged cache must have the bits that each has alone, under a mask and on a dense cache.
inline void check_paged(int style, int64_t type, int64_t count, int64_t most_tokens, int64_t most_past, int64_t page,
                        int64_t window, int64_t size) {
  const int64_t width = 24;
  const AnyBlock model(style, kMixed, type, width, size, 8);
  const int64_t key_heads = model.key_heads, turned = model.angle_size(), bytes = size * (type == kFloat32 ? 4 : 2);
  std::vector<int64_t> token_starts{0}, key_starts{0}, read, write;
  int64_t rows = 0;
  for (int64_t i = 0; i < count; ++i) {
    const int64_t tokens = i == 0 ? most_tokens : i == 3 ? 0 : i % 2 ? 1 : 1 + below(most_tokens);
    const int64_t past = i == 0 ? most_past : below(most_past + 1), keys = past + tokens, pages = ceil_div(keys, page);
    // Its pages lie in reverse order. In a window, its tokens take the rows of its first keys.
    const auto place = [&](int64_t k) { return rows + (pages - 1 - k / page) * page + k % page; };
    for (int64_t k = 0; k < keys; ++k) read.push_back(place(k));
    for (int64_t t = 0; t < tokens; ++t) write.push_back(place(window ? t : past + t));
    rows += pages * page;
    token_starts.push_back(write.size()), key_starts.push_back(read.size());
  }
  const int64_t total = write.size();
  const Typed input(kFloat32, total * width), stream(kFloat32, total * width), cosines(type, total * turned), sines(type, total * turned);
  const Typed stored[] = {{type, rows * key_heads * size}, {type, rows * key_heads * size}};
  Rows wanted_cache[] = {values_of(stored[0]), values_of(stored[1])};
  const auto context_from = [&](int64_t top) {
    return model.rotary() ? Context{cosines.data(top * turned), type, sines.data(top * turned), type, turned, 0, {}} : Context{};
  };

  memcpy(stream.data(), input.data(), total * width * sizeof(float));
  for (int64_t i = 0; i < count; ++i) {
    const int64_t top = token_starts[i], tokens = token_starts[i + 1] - top, keys = key_starts[i + 1] - key_starts[i];
    if (!tokens) continue;
    const int64_t past = keys - tokens;
    const Typed dense[] = {{type, keys * key_heads * size}, {type, keys * key_heads * size}};
    for (int part = 0; part < 2; ++part) {
      for (int64_t k = 0; k < past; ++k) {
        memcpy(dense[part].data(k * key_heads * size), stored[part].data(read[key_starts[i] + k] * key_heads * size), key_heads * bytes);
      }
    }
    std::vector<char> seen(tokens * keys);
    for (int64_t at = 0; at < tokens * keys; ++at) seen[at] = !window || at % keys > past + at / keys - window;
    Context context = context_from(top);
    context.mask = {seen.data(), 3, 0, 0, keys};
    const auto strided = [&](const Typed& heads) { return Strided{heads.data(), type, 0, size, key_heads * size}; };
    Step step{&model.attention, &context, 3, keys, past, strided(dense[0]), strided(dense[1])};
    Stream alone{stream.data(top * width), 1, tokens, nullptr};
    call("sublayers", &alone, &step, 1);
    for (int part = 0; part < 2; ++part) {
      for (int64_t at = 0, row = key_heads * size; at < tokens * row; ++at) {
        wanted_cache[part][write[top + at / row] * row + at % row] = dense[part][past * row + at];
      }
    }
  }
  const Rows wanted = values_of(stream);

  memcpy(stream.data(), input.data(), total * width * sizeof(float));
  const Requests requests{count, token_starts.data(), key_starts.data(), read.data(), write.data(), window};
  const Context context = context_from(0);
  Step step{&model.attention, &context, 3, total, 0, {nullptr, type}, {nullptr, type}, {&requests, stored[0].data(), stored[1].data()}};
  Stream packed{stream.data(), 1, total, nullptr};
  call("sublayers", &packed, &step, 1);
  expect(values_of(stream) == wanted, "a request differs from itself alone");
  expect(values_of(stored[0]) == wanted_cache[0] && values_of(stored[1]) == wanted_cache[1], "the paged cache differs");
}

inline void check_struct_sizes() {
  const auto expect_size = [](const char* name, int64_t wanted) {
    int64_t size = -1;
    call("struct_size", name, &size);
    expect(size == wanted, name, size, wanted);
  };
  expect_size("Attention", sizeof(Attention)), expect_size("Projection", sizeof(Projection));
  expect_size("Sublayer", sizeof(Sublayer)), expect_size("Context", sizeof(Context));
  expect_size("Requests", sizeof(Requests)), expect_size("Pages", sizeof(Pages));
  expect_size("Step", sizeof(Step)), expect_size("Stream", sizeof(Stream)), expect_size("no such struct", 0);
}

inline void check_blocks() {
  run_case("check_struct_sizes", check_struct_sizes);
  for (int style = 0; style < kStyleCount; ++style) {
    for (int kinds = 0; kinds < kLayersCount; ++kinds) {
      const int64_t type = (style + kinds) % 3;
      CASE(check_block, style, kinds, type, 1, 1 + below(4), below(40), 9 + below(70), 2 + 2 * below(12), 1 + below(150));
      CASE(check_block, style, kinds, (type + 1) % 3, 2, 19, kinds * 3, 32, 8, 40);
    }
  }
  CASE(check_block, kRotary, kAllRounded, kBfloat16, 1, 1, 300, 64, 16, 200);
  CASE(check_block, kRotary, kAllDense, kFloat32, 180, 6, 0, 3, 2, 3);  // more rows than a slab
  for (int64_t type = 0; type < 3; ++type) {
    CASE(check_paged, kRotary, type, 5, 3, 100, 72, 0, 16);
    CASE(check_paged, kBranched, type, 5, 37, 20, 4, 9, 6);
  }
  CASE(check_paged, kJoined, kFloat32, 3, 140, 3, 5, 0, 2);      // more tokens than a task
  CASE(check_paged, kRotary, kBfloat16, 1, 1, 300, 100, 290, 8);  // keys split among the threads
}
