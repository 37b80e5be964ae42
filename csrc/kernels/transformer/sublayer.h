// The sublayers of a transformer block (attention and feed-forward), described by data. Each adds its result to the
// residual stream. All values are float32 except keys and values, which have the model's type.
// ops/transformer/sublayer.py declares the same structs for Python.
#pragma once
#include "kernels/linear/activation.h"
#include "kernels/linear/projection.h"
#include "kernels/transformer/attention.h"
#include "kernels/transformer/norm.h"

namespace {

enum SublayerKind : int64_t { kAttention, kFeedForward };

struct Sublayer {
  int64_t kind, width;
  Norm norm_before;  // of the sublayer's input
  Norm norm_after;   // of the stream, after the residual sum
  // Attention has 3 inputs, or 1 that gives queries, keys and values side by side.
  // A feed-forward sublayer has 1, or 2: a gate, which is activated, and the layer that it multiplies.
  int64_t input_count;
  Projection inputs[kMostSiblings], output;
  int64_t activation;
  int64_t heads, key_heads, head_size;
  double scale;
  Norm query_norm, key_norm;  // of each head

  int64_t query_width() const { return heads * head_size; }
  int64_t key_width() const { return key_heads * head_size; }
};

// What the attention sublayers of one call share.
struct Context {
  Values cosines, sines;  // rotary angles, [batch or 1][tokens][head_size]; or null
  int64_t angle_stride;   // from one sequence to the next
  Strided mask;
};

// Attention can run in two calls, so that Python can update a cache or drop queries in between.
enum Phase : int64_t { kProject = 1, kAttend = 2 };

// One sublayer's turn. Only attention reads the fields after the first.
struct Step {
  const Sublayer* sublayer;
  const Context* context;
  int64_t phases;
  int64_t keys, diagonal;  // as in Attention
  // [batch][key_heads][keys][head_size]. kProject fills the last `tokens` rows. With null data they are scratch.
  Strided key, value;
};

struct Stream {
  float* values;  // [batch * tokens][width]
  int64_t batch, tokens;
  float* queries;  // [batch * tokens][query_width]; with null they are scratch
};

// Rotates channel i of a head with channel i + size / 2.
inline void rotate_head(float* head, int64_t size, const float* cosines, const float* sines) {
  const int64_t half = size / 2;
  each_vector(half, [=](int64_t at, int64_t end) TA_LAMBDA {
    const auto get = [=](const float* from) TA_LAMBDA { return load_as<kFloat32>(from, at, end); };
    const Floats low = get(head), high = get(head + half);
    store_as<kFloat32>(head, at, end, low * get(cosines) - high * get(sines));
    store_as<kFloat32>(head + half, at, end, high * get(cosines + half) + low * get(sines + half));
  });
}

// Rows go through the products a slab at a time, so that what lies between two products stays in cache.
class SublayerRun {
 public:
  SublayerRun(const Stream& stream, const Step& step)
      : sublayer_(*step.sublayer), stream_(stream), step_(step), rows_(stream.batch * stream.tokens) {}

  Status run() {
    if (!allocate()) return ta::kOutOfMemory;
    if (sublayer_.kind == kFeedForward) return each_slab(&SublayerRun::feed_forward);
    if (step_.phases & kProject) TA_TRY(each_slab(&SublayerRun::project_heads));
    if (!(step_.phases & kAttend)) return ta::kOk;
    const int64_t width = sublayer_.query_width(), size = sublayer_.head_size;
    const Strided queries{{stream_.queries, kFloat32}, stream_.tokens * width, size, width};
    TA_TRY(attend({stream_.batch, sublayer_.heads, sublayer_.key_heads, stream_.tokens, step_.keys, size, size, queries,
                   step_.key, step_.value, queries, {step_.diagonal, step_.context->mask}},
                  sublayer_.scale));
    return each_slab(&SublayerRun::add_attended);
  }

 private:
  bool allocate() {
    constexpr int64_t kSlabBytes = 2 << 20;
    const bool attends = sublayer_.kind != kFeedForward;
    int64_t widest = 0;
    for (int i = 0; i < sublayer_.input_count; ++i) widest += sublayer_.inputs[i].layer.out_features;
    // An odd number of cache lines, so that a tile's rows do not collide in the caches.
    pitch_ = (ceil_div(widest, 16) | 1) * 16;
    slab_rows_ = lesser(rows_at_once(rows_, kTileRows * pitch_ * sizeof(float), kSlabBytes * ta::thread_count()), rows_);
    const int64_t input_bytes = greater(Siblings(sublayer_.inputs, sublayer_.input_count).input_bytes(slab_rows_),
                                        sublayer_.output.input_bytes(slab_rows_));
    const int64_t query_bytes = stream_.queries ? 0 : rows_ * sublayer_.query_width() * 4;
    const bool own_keys = attends && !step_.key.values.data;
    const int64_t key_bytes = own_keys ? rows_ * sublayer_.key_width() * size_of(step_.key.values.type) : 0;
    const int64_t sizes[] = {input_bytes, slab_rows_ * pitch_ * 4, query_bytes, key_bytes, key_bytes};
    int64_t starts[6] = {};
    for (int i = 0; i < 5; ++i) starts[i + 1] = starts[i] + round_up(sizes[i], 64);
    char* memory = static_cast<char*>(ta::scratch(ta::Scratch::kCaller, starts[5]));
    if (!memory) return false;
    inputs_ = memory;
    slab_ = reinterpret_cast<float*>(memory + starts[1]);
    if (!stream_.queries) stream_.queries = reinterpret_cast<float*>(memory + starts[2]);
    if (own_keys) {
      const int64_t head = stream_.tokens * sublayer_.head_size;
      step_.key = {{memory + starts[3], step_.key.values.type}, sublayer_.key_heads * head, head, sublayer_.head_size};
      step_.value = step_.key, step_.value.values.data = memory + starts[4];
    }
    return true;
  }

  Status each_slab(Status (SublayerRun::*work)(int64_t top, int64_t count)) {
    for (int64_t top = 0; top < rows_; top += slab_rows_) TA_TRY((this->*work)(top, lesser(slab_rows_, rows_ - top)));
    return ta::kOk;
  }

  // Shares a slab's rows among the threads, as body(begin, end, scratch).
  template <class Body> Status in_parts(int64_t count, size_t scratch_bytes, const Body& body) const {
    constexpr int64_t kRowsOfATask = 4 * kTileRows;
    return parallel(ceil_div(count, kRowsOfATask), scratch_bytes, [&](int64_t index, void* memory) {
      body(index * kRowsOfATask, lesser((index + 1) * kRowsOfATask, count), static_cast<float*>(memory));
    });
  }

  float* stream(int64_t row) const { return stream_.values + row * sublayer_.width; }

  // Takes rows of the stream through the first norm and the input layers, whose outputs go side by side in the slab.
  Status multiply_inputs(int64_t top, int64_t count) {
    Output outputs[kMostSiblings];
    for (int64_t i = 0, column = 0; i < sublayer_.input_count; column += sublayer_.inputs[i++].layer.out_features) {
      outputs[i] = {{slab_ + column, kFloat32}, pitch_};
    }
    const Siblings siblings(sublayer_.inputs, sublayer_.input_count, inputs_, slab_rows_);
    TA_TRY(feed(siblings, count, [&](int64_t r, float* spare) {
      if (sublayer_.norm_before.kind == kNoNorm) return stream(top + r);
      normalise(sublayer_.norm_before, stream(top + r), spare, sublayer_.width);
      return spare;
    }));
    return multiply(siblings, count, outputs);
  }

  // Takes rows through the output layer, the residual sum and the last norm. `source` is as for `feed`.
  template <class Source> Status add_output(int64_t top, int64_t count, const Source& source) {
    const Siblings alone(&sublayer_.output, 1, inputs_, slab_rows_);
    TA_TRY(feed(alone, count, source));
    const Output sum{{stream(top), kFloat32}, sublayer_.width, true};
    TA_TRY(multiply(alone, count, &sum));
    if (sublayer_.norm_after.kind == kNoNorm) return ta::kOk;
    return in_parts(count, 0, [&](int64_t begin, int64_t end, float*) {
      for (int64_t r = top + begin; r < top + end; ++r) normalise(sublayer_.norm_after, stream(r), stream(r), sublayer_.width);
    });
  }

  Status feed_forward(int64_t top, int64_t count) {
    const int64_t inner = sublayer_.output.layer.in_features;
    TA_TRY(multiply_inputs(top, count));
    return add_output(top, count, [&](int64_t r, float* spare) {
      const float* row = slab_ + r * pitch_;
      activate(sublayer_.activation, row, spare, inner);
      if (sublayer_.input_count == 1) return spare;
      each_vector(inner, [=](int64_t at, int64_t end) TA_LAMBDA {
        store_as<kFloat32>(spare, at, end, load_as<kFloat32>(spare, at, end) * load_as<kFloat32>(row + inner, at, end));
      });
      return spare;
    });
  }

  Status project_heads(int64_t top, int64_t count) {
    TA_TRY(multiply_inputs(top, count));
    const int64_t size = sublayer_.head_size, queries = sublayer_.query_width();
    return in_parts(count, 2 * size * sizeof(float), [&](int64_t begin, int64_t end, float* spare) {
      for (int64_t r = begin; r < end; ++r) {
        position_heads(top + r, slab_ + r * pitch_, spare);
        memcpy(stream_.queries + (top + r) * queries, slab_ + r * pitch_, queries * sizeof(float));
      }
      store_heads(step_.key, queries, top, begin, end);
      store_heads(step_.value, queries + sublayer_.key_width(), top, begin, end);
    });
  }

  // Normalises and rotates one token's query heads and key heads, which lie side by side.
  void position_heads(int64_t row, float* heads, float* spare) const {
    const Context& context = *step_.context;
    const int64_t size = sublayer_.head_size;
    const int64_t angles = row / stream_.tokens * context.angle_stride + row % stream_.tokens * size;
    const float* cosines = context.cosines.data ? as_floats(context.cosines + angles, spare, size) : nullptr;
    const float* sines = cosines ? as_floats(context.sines + angles, spare + size, size) : nullptr;
    for (int64_t h = 0; h < sublayer_.heads + sublayer_.key_heads; ++h) {
      const Norm& norm = h < sublayer_.heads ? sublayer_.query_norm : sublayer_.key_norm;
      if (norm.kind != kNoNorm) normalise(norm, heads + h * size, heads + h * size, size);
      if (cosines) rotate_head(heads + h * size, size, cosines, sines);
    }
  }

  // Stores the slab's rows [begin, end) from `column` on. It goes head by head, because the places of one token's
  // heads are often a power of two apart, and would evict each other from the caches.
  void store_heads(const Strided& to, int64_t column, int64_t top, int64_t begin, int64_t end) const {
    const int64_t size = sublayer_.head_size, tokens = stream_.tokens, past = step_.keys - tokens;
    for (int64_t h = 0; h < sublayer_.key_heads; ++h, column += size) {
      for (int64_t r = begin, b = (top + r) / tokens, token = (top + r) % tokens; r < end; ++r) {
        narrow(slab_ + r * pitch_ + column, to.at(b, h, past + token), size);
        if (++token == tokens) token = 0, ++b;
      }
    }
  }

  // Attention has written its result over the queries.
  Status add_attended(int64_t top, int64_t count) {
    const int64_t width = sublayer_.query_width();
    return add_output(top, count, [&](int64_t r, float*) { return stream_.queries + (top + r) * width; });
  }

  const Sublayer& sublayer_;
  Stream stream_;
  Step step_;
  int64_t rows_, slab_rows_, pitch_;
  void* inputs_;  // a slab's rows, prepared for a product
  float* slab_;   // [slab_rows_][pitch_]
};

}  // namespace

TA_KERNEL(sublayers)(const Stream* stream, const Step* steps, int64_t count) {
  return as_team([&] {
    for (int64_t i = 0; i < count; ++i) TA_TRY(SublayerRun(*stream, steps[i]).run());
    return ta::kOk;
  });
}
