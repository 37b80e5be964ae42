// A mixture of experts, in three steps: choose each row's experts, compute each expert on its rows, and sum.
// A row adds its experts in their order, so its result does not depend on the other rows.
#pragma once
#include "kernels/transformer/sublayer.h"

namespace {

class ExpertsRun {
 public:
  ExpertsRun(const Stream& stream, const Sublayer& sublayer)
      : sublayer_(sublayer),
        stream_(stream),
        routed_(sublayer.inputs[0].layer.out_features),
        experts_(sublayer.projected_width()),
        picks_of_a_row_(sublayer.chosen_experts + experts_ - routed_) {}

  Status run() {
    if (!allocate()) return ta::kOutOfMemory;
    for (top_ = 0; top_ < stream_.rows; top_ += slab_rows_) {
      const int64_t count = lesser(slab_rows_, stream_.rows - top_);
      TA_TRY(route(count));
      sort_picks(count);
      for (int64_t expert = 0, done = 0; done < count * picks_of_a_row_;) TA_TRY(run_wave(next_wave(expert, done)));
    }
    return ta::kOk;
  }

 private:
  static constexpr int64_t kMostTurns = 32, kMostRowsOfATurn = 32 * kTileRows;

  struct Pick {
    int32_t row, expert;
    float weight;
  };

  // One expert on some of its rows. A wave is as many turns as fit the arena, and each of its steps is one parallel step.
  struct Turn {
    const Expert* expert;
    const Pick* picks;
    int64_t count;
    char* inputs = nullptr;
    float* values = nullptr;  // [count][pitch]: the inputs' outputs, and then the expert's

    int64_t pitch() const {
      return pitch_of(greater(total_width(expert->inputs, expert->input_count), expert->output.layer.out_features));
    }
    int64_t input_bytes() const {
      return greater(Siblings(expert->inputs, expert->input_count).input_bytes(count),
                     Siblings(&expert->output, 1).input_bytes(count));
    }
    int64_t bytes() const { return input_bytes() + count * pitch() * 4; }
    Siblings first() const { return {expert->inputs, expert->input_count, inputs, count}; }
    Siblings second() const { return {&expert->output, 1, inputs, count}; }
  };

  bool allocate() {
    // An expert gets a small share of the rows, so a slab is large.
    constexpr int64_t kSlabBytes = 4 << 20, kArenaBytes = 1 << 20;
    slab_rows_ = lesser(rows_at_once(stream_.rows, kTileRows * sublayer_.width * 4, kSlabBytes), stream_.rows);
    arena_bytes_ = kArenaBytes * ta::thread_count();
    for (int64_t e = 0; e < experts_; ++e) {
      arena_bytes_ =
          greater(arena_bytes_, Turn{sublayer_.experts + e, nullptr, lesser(slab_rows_, kMostRowsOfATurn)}.bytes());
    }
    arena_bytes_ = greater(arena_bytes_, Siblings(sublayer_.inputs, sublayer_.input_count).input_bytes(slab_rows_));
    const int64_t pick_bytes = slab_rows_ * picks_of_a_row_ * sizeof(Pick);
    const Parts<6> parts({arena_bytes_, slab_rows_ * sublayer_.width * 4, slab_rows_ * experts_ * 4, pick_bytes,
                          pick_bytes, experts_ * 8});
    if (!parts.memory) return false;
    arena_ = parts.at<char>(0), normed_ = parts.at<float>(1), logits_ = parts.at<float>(2);
    by_row_ = parts.at<Pick>(3), by_expert_ = parts.at<Pick>(4), ends_ = parts.at<int64_t>(5);
    return true;
  }

  float* stream(int64_t row) const { return stream_.values + (top_ + row) * sublayer_.width; }

  Status route(int64_t count) {
    const Siblings routers(sublayer_.inputs, sublayer_.input_count, arena_, slab_rows_);
    TA_TRY(feed(routers, count, [&](int64_t r, float*) {
      normalise(sublayer_.norm_before, stream(r), normed_ + r * sublayer_.width, sublayer_.width);
      return normed_ + r * sublayer_.width;
    }));
    TA_TRY(run_job(Product::side_by_side(routers, count, logits_, experts_, ta::thread_count())));
    constexpr int64_t kRowsOfATask = 64;
    return parallel(ceil_div(count, kRowsOfATask), 0, [&](int64_t index, void*) {
      for (int64_t r = index * kRowsOfATask; r < lesser((index + 1) * kRowsOfATask, count); ++r) choose(r);
    });
  }

  // Turns a row's logits into its picks. A NaN makes the weights NaN, and the picks are distinct experts all the same.
  void choose(int32_t row) const {
    float* shares = logits_ + row * experts_;
    float peak = shares[0], total = 0, chosen_total = 0;
    for (int64_t e = 1; e < routed_; ++e) peak = greater(peak, shares[e]);
    for (int64_t e = 0; e < routed_; ++e) total += shares[e] = __builtin_expf(shares[e] - peak);
    Pick* picks = by_row_ + row * picks_of_a_row_;
    for (int64_t k = 0; k < sublayer_.chosen_experts; ++k) {
      int32_t best = 0;
      for (int32_t e = 1; e < routed_; ++e) best = shares[best] < 0 || shares[e] > shares[best] ? e : best;
      picks[k] = {row, best, shares[best]};
      chosen_total += shares[best], shares[best] = -1;
    }
    for (int64_t k = 0; k < sublayer_.chosen_experts; ++k)
      picks[k].weight /= sublayer_.renormalises ? chosen_total + 0 * total : total;
    if (experts_ > routed_)
      picks[sublayer_.chosen_experts] = {row, static_cast<int32_t>(routed_),
                                         1 / (1 + __builtin_expf(-shares[routed_]))};
  }

  void sort_picks(int64_t count) {
    const Pick* end = by_row_ + count * picks_of_a_row_;
    memset(ends_, 0, experts_ * sizeof(int64_t));
    for (const Pick* pick = by_row_; pick < end; ++pick) ++ends_[pick->expert];
    for (int64_t e = 0, start = 0; e < experts_; ++e) start += ends_[e], ends_[e] = start - ends_[e];
    for (const Pick* pick = by_row_; pick < end; ++pick) by_expert_[ends_[pick->expert]++] = *pick;
  }

  // Fills `turns_` from the pick `done` on, and returns how many there are.
  int64_t next_wave(int64_t& expert, int64_t& done) {
    int64_t count = 0;
    for (int64_t used = 0; count < kMostTurns && done < ends_[experts_ - 1];) {
      while (ends_[expert] == done) ++expert;
      Turn turn{sublayer_.experts + expert, by_expert_ + done, lesser(ends_[expert] - done, kMostRowsOfATurn)};
      if (used + turn.bytes() > arena_bytes_) break;
      turn.inputs = arena_ + used, turn.values = reinterpret_cast<float*>(turn.inputs + turn.input_bytes());
      turns_[count++] = turn, used += turn.bytes(), done += turn.count;
    }
    return count;
  }

  Status run_wave(int64_t count) const {
    const int64_t width = sublayer_.width, threads = ta::thread_count();
    const auto multiply_all = [&](Siblings (Turn::*layers)() const) {
      return run_jobs(count, [&](int64_t i) {
        const Turn& turn = turns_[i];
        return Product::side_by_side((turn.*layers)(), turn.count, turn.values, turn.pitch(), threads);
      });
    };
    TA_TRY(run_jobs(count, [&](int64_t i) {
      const Turn* turn = turns_ + i;
      return Feeding(turn->first(), turn->count, [=](int64_t r, float*) { return normed_ + turn->picks[r].row * width; });
    }));
    TA_TRY(multiply_all(&Turn::first));
    TA_TRY(run_jobs(count, [&](int64_t i) {
      const Turn* turn = turns_ + i;
      const int64_t inner = turn->expert->output.layer.in_features, pitch = turn->pitch();
      return Feeding(turn->second(), turn->count, [=](int64_t r, float* spare) {
        return activate_gated(sublayer_.activation, turn->values + r * pitch, spare, inner);
      });
    }));
    TA_TRY(multiply_all(&Turn::second));
    // Turns may share a row, so tasks take columns.
    const int64_t span = stream_.rows <= kTileRows ? width : 256;
    return parallel(ceil_div(width, span), 0, [&](int64_t index, void*) {
      const int64_t left = index * span;
      for (const Turn* turn = turns_; turn < turns_ + count; ++turn) {
        for (int64_t r = 0, pitch = turn->pitch(); r < turn->count; ++r) {
          const float scale = turn->picks[r].weight * static_cast<float>(sublayer_.branch_scale);
          add_scaled(stream(turn->picks[r].row) + left, turn->values + r * pitch + left, scale, lesser(span, width - left));
        }
      }
    });
  }

  const Sublayer& sublayer_;
  const Stream& stream_;
  const int64_t routed_, experts_, picks_of_a_row_;  // `experts_` counts a shared one too
  int64_t top_, slab_rows_, arena_bytes_;
  char* arena_;
  float *normed_, *logits_;  // [slab_rows_][width] and [slab_rows_][experts_]
  Pick *by_row_, *by_expert_;
  int64_t* ends_;  // of each expert's picks
  Turn turns_[kMostTurns];
};

}  // namespace
