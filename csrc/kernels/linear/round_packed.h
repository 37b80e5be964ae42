// Finds the packed codes whose levels are nearest to given values, by the Viterbi algorithm.
// All of its arithmetic is on whole numbers, so every instruction set finds the reference's codes.
#pragma once
#include "kernels/linear/packed.h"

namespace {

constexpr int kFineness = 16;  // values are first rounded to this fraction of a level
constexpr float kLargestValue = 64;
constexpr int kStates = 16;  // the low four bits of the last code
constexpr int kUnreached = 1 << 28;
constexpr int kTag = 32;  // costs are multiples of this, and what is left says where a path came from

// Byte s % 4 of from[s / 4] tells how the best path reached state s: from which state, plus 16 times the top bit.
struct Decision {
  Ints from[kStates / 4];
};

// For a value X / kFineness and a level L, kFineness * L² - 2 * X * L measures their distance. With L = entry + state,
// this is the part of it that does not depend on X, with the tag.
template <int kBits>
struct Branches {
  int32_t fixed[1 << kBits][kStates] = {};

  constexpr Branches() {
    for (int code = 0; code < 1 << kBits; ++code) {
      for (int state = 0; state < kStates; ++state) {
        const int level = kTable<kBits>[code] + state;
        fixed[code][state] = kTag * kFineness * level * level + (code & 16) + state;
      }
    }
  }
};
template <int kBits>
constexpr Branches<kBits> kBranches;

TA_INLINE Ints least(Ints a, Ints b) { return b < a ? b : a; }

// Extends the best path to each state by one value.
template <int kBits>
TA_INLINE Decision extend_paths(Floats values, Ints* costs) {
  const Ints slope = round_to_int(max(at_most(values, kLargestValue), splat(-kLargestValue)) * kFineness) * (-2 * kTag);
  Ints starts[kStates];
  Decision decision{};
  for (int state = 0; state < kStates; ++state) starts[state] = costs[state] - costs[0] + slope * state;
  _Pragma("GCC unroll 1") for (int next = 0; next < kStates; ++next) {
    Ints best = Ints{} + INT32_MAX;
    TA_UNROLL for (int code = next, top = 0; top < kBits - 3; ++top, code += 16) {
      const int32_t* fixed = kBranches<kBits>.fixed[code];
      Ints found[2] = {starts[0] + fixed[0], starts[1] + fixed[1]};
      TA_UNROLL for (int state = 2; state < kStates; ++state) found[state % 2] =
          least(found[state % 2], starts[state] + fixed[state]);
      best = least(best, least(found[0], found[1]) + slope * kTable<kBits>[code]);
    }
    costs[next] = best & -kTag, decision.from[next / 4] |= (best & (kTag - 1)) << next % 4 * 8;
  }
  return decision;
}

// Rounds kLanes sequences: `steps` times four columns of kLanes / 4 channels. `run` and `before` are their bytes.
template <int kBits>
void round_sequences(const float* values, int64_t stride, int64_t steps, int8_t* run, const int8_t* before,
                     Decision* path) {
  Ints state{}, costs[kStates];
  for (int lane = 0; lane < kLanes; ++lane) state[lane] = before[lane] >> 4 & 15;
  for (int s = 0; s < kStates; ++s) costs[s] = (state != s) & kUnreached;
  for (int64_t step = 0; step < steps; ++step) {
    path[step] = extend_paths<kBits>(load_quads(reinterpret_cast<const char*>(values + 4 * step), 4 * stride), costs);
  }

  state = costs[0];
  for (int s = 1; s < kStates; ++s) state = least(state, costs[s] + s);
  state &= 15;
  for (int64_t step = steps - 1; step >= 0; --step) {
    Ints* from = path[step].from;
    const Ints four = state < 8 ? (state < 4 ? from[0] : from[1]) : (state < 12 ? from[2] : from[3]);
    const Ints tag = four >> (state & 3) * 8;
    from[0] = state | (tag & 16);  // the code takes the decision's place
    state = tag & 15;
  }

  const auto write = [](int8_t* to, Ints words) TA_LAMBDA {
    typedef int8_t Narrow __attribute__((vector_size(kLanes)));
    store(to, __builtin_convertvector(words, Narrow));
  };
  for (const Decision* end = path + steps; path < end; path += kRunSteps, run += kBits * kStepBytes) {
    Ints tops{};
    TA_UNROLL for (int line = 0; line < 4; ++line) {
      const Ints early = path[2 * line].from[0], late = path[2 * line + 1].from[0];
      tops = tops << 2 | (early >> 4) << 1 | late >> 4;
      write(run + (line + kBits - 4) * kStepBytes, (early & 15) | (late & 15) << 4);
    }
    if (kBits == 5) write(run, tops);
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
