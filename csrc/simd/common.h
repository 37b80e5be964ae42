// Vector helpers that are written once, over what each instruction set supplies.
#pragma once
#include <string.h>

#include "runtime.h"

// TA_KERNEL(name)(arguments) exports ta_<instruction set>_<name>, which returns a ta::Status.
#define TA_JOIN(isa, name) ta_##isa##_##name
#define TA_NAME(isa, name) TA_JOIN(isa, name)
#define TA_KERNEL(name) TA_API int TA_NAME(TA_ISA, name)

// Returns from the enclosing function if the call fails.
#define TA_TRY(...) \
  do { \
    if (const ta::Status status = (__VA_ARGS__)) return status; \
  } while (false)

namespace {

using ta::Status;

// A register tile is kTileRows rows of kTileVectors vectors.
constexpr int kTileRows = 6;
constexpr int kTileVectors = kRegisters / 8;
constexpr int kGroup = kTileVectors * kLanes;  // a tile's columns
constexpr float kInfinity = __builtin_inff();

template <class T> constexpr T lesser(T a, T b) { return a < b ? a : b; }
template <class T> constexpr T greater(T a, T b) { return a < b ? b : a; }
constexpr int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t round_up(int64_t a, int64_t b) { return ceil_div(a, b) * b; }

// Calls body(Count<count>{}), which turns a count in [1, kMost] into a compile-time one.
template <int kValue> struct Count { static constexpr int value = kValue; };
template <int kMost, class Body> TA_INLINE void with_count(int64_t count, const Body& body) {
  if constexpr (kMost > 1) {
    if (count < kMost) return with_count<kMost - 1>(count, body);
  }
  body(Count<kMost>{});
}

// Runs body(index, worker_scratch) for each index below count, on torch's threads.
template <class Body> Status parallel(int64_t count, size_t scratch_bytes, const Body& body) {
  const ta::Task task = [](int64_t index, void* memory, const void* context) {
    (*static_cast<const Body*>(context))(index, memory);
  };
  return ta::run_tasks(count, scratch_bytes, task, &body);
}

// The first index below `count` for which a condition holds. It must then hold for all later ones.
template <class Condition> int64_t first_where(int64_t count, const Condition& holds) {
  int64_t low = 0;
  while (low < count) {
    const int64_t middle = (low + count) / 2;
    holds(middle) ? count = middle : low = middle + 1;
  }
  return low;
}

// A job has tasks(), scratch_bytes() and run(index, worker_scratch).
template <class Job> Status run_job(const Job& job) {
  return parallel(job.tasks(), job.scratch_bytes(), [&](int64_t index, void* memory) { job.run(index, memory); });
}

// Runs the tasks of job(0) to job(count - 1) in one parallel step. Any thread may make a job again, and must get the same.
template <class Jobs> Status run_jobs(int64_t count, const Jobs& job) {
  if (count == 1) return run_job(job(0));
  int64_t* starts = static_cast<int64_t*>(ta::scratch(ta::Scratch::kJobs, count * sizeof(int64_t)));
  if (!starts) return ta::kOutOfMemory;
  int64_t tasks = 0;
  size_t bytes = 0;
  for (int64_t i = 0; i < count; ++i) {
    const auto one = job(i);
    starts[i] = tasks, tasks += one.tasks(), bytes = greater(bytes, one.scratch_bytes());
  }
  return parallel(tasks, bytes, [&](int64_t task, void* memory) {
    const int64_t i = first_where(count, [&](int64_t other) { return starts[other] > task; }) - 1;
    job(i).run(task - starts[i], memory);
  });
}

// The calling thread's scratch, cut into aligned parts of these sizes. `memory` is null on failure.
template <int kCount> struct Parts {
  int64_t starts[kCount + 1] = {};
  char* memory;

  explicit Parts(const int64_t (&bytes)[kCount]) {
    for (int i = 0; i < kCount; ++i) starts[i + 1] = starts[i] + round_up(bytes[i], 64);
    memory = static_cast<char*>(ta::scratch(ta::Scratch::kCaller, starts[kCount]));
  }

  template <class T> T* at(int part) const { return reinterpret_cast<T*>(memory + starts[part]); }
};

// Runs body() with torch's threads standing by, so that its calls of `parallel` start at once.
template <class Body> Status as_team(const Body& body) {
  return ta::run_as_team([](const void* context) { return (*static_cast<const Body*>(context))(); }, &body);
}

template <class Vector = Floats> TA_INLINE Vector load(const void* from) {
  Vector value;
  memcpy(&value, from, sizeof value);
  return value;
}

template <class Vector> TA_INLINE void store(void* to, Vector value) { memcpy(to, &value, sizeof value); }

// The first `count` lanes, for the end of a row. Any count is allowed; lanes past it load as zero.
TA_INLINE Floats load_some(const float* from, int64_t count) {
  if (count >= kLanes) return load(from);
  Floats value{};
  if (count > 0) memcpy(&value, from, count * sizeof(float));
  return value;
}

TA_INLINE void store_some(float* to, Floats value, int64_t count) {
  if (count >= kLanes) return store(to, value);
  const Floats copy = value;
  if (count > 0) memcpy(to, &copy, count * sizeof(float));
}

// Four bytes, in every lane.
TA_INLINE Ints splat_word(const void* from) { return load<int32_t>(from) + Ints{}; }

TA_INLINE Floats abs(Floats value) { return (Floats)((Ints)value & 0x7fffffff); }
TA_INLINE Floats at_most(Floats value, float limit) { return value < limit ? value : splat(limit); }
TA_INLINE Floats to_float(Ints value) { return __builtin_convertvector(value, Floats); }

#if TA_LANES == 4
#define TA_LANES_XOR(d) 0 ^ d, 1 ^ d, 2 ^ d, 3 ^ d
#elif TA_LANES == 8
#define TA_LANES_XOR(d) 0 ^ d, 1 ^ d, 2 ^ d, 3 ^ d, 4 ^ d, 5 ^ d, 6 ^ d, 7 ^ d
#else
#define TA_LANES_XOR(d) \
  0 ^ d, 1 ^ d, 2 ^ d, 3 ^ d, 4 ^ d, 5 ^ d, 6 ^ d, 7 ^ d, 8 ^ d, 9 ^ d, 10 ^ d, 11 ^ d, 12 ^ d, 13 ^ d, 14 ^ d, 15 ^ d
#endif

constexpr Ints kLaneIndex = {TA_LANES_XOR(0)};

// Lane i takes the value of lane i ^ kDistance.
template <int kDistance> TA_INLINE Floats swap_lanes(Floats value) {
#ifdef __clang__
  return __builtin_shufflevector(value, value, TA_LANES_XOR(kDistance));
#else
  return __builtin_shuffle(value, Ints{TA_LANES_XOR(kDistance)});
#endif
}

// Every lane gets the sum of the lanes whose indices differ from its own only in bits from kDistance up.
template <int kDistance = 1> TA_INLINE Floats sum_across(Floats value) {
  if constexpr (kDistance < kLanes) return sum_across<2 * kDistance>(value + swap_lanes<kDistance>(value));
  return value;
}

template <int kDistance = 1> TA_INLINE Floats max_across(Floats value) {
  if constexpr (kDistance < kLanes) return max_across<2 * kDistance>(max(value, swap_lanes<kDistance>(value)));
  return value;
}

// A polynomial for 2^x where |x| <= 1/2, good to two units in the last place. The highest power comes first.
constexpr float kPowerOfTwo[] = {0.00132647272f, 0.00967151281f, 0.0555073374f, 0.240222421f, 0.693146978f, 1};

// 2^(x - peak) for a whole number `peak` that x does not pass by more than a half. Below 2^-115 it is exactly zero,
// and NaN stays NaN. The peak changes only the result's exponent, never the rest of its bits.
TA_INLINE Floats power_of_two(Floats x, Floats peak) {
  const Floats whole = nearest(x), fraction = x - whole, octaves = whole - peak;
  Floats series = splat(kPowerOfTwo[0]);
  TA_UNROLL for (int n = 1; n < 6; ++n) series = fma(fraction, series, splat(kPowerOfTwo[n]));
  const Bits power = (Bits)series + ((Bits)round_to_int(octaves) << 23);
  return (Floats)(power & ~(Bits)(octaves < splat(-115.0f)));
}

}  // namespace
