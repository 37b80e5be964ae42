// Weights of four or five bits: their tables, and how a run of them becomes int8 levels.
// torchapprox/ops/linear/packed.py describes the format, and is the reference.
#pragma once
#include "kernels/linear/layout.h"

namespace {

constexpr int kRunSteps = kRun / 4;

// No level or mirrored level passes 38 in size, so any packed codes keep the bounds of layout.h.
template <int kBits>
constexpr int8_t kLevels[1 << kBits] = {};
template <>
constexpr int8_t kLevels<4>[16] = {-38, -19, -11, -5, 0, 6, 12, 21, -26, -15, -8, -2, 3, 9, 16, 30};
template <>
constexpr int8_t kLevels<5>[32] = {-38, -23, -17, -13, -9, -6, -4, -2, 0, 2, 4, 7, 9,  13, 17, 24,
                                   -28, -19, -15, -11, -7, -5, -3, -1, 1, 3, 5, 8, 11, 15, 20, 31};

// What comes before a panel's first run.
alignas(64) constexpr int8_t kNoCodes[kStepBytes] = {};

// Calls body(Count<bits>{}) for a packed layer.
template <class Body>
TA_INLINE void with_bits(int64_t bits, const Body& body) {
  bits == 4 ? body(Count<4>{}) : body(Count<5>{});
}

// Moves bits towards the top of each byte. Only the top bit of the result has a meaning.
template <int kBy>
TA_INLINE Bytes raised(Bytes bytes) {
  return (Bytes)((Bits)bytes << kBy);
}
TA_INLINE Bytes high_nibbles(Bytes bytes) { return (Bytes)((Bits)bytes >> 4) & 15; }

// Gives each level plus kOffset, which is 0 or 64.
template <int kBits, int kOffset>
struct Unpacker {
  Bytes lower = table(0), upper = table(kBits == 5 ? 16 : 0), mirror = Bytes{} + static_cast<int8_t>(2 * kOffset - 1);

  static TA_INLINE Bytes table(int first) {
    return (Bytes)load_quads(reinterpret_cast<const char*>(kLevels<kBits> + first), 0) + static_cast<int8_t>(kOffset);
  }

  // Calls body(step, levels) for one vector's share of a run. `before` is the last line of the run before it.
  template <class Body>
  TA_INLINE void each_step(const int8_t* run, const int8_t* before, const Body& body) const {
    Bytes last = load<Bytes>(before);
    if constexpr (kBits == 4) {
      TA_UNROLL for (int line = 0; line < 4; ++line) {
        const Bytes codes = load<Bytes>(run + line * kStepBytes), places = codes ^ last;
        body(2 * line, lookup(lower, places & 15) ^ unless_negative(last, mirror));
        body(2 * line + 1, lookup(lower, high_nibbles(places)) ^ unless_negative(raised<4>(codes), mirror));
        last = codes;
      }
    } else {
      // The top bits of these are those of the codes two steps ago, one step ago, and now.
      Bytes older = raised<6>(last), old = raised<7>(last), now = load<Bytes>(run + 4 * kStepBytes);
      TA_UNROLL for (int step = 0; step < kRunSteps; ++step) {
        const Bytes codes = load<Bytes>(run + step / 2 * kStepBytes);
        const Bytes places = step % 2 ? high_nibbles(codes) : codes & 15;
        const Bytes levels = if_negative(now ^ older, lookup(upper, places), lookup(lower, places));
        body(step, levels ^ unless_negative(old, mirror));
        older = old, old = now, now = (Bytes)((Bits)now + (Bits)now);
      }
    }
  }
};

// Writes one panel in the layout of int8 codes.
inline void unpack_panel(const Layer& layer, int64_t panel, int8_t* to) {
  with_bits(layer.packed_bits, [&](auto bits) {
    const Unpacker<bits.value, 0> unpacker;
    const int8_t *run = layer.panel_codes(panel), *before = kNoCodes, *end = layer.panel_codes(panel + 1);
    for (int8_t* out = to; run < end; run += bits.value * kStepBytes, before = run - kStepBytes, out += kRun * kPanel) {
      TA_UNROLL for (int line = 0; line < bits.value; ++line) __builtin_prefetch(run + line * kStepBytes + 1024);
      for (int at = 0; at < kStepBytes; at += sizeof(Bytes)) {
        unpacker.each_step(run + at, before + at,
                           [=](int step, Bytes levels) TA_LAMBDA { store(out + step * kStepBytes + at, levels); });
      }
    }
  });
}

// A panel's int8 codes: where they lie, or unpacked into `spare`.
inline const int8_t* whole_codes(const Layer& layer, int64_t panel, void* spare) {
  if (!layer.packed_bits) return layer.panel_codes(panel);
  unpack_panel(layer, panel, static_cast<int8_t*>(spare));
  return static_cast<int8_t*>(spare);
}

}  // namespace
