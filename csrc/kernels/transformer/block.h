// A whole transformer block, described by data. ops/transformer/block.py and ops/transformer/chain.py are the Python side of this.
// Everything between its edges is float32, apart from the keys and values, which have the model's type.
#pragma once
#include "kernels/transformer/attention.h"
#include "kernels/transformer/norm.h"
#include "kernels/linear/projection.h"

namespace {

struct Block {
  int64_t width, heads, key_heads, head_size;
  int64_t norm_first;  // otherwise each norm follows its residual sum
  int64_t activation;
  int64_t attention_count;     // 3, or 1 projection that gives queries, keys and values side by side
  int64_t feed_forward_count;  // 1, or 2: a gate, which is activated, and what it multiplies
  double scale;
  Norm attention_norm, feed_forward_norm, query_norm, key_norm;
  Projection attention_in[3], attention_out, feed_forward_in[2], feed_forward_out;

  int64_t query_width() const { return heads * head_size; }
  int64_t key_width() const { return key_heads * head_size; }
  int64_t inner_width() const { return feed_forward_out.layer.in_features; }
};

// A cache that must be updated from outside takes the two halves in two calls.
enum Half : int64_t { kProject = 1, kAttendAndFeedForward = 2 };

struct Pass {
  const Block* block;
  int64_t halves, batch, tokens, type;
  void *input, *output;  // [batch * tokens][width], of `type`. Either is null where `stream` joins two passes
  float* stream;         // the same in float32. It is `output` for a float32 model
  int64_t carried;       // whether `stream` holds what the block before this one rounded to give `input`
  float* queries;        // [batch * tokens][query_width], or null
  void *cosines, *sines;  // [batch or 1][tokens][head_size], of `type`; or null
  int64_t angle_stride;   // from one sequence to the next
  int64_t past, keys;     // the tokens' keys and values go to the rows from `past` on, of `keys` in all
  Strided key, value;     // with null data, they are kept only for this call
  Mask mask;
};

// The first half of a head turns with the second.
inline void turn(float* head, int64_t size, const float* cosines, const float* sines) {
  const int64_t half = size / 2;
  each_vector(half, [=](int64_t at, int64_t end) TA_LAMBDA {
    const auto get = [=](const float* from) TA_LAMBDA { return load_as<kFloat32>(from, at, end); };
    const Floats low = get(head), high = get(head + half);
    store_as<kFloat32>(head, at, end, low * get(cosines) - high * get(sines));
    store_as<kFloat32>(head + half, at, end, high * get(cosines + half) + low * get(sines + half));
  });
}

// Widens `input` into `stream`, but keeps each value there that rounds to the input's.
inline void refresh(Values input, float* stream, int64_t count) {
  with_type(input.type, [=](auto type) {
    each_vector(count, [=](int64_t at, int64_t end) TA_LAMBDA {
      const Floats given = load_as<type.value>(input.data, at, end), kept = load_as<kFloat32>(stream, at, end);
      Floats rounded;
      store_as<type.value>(&rounded, 0, kept);
      store_as<kFloat32>(stream, at, end, load_as<type.value>(&rounded, 0) == given ? kept : given);
    });
  });
}

class BlockRun {
 public:
  explicit BlockRun(const Pass& pass) : block_(*pass.block), pass_(pass), rows_(pass.batch * pass.tokens) {}

  Status run() {
    if (!allocate()) return ta::kOutOfMemory;
    for (int64_t top = 0; pass_.halves & kProject && top < rows_; top += step_) {
      if (const Status status = project(top, lesser(step_, rows_ - top))) return status;
    }
    if (!(pass_.halves & kAttendAndFeedForward)) return ta::kOk;
    const int64_t width = block_.query_width(), size = block_.head_size;
    const Strided queries{{pass_.queries, kFloat32}, pass_.tokens * width, size, width};
    const Attention attention{pass_.batch, block_.heads, block_.key_heads, pass_.tokens, pass_.keys, size,      size,
                              queries,     pass_.key,    pass_.value,      queries,      pass_.mask};
    if (const Status status = attend(attention, block_.scale)) return status;
    for (int64_t top = 0; top < rows_; top += step_) {
      if (const Status status = finish(top, lesser(step_, rows_ - top))) return status;
    }
    return ta::kOk;
  }

 private:
  // Rows go through the products a slab at a time, so that what lies between two products stays in cache.
  bool allocate() {
    constexpr int64_t kSlabBytes = 2 << 20;
    const int64_t widest = greater(block_.query_width() + 2 * block_.key_width(), block_.inner_width());
    // An odd number of cache lines, so that a tile's rows do not collide in the caches.
    pitch_ = (ceil_div(widest, 16) | 1) * 16;
    step_ = lesser(rows_at_once(rows_, kTileRows * pitch_ * sizeof(float), kSlabBytes * ta::thread_count()), rows_);
    const int64_t input_bytes =
        greater(greater(Siblings(block_.attention_in, block_.attention_count).input_bytes(step_),
                        Siblings(block_.feed_forward_in, block_.feed_forward_count).input_bytes(step_)),
                greater(block_.attention_out.input_bytes(step_), block_.feed_forward_out.input_bytes(step_)));
    const int64_t key_bytes = pass_.key.values.data ? 0 : rows_ * block_.key_width() * size_of(pass_.type);
    const int64_t sizes[] = {input_bytes, step_ * pitch_ * 4, pass_.queries ? 0 : rows_ * block_.query_width() * 4,
                             key_bytes, key_bytes};
    int64_t starts[6] = {};
    for (int i = 0; i < 5; ++i) starts[i + 1] = starts[i] + round_up(sizes[i], 64);
    char* memory = static_cast<char*>(ta::scratch(ta::Scratch::kCaller, starts[5]));
    if (!memory) return false;
    inputs_ = memory;
    slab_ = reinterpret_cast<float*>(memory + starts[1]);
    if (!pass_.queries) pass_.queries = reinterpret_cast<float*>(memory + starts[2]);
    if (key_bytes) {
      const int64_t head = pass_.tokens * block_.head_size;
      pass_.key = {{memory + starts[3], pass_.type}, block_.key_heads * head, head, block_.head_size};
      pass_.value = pass_.key, pass_.value.values.data = memory + starts[4];
    }
    return true;
  }

  float* stream(int64_t row) const { return pass_.stream + row * block_.width; }
  Output slab(int64_t column = 0) const { return {{slab_ + column, kFloat32}, pitch_}; }

  // stream += projection(rows), where those are `pitch` floats apart.
  Status add_to_stream(const Projection& projection, const float* rows, int64_t pitch, int64_t top, int64_t count) {
    const Siblings alone(&projection, 1, inputs_, step_);
    if (const Status status = feed(alone, count, [&](int64_t r, float*) { return rows + r * pitch; })) return status;
    const Output sum{{stream(top), kFloat32}, block_.width, kIdentity, Combine::kAdd};
    return multiply(alone, count, &sum);
  }

  template <class Body> Status each_row(int64_t count, size_t scratch_bytes, const Body& body) const {
    constexpr int64_t kRowsOfATask = 2 * kTileRows;
    return parallel(ceil_div(count, kRowsOfATask), scratch_bytes, [&](int64_t index, void* memory) {
      for (int64_t r = index * kRowsOfATask; r < lesser((index + 1) * kRowsOfATask, count); ++r) body(r, memory);
    });
  }

  Status project(int64_t top, int64_t count) {
    const int64_t width = block_.width;
    const Siblings siblings(block_.attention_in, block_.attention_count, inputs_, step_);
    const Status fed = feed(siblings, count, [&](int64_t r, float* spare) {
      float* row = stream(top + r);
      if (pass_.input) (pass_.carried ? refresh : widen)(Values{pass_.input, pass_.type} + (top + r) * width, row, width);
      if (!block_.norm_first) return row;
      normalise(block_.attention_norm, row, spare, width);
      return spare;
    });
    if (fed) return fed;
    const Output outputs[] = {slab(), slab(block_.query_width()), slab(block_.query_width() + block_.key_width())};
    if (const Status status = multiply(siblings, count, outputs)) return status;
    return each_row(count, 2 * block_.head_size * sizeof(float), [&](int64_t r, void* memory) {
      deal_heads(top + r, slab_ + r * pitch_, static_cast<float*>(memory));
    });
  }

  // Takes one token's queries, keys and values, side by side, to where attention reads them.
  void deal_heads(int64_t row, float* heads, float* spare) const {
    const int64_t size = block_.head_size, b = row / pass_.tokens, token = row % pass_.tokens;
    const int64_t angles = b * pass_.angle_stride + token * size;
    const float* cosines = pass_.cosines ? as_floats(Values{pass_.cosines, pass_.type} + angles, spare, size) : nullptr;
    const float* sines = cosines ? as_floats(Values{pass_.sines, pass_.type} + angles, spare + size, size) : nullptr;
    for (int64_t h = 0; h < block_.heads + block_.key_heads; ++h) {
      const Norm& norm = h < block_.heads ? block_.query_norm : block_.key_norm;
      if (norm.kind != kNoNorm) normalise(norm, heads + h * size, heads + h * size, size);
      if (cosines) turn(heads + h * size, size, cosines, sines);
    }
    memcpy(pass_.queries + row * block_.query_width(), heads, block_.query_width() * sizeof(float));
    const float* keys = heads + block_.query_width();
    for (int64_t h = 0; h < block_.key_heads; ++h) {
      narrow(keys + h * size, pass_.key.at(b, h, pass_.past + token), size);
      narrow(keys + block_.key_width() + h * size, pass_.value.at(b, h, pass_.past + token), size);
    }
  }

  Status finish(int64_t top, int64_t count) {
    const int64_t width = block_.width, attended = block_.query_width();
    if (const Status status = add_to_stream(block_.attention_out, pass_.queries + top * attended, attended, top, count)) {
      return status;
    }
    const Siblings siblings(block_.feed_forward_in, block_.feed_forward_count, inputs_, step_);
    const Status fed = feed(siblings, count, [&](int64_t r, float* spare) {
      float* to = block_.norm_first ? spare : stream(top + r);
      normalise(block_.norm_first ? block_.feed_forward_norm : block_.attention_norm, stream(top + r), to, width);
      return to;
    });
    if (fed) return fed;
    Output outputs[] = {slab(), slab()};
    outputs[0].activation = block_.activation, outputs[1].combine = Combine::kMultiply;
    if (const Status status = multiply(siblings, count, outputs, siblings.count > 1)) return status;
    if (const Status status = add_to_stream(block_.feed_forward_out, slab_, pitch_, top, count)) return status;
    const bool narrows = pass_.output && pass_.output != pass_.stream;
    if (block_.norm_first && !narrows) return ta::kOk;
    return each_row(count, 0, [&](int64_t r, void*) {
      float* row = stream(top + r);
      if (!block_.norm_first) normalise(block_.feed_forward_norm, row, row, width);
      if (narrows) narrow(row, Values{pass_.output, pass_.type} + (top + r) * width, width);
    });
  }

  const Block& block_;
  Pass pass_;
  int64_t rows_, step_, pitch_;
  void* inputs_;
  float* slab_;  // [step_][pitch_]
};

}  // namespace

// `passes` need not be aligned. The calling thread runs `aside`, if there is one, before it takes its part.
TA_KERNEL(blocks)(const char* passes, int64_t count, void (*aside)()) {
  return as_team(aside, [&] {
    Status status = ta::kOk;
    for (int64_t i = 0; i < count && !status; ++i) status = BlockRun(load<Pass>(passes + i * sizeof(Pass))).run();
    return status;
  });
}
