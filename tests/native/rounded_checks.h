// Attention on 8-bit keys and values, against a softmax in double precision on what their codes stand for.
#pragma once
#include "block_model.h"

// The orthogonal Hadamard transform of each block of a head, from its definition.
inline Rows rotated(const Rows& head) {
  const size_t block = head.size() & -head.size();
  Rows out(head.size());
  for (size_t i = 0; i < head.size(); ++i) {
    for (size_t j = 0; j < block; ++j)
      out[i] += (__builtin_parityll(i % block & j) ? -1 : 1) * head[i - i % block + j] / std::sqrt(block);
  }
  return out;
}

// [rows][codes, then a scale]
struct RoundedHeads {
  int64_t size, stride;
  Buffer<int8_t> bytes;

  RoundedHeads(int64_t rows, int64_t size) : size(size), stride(ceil_div(size, 4) * 4 + 4), bytes(rows * stride) {}

  Rows operator[](int64_t row) const {
    float scale;
    memcpy(&scale, &bytes[(row + 1) * stride - 4], sizeof scale);
    Rows head;
    for (int64_t d = 0; d < size; ++d) head.push_back(bytes[row * stride + d] * scale);
    return rotated(head);
  }
};

// With `flat`, all keys have one weight and all values' codes are the largest, which tries the limits of 16-bit sums.
inline void check_rounded(int style, int64_t tokens, int64_t queries, int64_t size, bool flat) {
  const int64_t width = 8;
  const AnyBlock model(style, kAllDense, kFloat32, width, size, 1);
  const int64_t heads = model.heads, key_heads = model.key_heads, turned = model.angle_size(), past = tokens - queries;
  const Typed stream(kFloat32, tokens * width), cosines(kFloat32, tokens * turned), sines(kFloat32, tokens * turned);
  const RoundedHeads stored[] = {{key_heads * tokens, size}, {key_heads * tokens, size}};
  const auto strided = [&](int part) {
    return Strided{stored[part].bytes.data(), kByte, 0, tokens * stored[0].stride, stored[0].stride};
  };

  // A block writes them.
  const Typed projected(kFloat32, tokens * heads * size);
  const Sequence sequence{0, tokens, 0, 0, 0, tokens};
  const Batch batch{
      1, &sequence, tokens, kAnyDistance, 0, {}, {cosines.data(), kFloat32, sines.data(), kFloat32, turned, 0}};
  const Step step{&model.attention, &batch, 1, strided(0), strided(1)};
  const Stream rows{stream.data(), tokens, reinterpret_cast<float*>(projected.data())};
  const Rows normed = model.norms[0](values_of(stream));
  call("sublayers", &rows, &step, 1);
  Rows restored[2];
  for (int part = 0; part < 2; ++part) {
    const Rows wanted = model.projected(1 + part, normed, cosines, sines);
    Rows by_token;
    for (int64_t at = 0; at < tokens * key_heads; ++at) {
      for (const double value : stored[part][at % key_heads * tokens + at / key_heads]) by_token.push_back(value);
    }
    expect_close(by_token, wanted, 0.01, part ? "values" : "keys");
    for (int64_t row = 0; row < key_heads * tokens; ++row) {
      if (flat) memset(&stored[part].bytes[row * stored[0].stride], part ? 127 : 0, size);
      if (flat) memcpy(&stored[part].bytes[(row + 1) * stored[0].stride - 4], &stored[part].bytes[stored[0].stride - 4], 4);
      for (const double value : stored[part][row]) restored[part].push_back(value);
    }
  }

  const auto attend = [&](int64_t first) {
    const Typed out(kFloat32, (tokens - first) * heads * size);
    const Strided query{projected.data(first * heads * size), kFloat32, 0, size, heads * size};
    const Attention arguments{1, heads, key_heads, tokens - first, tokens, size, size, query, strided(0), strided(1),
                              {out.data(), kFloat32, 0, size, heads * size}, first, {}, model.attention.soft_cap};
    call("attention", &arguments, static_cast<float>(model.attention.scale));
    return values_of(out);
  };
  const Rows found = attend(past), all = values_of(projected), last = attend(tokens - 1);
  const Rows wanted =
      model.attended(Rows(all.begin() + past * heads * size, all.end()), restored[0], restored[1], queries, tokens);
  expect_close(found, wanted, 0.025, "attention");
  expect(std::equal(last.rbegin(), last.rend(), found.rbegin()), "a query alone differs");
}
