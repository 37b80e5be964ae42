// Whole blocks, against one written out in double precision.
#pragma once
#include "rounded_checks.h"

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
  std::vector<Sequence> sequences;
  for (int64_t b = 0; b < batch; ++b) sequences.push_back({b * tokens, tokens, 0, past, 0, keys});
  const Angles angles{cosines.data(), type, sines.data(), type, turned, tokens * turned};
  Batch described{batch, sequences.data(), keys, kAnyDistance, 0, {}, angles};
  Step steps[] = {{&model.attention, &described, 3, strided(key), strided(value), past}, {&model.feed_forward}};
  Stream whole{stream.data(), rows, nullptr};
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
  expect_same({stream.data(), rows, kept.data()}, steps[0], {1, 2}, "two phases differ from the whole");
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

  // The softmax, taken out, mixes the values into what attention gave.
  const Typed weights(kFloat32, rows * model.heads * keys);
  memset(weights.data(), 0, weights.count * sizeof(float));
  Step telling = steps[0];
  telling.weights = weights.data(), telling.columns = tokens;
  expect_same(whole, telling, {3}, "taking the weights changes the result");
  Rows mixed(attended.size());
  for (int64_t at = 0; at < weights.count; ++at) {
    const int64_t head = at / keys / tokens, b = head / model.heads, h = head % model.heads, token = at / keys % tokens;
    const int64_t from = ((b * key_heads + h / (model.heads / key_heads)) * keys + at % keys) * size;
    for (int64_t d = 0; d < size; ++d)
      mixed[((b * tokens + token) * model.heads + h) * size + d] += weights[at] * value[from + d];
  }
  expect_close(mixed, attended, tolerance, "weights");

  // The last sequence reads its first rows from its twin, and not from its own memory.
  if (batch > 1 && past) {
    const int64_t common = (past + 1) / 2, last = (batch - 1) * key_heads;
    const auto each_head = [&](auto change) {
      for (int64_t head = 0; head < key_heads; ++head)
        for (const Typed* part : {&key, &value}) change(*part, (last + head) * keys * size, head * keys * size);
    };
    each_head([&](const Typed& part, int64_t own, int64_t twin) { memcpy(part.data(own), part.data(twin), common * size * part.size); });
    start(0);
    call("sublayers", &whole, +steps, 2);
    const Rows apart = values_of(stream);
    each_head([&](const Typed& part, int64_t own, int64_t) { part.spoil(own, common * size); });
    std::vector<int64_t> twins(2 * batch);
    twins.back() = common, steps[0].twins = twins.data();
    start(0);
    call("sublayers", &whole, +steps, 2);
    expect(values_of(stream) == apart, "a twin's rows give another result");
    steps[0].twins = nullptr;
  }

  // The first sequence's last token, decoded.
  whole.rows = described.count = 1, sequences[0] = {0, 1, tokens - 1, keys - 1, 0, keys};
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
  const auto angles_from = [&](int64_t top) {
    return Angles{cosines.data(top * turned), type, sines.data(top * turned), type, turned, 0};
  };
  std::vector<Sequence> requests;

  memcpy(stream.data(), input.data(), total * width * sizeof(float));
  for (int64_t i = 0; i < count; ++i) {
    const int64_t top = token_starts[i], tokens = token_starts[i + 1] - top, keys = key_starts[i + 1] - key_starts[i];
    const int64_t past = keys - tokens;
    requests.push_back({top, tokens, top, past, 0, keys, 0, key_starts[i]});
    if (!tokens) continue;
    const Typed dense[] = {{type, keys * key_heads * size}, {type, keys * key_heads * size}};
    for (int part = 0; part < 2; ++part) {
      for (int64_t k = 0; k < past; ++k) {
        memcpy(dense[part].data(k * key_heads * size), stored[part].data(read[key_starts[i] + k] * key_heads * size), key_heads * bytes);
      }
    }
    std::vector<char> seen(tokens * keys);
    for (int64_t at = 0; at < tokens * keys; ++at) seen[at] = !window || at % keys > past + at / keys - window;
    const Sequence sequence{0, tokens, 0, past, 0, keys};
    const Batch masked{1, &sequence, keys, kAnyDistance, 0, {seen.data(), 3, 0, 0, keys}, angles_from(top)};
    const auto strided = [&](const Typed& heads) { return Strided{heads.data(), type, 0, size, key_heads * size}; };
    Step step{&model.attention, &masked, 3, strided(dense[0]), strided(dense[1]), past};
    Stream alone{stream.data(top * width), tokens, nullptr};
    call("sublayers", &alone, &step, 1);
    for (int part = 0; part < 2; ++part) {
      for (int64_t at = 0, row = key_heads * size; at < tokens * row; ++at) {
        wanted_cache[part][write[top + at / row] * row + at % row] = dense[part][past * row + at];
      }
    }
  }
  const Rows wanted = values_of(stream);

  memcpy(stream.data(), input.data(), total * width * sizeof(float));
  const Batch all{count,          requests.data(), total,       window ? window - 1 : kAnyDistance, 0, {},
                  angles_from(0), read.data(),     write.data()};
  Step step{&model.attention, &all, 3, {nullptr, type}, {nullptr, type}, 0, stored[0].data(), stored[1].data()};
  Stream packed{stream.data(), total, nullptr};
  call("sublayers", &packed, &step, 1);
  expect(values_of(stream) == wanted, "a request differs from itself alone");
  expect(values_of(stored[0]) == wanted_cache[0] && values_of(stored[1]) == wanted_cache[1], "the paged cache differs");
}

// Sequences without their padding, under numbers, must have the bits that they have with it, under a mask.
inline void check_unpadded(int style, int64_t type, int64_t count, int64_t columns, int64_t behind, int64_t ahead,
                           bool rounds) {
  const int64_t width = 24, bytes = width * sizeof(float);
  const AnyBlock model(style, kMixed, type, width, 6, 8);
  const int64_t turned = model.angle_size();
  const Typed padded(kFloat32, count * columns * width), packed(kFloat32, padded.count);
  const Typed cosines(type, count * columns * turned), sines(type, cosines.count);
  std::vector<Sequence> whole, real;
  std::vector<char> seen(count * columns * columns);
  int64_t rows = 0;
  for (int64_t b = 0; b < count; ++b) {
    const int64_t first = b % 2 ? below(columns) : 0, end = b == 2 ? first : first + 1 + below(columns - first);
    whole.push_back({b * columns, columns, 0, 0, 0, columns, first}),
        real.push_back({rows, end - first, first, first, first, end, first});
    memcpy(packed.data(rows * width), padded.data((b * columns + first) * width), (end - first) * bytes);
    rows += end - first;
    for (int64_t q = 0; q < columns; ++q) {
      for (int64_t k = first; k < end; ++k) seen[(b * columns + q) * columns + k] = k >= q - behind && k <= q + ahead;
    }
  }
  const Angles angles{cosines.data(), type, sines.data(), type, turned, columns * turned};
  const auto run = [&](Stream stream, const Batch& batch) {
    const Step steps[] = {{&model.attention, &batch, 3, {nullptr, rounds ? kByte : type}}, {&model.feed_forward}};
    call("sublayers", &stream, +steps, 2);
  };
  const Strided mask{seen.data(), 3, columns * columns, 0, columns};
  run({padded.data(), count * columns, nullptr}, {count, whole.data(), columns, kAnyDistance, kAnyDistance, mask, angles});
  run({packed.data(), rows, nullptr}, {count, real.data(), columns, behind, ahead, {}, angles});
  for (int64_t b = 0; b < count; ++b) {
    const void* wanted = padded.data((b * columns + real[b].column) * width);
    expect(!memcmp(packed.data(real[b].top * width), wanted, real[b].tokens * bytes), "padding changes a token");
  }
}

inline void check_experts(int kinds, int64_t type, int64_t rows, int64_t routed, int64_t chosen, bool shared) {
  const int64_t width = 20, inner = 7;
  const AnyNorm norm(kRms, type, width);
  const AnyLayer router(kDense, type, width, routed, false), gate(kDense, type, width, 1, false);
  std::deque<AnyLayer> layers;
  std::vector<Expert> experts;
  for (int64_t e = 0; e < routed + shared; ++e) {
    const auto add = [&](int64_t in, int64_t out) {
      return layers
          .emplace_back(kinds == kAllDense || (kinds == kMixed && e % 2) ? kDense : kRounded, type, in, out, false)
          .projection;
    };
    experts.push_back({1, {add(width, 2 * inner)}, add(inner, width)});
  }
  Sublayer mixture{3, width, norm.norm};
  mixture.input_count = 1 + shared, mixture.inputs[0] = router.projection, mixture.inputs[1] = gate.projection;
  mixture.activation = 1 + below(5), mixture.branch_scale = 0.75;
  mixture.experts = experts.data(), mixture.chosen_experts = chosen, mixture.renormalises = !shared;

  const Typed values(kFloat32, rows * width), last(kFloat32, width);
  memcpy(last.data(), values.data((rows - 1) * width), width * sizeof(float));
  Rows wanted = values_of(values);
  const Rows normed = norm(wanted);
  for (int64_t r = 0; r < rows; ++r) {
    const Rows row(&normed[r * width], &normed[r * width] + width);
    std::vector<std::pair<double, int64_t>> picks;
    for (const Sum& logit : router(row)) picks.push_back({std::exp(logit.value), picks.size()});
    std::sort(picks.rbegin(), picks.rend());
    double total = 0;
    for (int64_t k = 0; k < (shared ? routed : chosen); ++k) total += picks[k].first;
    picks.resize(chosen);
    if (shared) picks.push_back({total / (1 + std::exp(-gate(row)[0].value)), routed});
    for (const auto& [share, e] : picks) {
      const std::vector<Sum> both = layers[2 * e](row);
      Rows gated;
      for (int64_t i = 0; i < inner; ++i)
        gated.push_back(activated(mixture.activation, both[i].value) * both[inner + i].value);
      const std::vector<Sum> out = layers[2 * e + 1](gated);
      for (int64_t k = 0; k < width; ++k) wanted[r * width + k] += 0.75 * share / total * out[k].value;
    }
  }
  const Step step{&mixture};
  const auto run = [&](const Typed& given) {
    const Stream stream{given.data(), given.count / width, nullptr};
    call("sublayers", &stream, &step, 1);
  };
  run(values), run(last);
  expect_close(values_of(values), wanted, kinds == kAllDense ? 1e-5 : 2e-3, "output");
  expect(!memcmp(last.data(), values.data((rows - 1) * width), width * sizeof(float)), "other rows change a row");
  last.spoil(0, 1), run(last);
  expect(std::isnan(last[width - 1]), "a NaN is lost");
}

inline void check_struct_sizes() {
  const auto expect_size = [](const char* name, int64_t wanted) {
    int64_t size = -1;
    call("struct_size", name, &size);
    expect(size == wanted, name, size, wanted);
  };
  expect_size("Attention", sizeof(Attention)), expect_size("Projection", sizeof(Projection));
  expect_size("Sublayer", sizeof(Sublayer)), expect_size("Expert", sizeof(Expert)), expect_size("Adapter", sizeof(Adapter));
  expect_size("Sequence", sizeof(Sequence)), expect_size("Batch", sizeof(Batch));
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
  for (int64_t type = 0; type < 3; ++type) {
    CASE(check_unpadded, kRotary, type, 5, 3 + 20 * type, type ? kAnyDistance : 1, 0, type == 2);
    CASE(check_unpadded, kNormsLast, type, 4, 45 - 20 * type, 4, type ? kAnyDistance : 4, type == 0);
    CASE(check_experts, type, type, 1 + 9 * type, 5, 2, type != 1);
  }
  for (const int64_t size : {2, 6, 48, 64})
    CASE(check_rounded, size == 6 ? kBranched : kRotary, 70 + size, 3 + size / 8, size, size == 48);
  CASE(check_rounded, kJoined, 600, 2, 4, false);  // two segments, which threads share
  CASE(check_unpadded, kRotary, kFloat32, 2, 140, 70, 0, true);
  CASE(check_experts, kAllDense, kFloat32, 200, 2, 2, false);  // more rows than a turn
  CASE(check_experts, kAllDense, kFloat32, 12, 40, 9, true);   // more turns than a wave
  CASE(check_paged, kJoined, kFloat32, 3, 140, 3, 5, 0, 2);      // more tokens than a task
  CASE(check_paged, kRotary, kBfloat16, 1, 1, 300, 100, 290, 8);  // keys split among the threads
}
