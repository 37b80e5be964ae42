// Runs sublayers one after another on the residual stream.
#pragma once
#include "kernels/transformer/experts.h"

namespace {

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
      : sublayer_(*step.sublayer), stream_(stream), step_(step), rows_(stream.rows) {}

  Status run() {
    if (!allocate()) return ta::kOutOfMemory;
    if (sublayer_.kind == kFeedForward) return each_slab(&SublayerRun::feed_forward);
    if (step_.phases & kProject) TA_TRY(each_slab(&SublayerRun::project_heads));
    if (!(step_.phases & kAttend)) return ta::kOk;
    const int64_t width = sublayer_.query_width(), size = sublayer_.head_size;
    const Strided queries{{stream_.queries, kFloat32}, 0, size, width};
    const Attention packed{1,  sublayer_.heads,   sublayer_.key_heads, 0, 0, size, size, queries, {}, {}, queries,
                           {}, sublayer_.soft_cap};
    TA_TRY(attend_batch(packed, *step_.batch, step_.room, step_.weights, step_.columns, sublayer_.scale));
    return each_slab(&SublayerRun::add_attended);
  }

 private:
  static constexpr int64_t kRowsOfATask = 4 * kTileRows;

  // Where a token lies in the padded input.
  struct Place {
    int64_t row, column;
  };

  Place place_of(int64_t row) const {
    const Batch& batch = *step_.batch;
    const int64_t i = batch.sequence_of(row);
    return {batch.input_row(i), batch.sequences[i].column + row - batch.sequences[i].top};
  }

  bool allocate() {
    constexpr int64_t kSlabBytes = 2 << 20;
    pitch_ = pitch_of(greater(sublayer_.projected_width(), sublayer_.width));
    slab_rows_ = lesser(rows_at_once(rows_, kTileRows * pitch_ * sizeof(float), kSlabBytes * ta::thread_count()), rows_);
    const int64_t input_bytes = greater(Siblings(sublayer_.inputs, sublayer_.input_count).input_bytes(slab_rows_),
                                        Siblings(&sublayer_.output, 1).input_bytes(slab_rows_));
    const int64_t query_bytes = stream_.queries ? 0 : rows_ * sublayer_.query_width() * 4;
    Room& room = step_.room;
    const bool own_keys = sublayer_.kind == kAttention && !room.key.values.data;
    const int64_t type = room.key.values.type, size = stored_size(sublayer_.head_size, type),
                  head = own_keys ? step_.batch->keys * size : 0;
    const int64_t input_rows = own_keys ? step_.batch->input_row(step_.batch->count - 1) + 1 : 0;
    const int64_t key_bytes = input_rows * sublayer_.key_heads * head * size_of(type);
    const Parts<5> parts({input_bytes, slab_rows_ * pitch_ * 4, query_bytes, key_bytes, key_bytes});
    if (!parts.memory) return false;
    inputs_ = parts.memory, slab_ = parts.at<float>(1);
    if (!stream_.queries) stream_.queries = parts.at<float>(2);
    if (own_keys) {
      room.key = room.value = {{parts.at<char>(3), type}, sublayer_.key_heads * head, head, size};
      room.value.values.data = parts.at<char>(4);
    }
    return true;
  }

  Status each_slab(Status (SublayerRun::*work)(int64_t top, int64_t count)) {
    for (int64_t top = 0; top < rows_; top += slab_rows_) TA_TRY((this->*work)(top, lesser(slab_rows_, rows_ - top)));
    return ta::kOk;
  }

  // Shares a slab's rows among the threads, as body(begin, end, scratch).
  template <class Body> Status in_parts(int64_t count, size_t scratch_bytes, const Body& body) const {
    return parallel(ceil_div(count, kRowsOfATask), scratch_bytes, [&](int64_t index, void* memory) {
      body(index * kRowsOfATask, lesser((index + 1) * kRowsOfATask, count), static_cast<float*>(memory));
    });
  }

  float* stream(int64_t row) const { return stream_.values + row * sublayer_.width; }

  // Takes rows of the stream through the first norm and the input layers, whose outputs go side by side in the slab.
  Status multiply_inputs(int64_t top, int64_t count) {
    const Siblings siblings(sublayer_.inputs, sublayer_.input_count, inputs_, slab_rows_);
    TA_TRY(feed(siblings, count, [&](int64_t r, float* spare) {
      if (sublayer_.norm_before.kind == kNoNorm) return stream(top + r);
      normalise(sublayer_.norm_before, stream(top + r), spare, sublayer_.width);
      return spare;
    }));
    return run_job(Product::side_by_side(siblings, count, slab_, pitch_, ta::thread_count()));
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
          add_scaled(row, branch, sublayer_.branch_scale, width);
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
      if (gated) return activate_gated(sublayer_.activation, row, spare, inner);
      activate(sublayer_.activation, row, spare, inner);
      return spare;
    });
  }

  Status project_heads(int64_t top, int64_t count) {
    TA_TRY(multiply_inputs(top, count));
    const int64_t size = sublayer_.head_size;
    return in_parts(count, greater(2 * size * sizeof(float), store_head_bytes(size)),
                    [&](int64_t begin, int64_t end, float* spare) {
                      Place places[kRowsOfATask];
                      for (int64_t r = begin; r < end; ++r) {
                        float *heads = slab_ + r * pitch_,
                              *queries = stream_.queries + (top + r) * sublayer_.query_width();
                        position_heads(places[r - begin] = place_of(top + r), heads, spare);
                        for (int64_t h = 0; h < sublayer_.heads; ++h)
                          widen({heads + sublayer_.column(0, h), kFloat32}, queries + h * size, size);
                      }
                      if (sublayer_.kind != kAttention) return;
                      store_heads(step_.room.key, kKey, places, begin, end, spare),
                          store_heads(step_.room.value, kValue, places, begin, end, spare);
                    });
  }

  // Normalises and rotates one token's query heads and key heads.
  void position_heads(const Place& place, float* heads, float* spare) const {
    const Batch& batch = *step_.batch;
    const int64_t size = sublayer_.head_size, turned = batch.angle_size;
    const int64_t angles = place.row * batch.angle_stride + place.column * turned;
    const float* cosines = sublayer_.rotates ? as_floats(batch.cosines + angles, spare, turned) : nullptr;
    const float* sines = sublayer_.rotates ? as_floats(batch.sines + angles, spare + turned, turned) : nullptr;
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

  // Stores the keys or values of the slab's rows [begin, end). It goes head by head, because the places
  // of one token's heads are often a power of two apart, and would evict each other from the caches.
  void store_heads(const Strided& to, HeadKind part, const Place* places, int64_t begin, int64_t end, float* spare) const {
    for (int64_t h = 0; h < sublayer_.key_heads; ++h) {
      float* heads = slab_ + sublayer_.column(part, h);
      for (int64_t r = begin; r < end; ++r) {
        const Place& place = places[r - begin];
        store_head(part, heads + r * pitch_, sublayer_.head_size, to.at(place.row, h, step_.room.past + place.column),
                   spare);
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
    for (const Step* step = steps; step < steps + count; ++step) {
      TA_TRY(step->sublayer->kind == kExperts ? ExpertsRun(*stream, *step->sublayer).run()
                                              : SublayerRun(*stream, *step).run());
    }
    return ta::kOk;
  });
}
