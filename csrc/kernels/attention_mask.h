// Which keys a query may see, and what is added to their scores.
#pragma once

namespace {

constexpr int kGroup = kTileVectors * kLanes;  // queries that lie across the lanes together

// A (batch, heads, rows, columns) tensor whose last dimension is dense. Strides count elements.
struct Strided {
  const void* data;
  int64_t batch, head, row;

  template <class T> const T* at(int64_t b, int64_t h, int64_t r) const {
    return static_cast<const T*>(data) + b * batch + h * head + r * row;
  }
};

// Query i sees the keys in [i + earliest, i + latest], as far as the tensor, if there is one, allows.
struct Mask {
  int64_t earliest, latest;
  int64_t additive;  // float32 terms; otherwise bytes, true where a key is seen
  Strided tensor;
};

// A group of queries against a run of keys, in one head.
struct Patch {
  int64_t batch, head, query, queries, key, keys;
};

enum class Coverage { kHidden, kClear, kMixed };

inline Coverage coverage(const Mask& mask, const Patch& patch) {
  if (!mask.tensor.data) return Coverage::kClear;
  // Both kinds of mask are compared as words: a hidden or a clear run repeats one word.
  const uint32_t hidden = mask.additive ? 0xff800000 : 0, clear = mask.additive ? 0 : 0x01010101;
  const int64_t size = mask.additive ? 4 : 1, bytes = patch.keys * size;
  Bits not_hidden{}, not_clear{};
  for (int64_t q = 0; q < patch.queries; ++q) {
    const uint8_t* row =
        mask.additive
            ? reinterpret_cast<const uint8_t*>(mask.tensor.at<float>(patch.batch, patch.head, patch.query + q))
            : mask.tensor.at<uint8_t>(patch.batch, patch.head, patch.query + q);
    row += patch.key * size;
    int64_t at = 0;
    for (; at + 4 * kLanes <= bytes; at += 4 * kLanes) {
      not_hidden |= load<Bits>(row + at) ^ hidden;
      not_clear |= load<Bits>(row + at) ^ clear;
    }
    for (; at < bytes; at += size) {
      const uint32_t word = mask.additive ? load<uint32_t>(row + at) : row[at] * 0x01010101u;
      not_hidden[0] |= word ^ hidden;
      not_clear[0] |= word ^ clear;
    }
  }
  uint32_t any_seen = 0, any_changed = 0;
  for (int lane = 0; lane < kLanes; ++lane) any_seen |= not_hidden[lane], any_changed |= not_clear[lane];
  return !any_seen ? Coverage::kHidden : any_changed ? Coverage::kMixed : Coverage::kClear;
}

// `scores` is [keys][kGroup].
inline void apply_tensor(const Mask& mask, const Patch& patch, float* scores) {
  for (int64_t q = 0; q < patch.queries; ++q) {
    if (mask.additive) {
      const float* row = mask.tensor.at<float>(patch.batch, patch.head, patch.query + q) + patch.key;
      for (int64_t k = 0; k < patch.keys; ++k) scores[k * kGroup + q] += row[k];
    } else {
      const uint8_t* row = mask.tensor.at<uint8_t>(patch.batch, patch.head, patch.query + q) + patch.key;
      for (int64_t k = 0; k < patch.keys; ++k) {
        if (!row[k]) scores[k * kGroup + q] = -kInfinity;
      }
    }
  }
}

inline void apply_band(const Mask& mask, const Patch& patch, float* scores) {
  const bool inside =
      patch.key + patch.keys - 1 <= patch.query + mask.latest && patch.key >= patch.query + kGroup - 1 + mask.earliest;
  if (inside) return;
  for (int64_t k = 0; k < patch.keys; ++k) {
    // The lanes from `first` to `last` see this key.
    const int64_t first = patch.key + k - mask.latest - patch.query, last = patch.key + k - mask.earliest - patch.query;
    if (first <= 0 && last >= kGroup - 1) continue;
    const int32_t low = greater<int64_t>(first, 0), high = lesser<int64_t>(last, kGroup);
    TA_UNROLL for (int at = 0; at < kGroup; at += kLanes) {
      const Ints lane = kLaneIndex + at;
      float* some = scores + k * kGroup + at;
      store(some, ((lane >= low) & (lane <= high)) ? load(some) : splat(-kInfinity));
    }
  }
}

}  // namespace
