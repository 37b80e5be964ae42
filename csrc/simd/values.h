// Arrays of float32, bfloat16 or float16. Kernels compute in float32, and convert as they read and write.
#pragma once

namespace {

// TYPES in torchapprox/ops/runtime/values.py. Only masks and rounded heads are of bytes.
enum Type : int64_t { kFloat32, kBfloat16, kFloat16, kByte };

constexpr int64_t size_of(int64_t type) { return type == kFloat32 ? 4 : type == kByte ? 1 : 2; }

struct Values {
  void* data;
  int64_t type;

  char* bytes() const { return static_cast<char*>(data); }
  Values operator+(int64_t count) const { return {bytes() + count * size_of(type), type}; }

  void prefetch(int64_t count) const {
    for (int64_t at = 0; at < count * size_of(type); at += 64) __builtin_prefetch(bytes() + at, 0, 2);
  }
};

// Calls body(Count<type>{}) for a floating type.
template <class Body> TA_INLINE void with_type(int64_t type, const Body& body) {
  if (type == kFloat32) return body(Count<kFloat32>{});
  if (type == kBfloat16) return body(Count<kBfloat16>{});
  body(Count<kFloat16>{});
}

template <int kType> TA_INLINE Floats load_as(const void* array, int64_t at) {
  const char* from = static_cast<const char*>(array) + at * size_of(kType);
  if constexpr (kType == kBfloat16) return (Floats)(load_shorts(from) << 16);
  if constexpr (kType == kFloat16) return load_halves(from);
  return load(from);
}

// Rounds to the nearest value, and ties to even, as torch does.
template <int kType> TA_INLINE void store_as(void* array, int64_t at, Floats value) {
  char* to = static_cast<char*>(array) + at * size_of(kType);
  if constexpr (kType == kBfloat16) {
    const Bits bits = (Bits)value, rounded = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
    store_shorts(to, value == value ? rounded : Bits{} + 0x7fc0);
  } else if constexpr (kType == kFloat16) {
    store_halves(to, value);
  } else {
    store(to, value);
  }
}

// The same for an array of `count` values, which may end within the vector. Lanes past its end load as zero.
template <int kType> TA_INLINE Floats load_as(const void* array, int64_t at, int64_t count) {
  if (__builtin_expect(at + kLanes <= count, 1)) return load_as<kType>(array, at);
  Floats padded{};
  memcpy(&padded, static_cast<const char*>(array) + at * size_of(kType), (count - at) * size_of(kType));
  return load_as<kType>(&padded, 0);
}

template <int kType> TA_INLINE void store_as(void* array, int64_t at, int64_t count, Floats value) {
  if (__builtin_expect(at + kLanes <= count, 1)) return store_as<kType>(array, at, value);
  Floats padded;
  store_as<kType>(&padded, 0, value);
  memcpy(static_cast<char*>(array) + at * size_of(kType), &padded, (count - at) * size_of(kType));
}

// Calls body(at, end) for each vector of an array. Where the vector is whole, `end` tells the compiler so.
template <class Body> TA_INLINE void each_vector(int64_t count, const Body& body) {
  int64_t at = 0;
  for (; at + kLanes <= count; at += kLanes) body(at, at + kLanes);
  if (at < count) body(at, count);
}

#define TA_LAMBDA __attribute__((always_inline))

inline void widen(Values from, float* to, int64_t count) {
  with_type(from.type, [=](auto type) {
    each_vector(count, [=](int64_t at, int64_t end) TA_LAMBDA {
      store_as<kFloat32>(to, at, end, load_as<type.value>(from.data, at, end));
    });
  });
}

inline void narrow(const float* from, Values to, int64_t count) {
  with_type(to.type, [=](auto type) {
    each_vector(count, [=](int64_t at, int64_t end) TA_LAMBDA {
      store_as<type.value>(to.data, at, end, load_as<kFloat32>(from, at, end));
    });
  });
}

// The values where they lie if they are float32, or else widened into `spare`.
inline const float* as_floats(Values from, float* spare, int64_t count) {
  if (from.type == kFloat32) return static_cast<const float*>(from.data);
  widen(from, spare, count);
  return spare;
}

// Within each four lanes, takes the lanes k0 to k3 of those of `a` and then `b`.
template <int k0, int k1, int k2, int k3> TA_INLINE Floats mix_quads(Floats a, Floats b) {
#define TA_PICK(q, k) q + k % 4 + k / 4 * kLanes
#define TA_QUAD(q) TA_PICK(q, k0), TA_PICK(q, k1), TA_PICK(q, k2), TA_PICK(q, k3)
#if TA_LANES == 4
#define TA_QUADS TA_QUAD(0)
#elif TA_LANES == 8
#define TA_QUADS TA_QUAD(0), TA_QUAD(4)
#else
#define TA_QUADS TA_QUAD(0), TA_QUAD(4), TA_QUAD(8), TA_QUAD(12)
#endif
  return TA_SHUFFLE(Ints, a, b, TA_QUADS);
}

// Calls body(i, column) for the values in the first 16 bytes of kLanes rows, `stride` bytes apart.
template <int kType, class Body> TA_INLINE void each_column(const char* rows, int64_t stride, const Body& body) {
  static_assert(kType != kFloat16);
  Floats quads[4];
  TA_UNROLL for (int r = 0; r < 4; ++r) quads[r] = load_quads(rows + r * stride, 4 * stride);
  const Floats pairs[4] = {mix_quads<0, 4, 1, 5>(quads[0], quads[1]), mix_quads<0, 4, 1, 5>(quads[2], quads[3]),
                           mix_quads<2, 6, 3, 7>(quads[0], quads[1]), mix_quads<2, 6, 3, 7>(quads[2], quads[3])};
  TA_UNROLL for (int word = 0; word < 4; ++word) {
    const Floats low = pairs[word / 2 * 2], high = pairs[word / 2 * 2 + 1];
    const Floats words = word % 2 ? mix_quads<2, 3, 6, 7>(low, high) : mix_quads<0, 1, 4, 5>(low, high);
    if constexpr (kType == kFloat32) {
      body(word, words);
    } else {
      body(2 * word, (Floats)((Bits)words << 16));
      body(2 * word + 1, (Floats)((Bits)words & 0xffff0000));
    }
  }
}

template <int kType> inline void transpose_lanes(const char* rows, int64_t stride, int64_t depth, float* to) {
  constexpr int kStep = 16 / size_of(kType);
  for (int64_t d = 0; d < depth; d += kStep, rows += 16, to += kStep * kGroup) {
    each_column<kType>(rows, stride, [=](int i, Floats column) TA_LAMBDA { store(to + i * kGroup, column); });
  }
}

// to[d][r] = from[r * stride + d], for up to kGroup rows. `to` is [round_up(depth, 4)][kGroup], padded with zeros.
inline void transpose_group(Values from, int64_t stride, int64_t rows, int64_t depth, float* to) {
  for (int64_t top = 0; top < kGroup; top += kLanes) {
    if (top + kLanes <= rows && depth % 8 == 0 && from.type != kFloat16) {
      const auto transpose = from.type == kFloat32 ? transpose_lanes<kFloat32> : transpose_lanes<kBfloat16>;
      transpose((from + top * stride).bytes(), stride * size_of(from.type), depth, to + top);
      continue;
    }
    constexpr int64_t kStaged = 64;
    for (int64_t d = 0; d < depth; d += kStaged) {
      float staged[kLanes][kStaged];
      const int64_t some = lesser(kStaged, depth - d);
      if (top + kLanes > rows || some % 4) memset(staged, 0, sizeof staged);
      for (int64_t r = top; r < lesser(top + kLanes, rows); ++r) widen(from + (r * stride + d), staged[r - top], some);
      transpose_lanes<kFloat32>(reinterpret_cast<char*>(staged), sizeof staged[0], some, to + d * kGroup + top);
    }
  }
}

}  // namespace
