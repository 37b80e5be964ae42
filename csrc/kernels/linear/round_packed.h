// Finds the packed codes whose levels are nearest to given values, by the Viterbi algorithm.
// All of its arithmetic is on whole numbers, so every instruction set finds the reference's codes.
#pragma once
#include "kernels/linear/packed.h"

namespace {

constexpr int kFineness = 16;  // values are first rounded to this fraction of a level
constexpr float kLargestValue = 64;
constexpr int kUnreached = 1 << 28;

// A state is the top bits of the last two codes, the older one higher.
struct Decision {
  Ints from_older;  // bit s: whether the best path to state s dropped a set bit
  Ints places;      // byte 2 * (last top bit) + (half of the table): the nearest place there
};

template <int kBits>
struct Distances {
  // For a level L and a value X / kFineness, base + slope * X is 32 times a measure of their distance, plus L's place.
  float base[2][1 << kBits] = {}, slope[2][1 << kBits] = {};

  constexpr Distances() {
    for (int plain = 0; plain < 2; ++plain) {
      for (int place = 0; place < 1 << kBits; ++place) {
        const int level = plain ? kLevels<kBits>[place] : -1 - kLevels<kBits>[place];
        // Negated, because the vector layer has `max`.
        base[plain][place] = -(32 * kFineness * level * level + place), slope[plain][place] = 64 * level;
      }
    }
  }
};
template <int kBits>
constexpr Distances<kBits> kDistances;

// Extends the four best paths by one value.
template <int kBits>
TA_INLINE Decision extend_paths(Floats values, Ints* costs) {
  constexpr int kHalf = 1 << (kBits - 1);
  const Floats fine = nearest(max(at_most(values, kLargestValue), splat(-kLargestValue)) * kFineness);
  Decision decision{};
  Ints distances[4], extended[4];
  TA_UNROLL for (int subset = 0; subset < 4; ++subset) {
    const float* base = kDistances<kBits>.base[subset / 2] + subset % 2 * kHalf;
    const float* slope = kDistances<kBits>.slope[subset / 2] + subset % 2 * kHalf;
    Floats best = fma(fine, splat(slope[0]), splat(base[0]));
    TA_UNROLL for (int i = 1; i < kHalf; ++i) best = max(best, fma(fine, splat(slope[i]), splat(base[i])));
    const Ints found = -round_to_int(best);
    distances[subset] = found >> 5, decision.places |= (found & 31) << 8 * subset;
  }
  TA_UNROLL for (int state = 0; state < 4; ++state) {
    const int last = state / 2, top = state % 2;
    const Ints clear = costs[last] + distances[2 * last + top], set = costs[2 + last] + distances[2 * last + 1 - top];
    extended[state] = set < clear ? set : clear, decision.from_older |= (set < clear) & 1 << state;
  }
  TA_UNROLL for (int state = 0; state < 4; ++state) costs[state] = extended[state] - extended[0];
  return decision;
}

// Rounds kLanes sequences: `steps` times four columns of kLanes / 4 channels. `run` and `before` are their bytes.
template <int kBits>
void round_sequences(const float* values, int64_t stride, int64_t steps, int8_t* run, const int8_t* before,
                     Decision* path) {
  Ints last{}, costs[4];
  for (int lane = 0; lane < kLanes; ++lane) last[lane] = static_cast<uint8_t>(before[lane]);
  Ints state = kBits == 4 ? (last >> 2 & 2) | last >> 7 : last & 3;
  TA_UNROLL for (int s = 0; s < 4; ++s) costs[s] = (state != s) & kUnreached;
  for (int64_t step = 0; step < steps; ++step) {
    path[step] = extend_paths<kBits>(load_quads(reinterpret_cast<const char*>(values + 4 * step), 4 * stride), costs);
  }

  Ints least = costs[0];
  state = Ints{};
  TA_UNROLL for (int s = 1; s < 4; ++s) state = costs[s] < least ? s : state,
                                        least = costs[s] < least ? costs[s] : least;
  for (int64_t step = steps - 1; step >= 0; --step) {
    const Ints older = path[step].from_older >> state & 1, subset = state ^ older;
    path[step].places = (path[step].places >> 8 * subset & 31) | (state & 1) << 5;  // with the code's own top bit
    state = older << 1 | state >> 1;
  }

  const auto write = [](int8_t* to, Ints words) TA_LAMBDA {
    typedef int8_t Narrow __attribute__((vector_size(kLanes)));
    store(to, __builtin_convertvector(words, Narrow));
  };
  for (const Decision* end = path + steps; path < end; path += kRunSteps, run += kBits * kStepBytes) {
    Ints tops{};
    TA_UNROLL for (int line = 0; line < 4; ++line) {
      const Ints low = path[2 * line].places, high = path[2 * line + 1].places, both = (low & 15) | (high & 15) << 4;
      last = kBits == 4 ? last ^ both : both;
      tops = tops << 2 | (low >> 5) << 1 | high >> 5;
      write(run + line * kStepBytes, last);
    }
    if (kBits == 5) write(run + 4 * kStepBytes, tops);
  }
}

}  // namespace

// `values` is [panels * 16][32 * count], in units of a level. It fills the runs [first, first + count) of each panel of
// `codes`, which has `runs` in all, and writes their levels to `levels`, which is shaped like `values`.
TA_KERNEL(round_packed)
(const float* values, int64_t panels, int64_t first, int64_t count, int64_t runs, int64_t bits, int8_t* codes,
 float* levels) {
  const int64_t width = count * kRun, steps = count * kRunSteps;
  return parallel(panels, steps * sizeof(Decision), [&](int64_t panel, void* memory) {
    with_bits(bits, [&](auto known) {
      constexpr int kBits = known.value;
      int8_t* start = codes + (panel * runs + first) * kBits * kStepBytes;
      const int8_t* before = first ? start - kStepBytes : kNoCodes;
      for (int at = 0; at < kStepBytes; at += kLanes) {
        const float* rows = values + (panel * kPanel + at / 4) * width;
        round_sequences<kBits>(rows, width, steps, start + at, before + at, static_cast<Decision*>(memory));
      }
      const Unpacker<kBits, 0> unpacker;
      for (int64_t run = 0; run < count; ++run, start += kBits * kStepBytes, before = start - kStepBytes) {
        int32_t words[kRunSteps][kPanel];
        for (int at = 0; at < kPanel; at += kLanes) {
          unpacker.each_step(start + 4 * at, before + 4 * at,
                             [&](int step, Bytes some) TA_LAMBDA { store(words[step] + at, some); });
        }
        for (int channel = 0; channel < kPanel; ++channel) {
          int32_t row[kRunSteps];
          TA_UNROLL for (int step = 0; step < kRunSteps; ++step) row[step] = words[step][channel];
          float* to = levels + (panel * kPanel + channel) * width + run * kRun;
          TA_UNROLL for (int at = 0; at < kRun; at += kLanes) store(to + at, load_codes(row + at / 4));
        }
      }
    });
  });
}
