// The sublayers of a transformer block (attention and feed-forward), described by data. Each adds its result to the
// residual stream. All values are float32 except keys and values, which have the model's type.
// ops/transformer/sublayer.py declares the same structs for Python.
#pragma once
#include "kernels/linear/activation.h"
#include "kernels/linear/projection.h"
#include "kernels/transformer/attention_paged.h"
#include "kernels/transformer/norm.h"

namespace {

// Cross-attention computes only queries. Its keys and values come from an attention sublayer with no query heads, which
// projects the encoder's states.
enum SublayerKind : int64_t { kAttention, kFeedForward, kCrossAttention };

// stream = norm_after(stream + branch_scale * norm_branch(output(f(inputs(norm_before(stream))))))
struct Sublayer {
  int64_t kind, width;
  Norm norm_before, norm_branch, norm_after;
  double branch_scale;
  // The inputs' outputs lie side by side. For attention they are queries, keys and values. For a feed-forward
  // sublayer they are what is activated and, if they are twice as wide, what that then multiplies.
  int64_t input_count;
  Projection inputs[kMostSiblings], output;
  int64_t activation;
  int64_t heads, key_heads, head_size;
  int64_t interleaved;  // whether each head's query, key and value lie together, as in GPT-NeoX
  int64_t rotates;
  double scale, soft_cap;
  Norm query_norm, key_norm;
  int64_t norms_span_heads;  // otherwise each head is normalised by itself

  int64_t query_width() const { return heads * head_size; }
  int64_t key_width() const { return kind == kAttention ? key_heads * head_size : 0; }

  int64_t projected_width() const {
    int64_t total = 0;
    for (int i = 0; i < input_count; ++i) total += inputs[i].layer.out_features;
    return total;
  }

  // Where head h of the queries (part 0), keys (1) or values (2) starts among the inputs' outputs.
  int64_t column(int part, int64_t h) const {
    return (interleaved ? 3 * h + part : h + (part ? heads + (part - 1) * key_heads : 0)) * head_size;
  }
};

// What the attention sublayers of one call share.
struct Context {
  Values cosines, sines;  // rotary angles, [batch or 1][tokens][angle_size]; or null
  int64_t angle_size;     // the first so many channels of a head rotate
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
  Pages pages;  // if it has requests, the stream is one sequence of their tokens, and `keys` counts only those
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
    const Attention a{stream_.batch, sublayer_.heads, sublayer_.key_heads, stream_.tokens, step_.keys, size, size, queries,
                      step_.key, step_.value, queries, {step_.diagonal, step_.context->mask}, sublayer_.soft_cap, nullptr};
    TA_TRY(step_.pages.requests ? attend_paged(a, step_.pages, sublayer_.scale) : attend(a, sublayer_.scale));
    return each_slab(&SublayerRun::add_attended);
  }

 private:
  bool allocate() {
    constexpr int64_t kSlabBytes = 2 << 20;
    const int64_t widest = greater(sublayer_.projected_width(), sublayer_.width);
    // An odd number of cache lines, so that a tile's rows do not collide in the caches.
    pitch_ = (ceil_div(widest, 16) | 1) * 16;
    slab_rows_ = lesser(rows_at_once(rows_, kTileRows * pitch_ * sizeof(float), kSlabBytes * ta::thread_count()), rows_);
    const int64_t input_bytes = greater(Siblings(sublayer_.inputs, sublayer_.input_count).input_bytes(slab_rows_),
                                        sublayer_.output.input_bytes(slab_rows_));
    const int64_t query_bytes = stream_.queries ? 0 : rows_ * sublayer_.query_width() * 4;
    const bool own_keys = sublayer_.kind == kAttention && !step_.key.values.data;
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
    // A branch with a norm or a scale of its own waits in the slab, whose rows have been read by now.
    const bool waits = sublayer_.norm_branch.kind != kNoNorm || sublayer_.branch_scale != 1;
    const int64_t width = sublayer_.width;
    const Output output = waits ? Output{{slab_, kFloat32}, pitch_} : Output{{stream(top), kFloat32}, width, true};
    TA_TRY(multiply(alone, count, &output));
    if (!waits && sublayer_.norm_after.kind == kNoNorm) return ta::kOk;
    return in_parts(count, 0, [&](int64_t begin, int64_t end, float*) {
      for (int64_t r = begin; r < end; ++r) {
        float *row = stream(top + r), *branch = slab_ + r * pitch_;
        if (waits) {
          normalise_in_place(sublayer_.norm_branch, branch, width);
          each_vector(width, [=, scale = splat(sublayer_.branch_scale)](int64_t at, int64_t last) TA_LAMBDA {
            store_as<kFloat32>(row, at, last, fma(load_as<kFloat32>(branch, at, last), scale, load_as<kFloat32>(row, at, last)));
          });
        }
        normalise_in_place(sublayer_.norm_after, row, width);
      }
    });
  }

  Status feed_forward(int64_t top, int64_t count) {
    const int64_t inner = sublayer_.output.layer.in_features;
    const bool gated = sublayer_.projected_width() > inner;
    TA_TRY(multiply_inputs(top, count));
    return add_output(top, count, [&](int64_t r, float* spare) {
      const float* row = slab_ + r * pitch_;
      activate(sublayer_.activation, row, spare, inner);
      if (!gated) return spare;
      each_vector(inner, [=](int64_t at, int64_t end) TA_LAMBDA {
        store_as<kFloat32>(spare, at, end, load_as<kFloat32>(spare, at, end) * load_as<kFloat32>(row + inner, at, end));
      });
      return spare;
    });
  }

  Status project_heads(int64_t top, int64_t count) {
    TA_TRY(multiply_inputs(top, count));
    const int64_t size = sublayer_.head_size;
    return in_parts(count, 2 * size * sizeof(float), [&](int64_t begin, int64_t end, float* spare) {
      for (int64_t r = begin; r < end; ++r) {
        float *heads = slab_ + r * pitch_, *queries = stream_.queries + (top + r) * sublayer_.query_width();
        position_heads(top + r, heads, spare);
        for (int64_t h = 0; h < sublayer_.heads; ++h) widen({heads + sublayer_.column(0, h), kFloat32}, queries + h * size, size);
      }
      if (sublayer_.kind == kAttention) store_heads(step_.key, 1, top, begin, end), store_heads(step_.value, 2, top, begin, end);
    });
  }

  // Normalises and rotates one token's query heads and key heads.
  void position_heads(int64_t row, float* heads, float* spare) const {
    const Context& context = *step_.context;
    const int64_t size = sublayer_.head_size, turned = context.angle_size;
    const int64_t angles = row / stream_.tokens * context.angle_stride + row % stream_.tokens * turned;
    const float* cosines = sublayer_.rotates ? as_floats(context.cosines + angles, spare, turned) : nullptr;
    const float* sines = sublayer_.rotates ? as_floats(context.sines + angles, spare + turned, turned) : nullptr;
    for (int part = 0; part < 2; ++part) {
      const Norm& norm = part ? sublayer_.key_norm : sublayer_.query_norm;
      const int64_t count = part ? sublayer_.key_width() / size : sublayer_.heads;
      if (sublayer_.norms_span_heads) normalise_in_place(norm, heads + sublayer_.column(part, 0), count * size);
      for (int64_t h = 0; h < count; ++h) {
        float* head = heads + sublayer_.column(part, h);
        if (!sublayer_.norms_span_heads) normalise_in_place(norm, head, size);
        if (sublayer_.rotates) rotate_head(head, turned, cosines, sines);
      }
    }
  }

  // Stores the keys (part 1) or values (2) of the slab's rows [begin, end). It goes head by head, because the places
  // of one token's heads are often a power of two apart, and would evict each other from the caches.
  void store_heads(const Strided& to, int part, int64_t top, int64_t begin, int64_t end) const {
    const int64_t tokens = stream_.tokens, past = step_.keys - tokens;
    for (int64_t h = 0; h < sublayer_.key_heads; ++h) {
      const float* heads = slab_ + sublayer_.column(part, h);
      for (int64_t r = begin, b = (top + r) / tokens, token = (top + r) % tokens; r < end; ++r) {
        narrow(heads + r * pitch_, to.at(b, h, past + token), sublayer_.head_size);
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
