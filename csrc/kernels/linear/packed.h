// Weights of four or five bits: their tables, and how a run of them becomes int8 levels.
// torchapprox/ops/linear/packed.py describes the format, and is the reference.
#pragma once
#include "kernels/linear/layout.h"

namespace {

constexpr int kRunSteps = kRun / 4;

// A level is an entry plus 0 to 15. None passes 38 in size, so any packed codes keep the bounds of layout.h.
template <int kBits>
constexpr int8_t kTable[1 << kBits] = {};
template <>
constexpr int8_t kTable<4>[16] = {-13, 5, -24, -9, 9, -5, -18, -1, -32, -11, 2, -15, 16, -3, -21, -7};
template <>
constexpr int8_t kTable<5>[32] = {-22, 1,   -17, -8, -11, -28, -13, -2,  -10, -12, -20, -1,  -3, -9,  -7, -16,
                                  -5,  -15, 3,   22, 9,   -6,  7,   -18, -36, 5,   -4,  -14, 15, -24, 11, 0};

// What comes before a panel's first run.
alignas(64) constexpr int8_t kNoCodes[kStepBytes] = {};

// Calls body(Count<bits>{}) for a packed layer.
template <class Body>
TA_INLINE void with_bits(int64_t bits, const Body& body) {
  bits == 4 ? body(Count<4>{}) : body(Count<5>{});
}

typedef uint8_t UnsignedBytes __attribute__((vector_size(sizeof(Bytes))));
TA_INLINE Bytes high_nibbles(Bytes bytes) { return (Bytes)((UnsignedBytes)bytes >> 4); }

// Gives each level plus kOffset.
template <int kBits, int kOffset>
struct Unpacker {
  Bytes lower = entries(0), upper = entries(kBits == 5 ? 16 : 0);

  static TA_INLINE Bytes entries(int first) {
    return (Bytes)load_quads(reinterpret_cast<const char*>(kTable<kBits> + first), 0) + static_cast<int8_t>(kOffset);
  }

  // Calls body(step, levels) for one vector's share of a run. `before` is the last line of the run before it.
  template <class Body>
  TA_INLINE void each_step(const int8_t* run, const int8_t* before, const Body& body) const {
    Bytes last = high_nibbles(load<Bytes>(before)), tops = load<Bytes>(run);
    TA_UNROLL for (int line = kBits - 4; line < kBits; ++line) {
      const Bytes both = load<Bytes>(run + line * kStepBytes);
      TA_UNROLL for (int half = 0; half < 2; ++half) {
        const Bytes low_bits = half ? high_nibbles(both) : both & 15;
        Bytes found = lookup(lower, low_bits);
        if constexpr (kBits == 5) found = if_negative(tops, lookup(upper, low_bits), found);
        body(2 * (line + 4 - kBits) + half, found + last);
        last = low_bits, tops = (Bytes)((Bits)tops + (Bits)tops);  // only the top bit of each byte counts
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
