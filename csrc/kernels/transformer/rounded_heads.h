// Heads in 8 bits: rotated by a Hadamard matrix, then rounded with one scale. A stored key or value is its int8 codes,
// padded to whole words, and then that scale as a float. ops/transformer/rounded.py is the reference.
#pragma once
#include "kernels/linear/hadamard.h"
#include "kernels/linear/layout.h"

namespace {

// Queries and keys keep the bounds of layout.h: a query those of weights, and a key those of rows.
enum HeadKind { kQuery, kKey, kValue };

// The elements of one stored key or value.
constexpr int64_t stored_size(int64_t size, int64_t type) { return type == kByte ? round_up(size, 4) + 4 : size; }

// The working size of a head: whole runs, and whole vectors of codes.
constexpr int64_t padded_size(int64_t size) { return round_up(size, greater(kRun, 4 * kLanes)); }

// Applies the Hadamard transform to each block, whose size is the largest power of two that divides the head's. Returns
// the factor that makes it orthogonal, and so its own inverse.
inline float rotate_blocks(float* head, int64_t size) {
  const int64_t block = size & -size;
  if (block >= kLanes) {
    for (float* at = head; at < head + size; at += kLanes) store(at, hadamard_across_lanes(load(at)));
    for (float* at = head; at < head + size; at += block) hadamard_of_slices(at, block / kLanes, kLanes, kLanes);
  }
  for (int64_t distance = 1; block < kLanes && distance < block; distance *= 2) {
    for (int64_t i = 0; i < size; ++i) {
      if (i & distance) continue;
      const float low = head[i], high = head[i + distance];
      head[i] = low + high, head[i + distance] = low - high;
    }
  }
  return 1 / __builtin_sqrtf(block);
}

// Writes padded_size codes and returns their scale, which is NaN if the head is not finite. `spare` has padded_size floats.
inline float round_head(HeadKind kind, Values from, int64_t size, float* spare, int8_t* codes) {
  const int64_t padded = padded_size(size);
  widen(from, spare, size);
  if (size < padded) memset(spare + size, 0, (padded - size) * sizeof(float));
  const float norm = rotate_blocks(spare, size);
  Floats peaks{};
  for (int64_t at = 0; at < padded; at += kLanes) {
    const Floats sizes = abs(load(spare + at));
    peaks = max(peaks, kind == kQuery ? sizes + swap_lanes<1>(sizes) : sizes);
  }
  const float peak = greater(max_across(peaks)[0], kSmallestPeak);
  // Squares are taken relative to the peak, so that they neither overflow nor vanish.
  Floats heaviest{}, total{};
  for (int64_t run = 0; run < padded; run += kRun) {
    Floats squares{};
    TA_UNROLL for (int at = 0; at < kRun; at += kLanes) {
      const Floats value = load(spare + run + at) * (1 / peak);
      squares = fma(value, value, squares);
    }
    total += squares, heaviest = max(heaviest, sum_across<4>(squares + swap_lanes<1>(squares)));
  }
  const float group = __builtin_sqrtf(max_across(heaviest)[0]) / (kind == kQuery ? kWeightGroupNorm : kRowGroupNorm);
  const float scale = peak * greater(1 / kLargestCode, kind == kValue ? 0 : group);
  for (int64_t at = 0; at < padded; at += 4 * kLanes) {
    Ints rounded[4];
    TA_UNROLL for (int v = 0; v < 4; ++v) rounded[v] = round_to_int(load(spare + at + v * kLanes) * (1 / scale));
    store_codes(reinterpret_cast<uint8_t*>(codes + at), rounded);
    store(codes + at, load<Bits>(codes + at) ^ kCodeOffset * 0x01010101u);
  }
  return scale * norm + 0 * sum_across(total)[0];
}

constexpr size_t store_head_bytes(int64_t size) { return padded_size(size) * (sizeof(float) + 1); }

// Stores a key or a value in the type of `to`. `spare` has store_head_bytes.
inline void store_head(HeadKind kind, float* head, int64_t size, Values to, float* spare) {
  if (to.type != kByte) return narrow(head, to, size);
  int8_t* codes = reinterpret_cast<int8_t*>(spare + padded_size(size));
  store(to.bytes() + round_up(size, 4), round_head(kind, {head, kFloat32}, size, spare, codes));
  memcpy(to.data, codes, round_up(size, 4));
}

}  // namespace
