// The sublayers of a transformer block (attention, feed-forward and experts), described by data. Each adds its result to the
// residual stream. All values are float32 except keys and values, which have the model's type or 8 bits.
// ops/transformer/sublayer.py declares the same structs for Python.
#pragma once
#include "kernels/linear/activation.h"
#include "kernels/linear/projection.h"
#include "kernels/transformer/batch.h"
#include "kernels/transformer/norm.h"

namespace {

// Cross-attention computes only queries. Its keys and values come from an attention sublayer with no query heads, which
// projects the encoder's states.
enum SublayerKind : int64_t { kAttention, kFeedForward, kCrossAttention, kExperts };

inline int64_t total_width(const Projection* layers, int64_t count) {
  int64_t total = 0;
  for (int i = 0; i < count; ++i) total += layers[i].layer.out_features;
  return total;
}

// A gated feed-forward network. Its inputs' outputs lie side by side: what is activated, and what that multiplies.
struct Expert {
  int64_t input_count;
  Projection inputs[2], output;
};

// stream = norm_after(stream + branch_scale * norm_branch(output(f(inputs(norm_before(stream))))))
struct Sublayer {
  int64_t kind, width;
  Norm norm_before, norm_branch, norm_after;
  double branch_scale;
  // The inputs' outputs lie side by side. For attention they are queries, keys and values. For a feed-forward
  // sublayer they are what is activated and, if they are twice as wide, what that then multiplies. For experts they are
  // the router's logits and, if the last expert is shared by all rows, its gate; `output` is then unused.
  int64_t input_count;
  Projection inputs[kMostSiblings], output;
  int64_t activation;
  int64_t heads, key_heads, head_size;
  int64_t interleaved;  // whether each head's query, key and value lie together, as in GPT-NeoX
  int64_t rotates;
  double scale, soft_cap;
  Norm query_norm, key_norm;
  int64_t norms_span_heads;  // otherwise each head is normalised by itself
  const Expert* experts;
  int64_t chosen_experts;
  int64_t renormalises;  // whether the chosen experts' weights sum to one

  int64_t query_width() const { return heads * head_size; }
  int64_t key_width() const { return kind == kAttention ? key_heads * head_size : 0; }

  int64_t projected_width() const { return total_width(inputs, input_count); }

  // Where head h of the queries (part 0), keys (1) or values (2) starts among the inputs' outputs.
  int64_t column(int part, int64_t h) const {
    return (interleaved ? 3 * h + part : h + (part ? heads + (part - 1) * key_heads : 0)) * head_size;
  }
};

// Attention can run in two calls, so that Python can update a cache or drop queries in between.
enum Phase : int64_t { kProject = 1, kAttend = 2 };

// One sublayer's turn. Only attention reads the fields after the first.
struct Step {
  const Sublayer* sublayer;
  const Batch* batch;
  int64_t phases;
  Room room;        // kProject fills the tokens' rows
  float* weights;   // null, or zeros that take the softmax: [sequences][heads][columns][keys]
  int64_t columns;
};

struct Stream {
  float* values;  // [rows][width]
  int64_t rows;
  float* queries;  // [rows][query_width]; with null they are scratch
};

// An odd number of cache lines, so that a tile's rows do not collide in the caches.
inline int64_t pitch_of(int64_t width) { return (ceil_div(width, 16) | 1) * 16; }

// Writes activation(row[i]) · row[inner + i], and returns where.
inline float* activate_gated(int64_t activation, const float* row, float* to, int64_t inner) {
  activate(activation, row, to, inner);
  each_vector(inner, [=](int64_t at, int64_t end) TA_LAMBDA {
    store_as<kFloat32>(to, at, end, load_as<kFloat32>(to, at, end) * load_as<kFloat32>(row + inner, at, end));
  });
  return to;
}

inline void add_scaled(float* row, const float* branch, float scale, int64_t width) {
  each_vector(width, [=](int64_t at, int64_t end) TA_LAMBDA {
    store_as<kFloat32>(row, at, end, fma(load_as<kFloat32>(branch, at, end), splat(scale), load_as<kFloat32>(row, at, end)));
  });
}

}  // namespace
