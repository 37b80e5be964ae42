// Recomputes each row's largest logits, which is where an output head's error counts.
#pragma once

namespace {

constexpr int kMostLikeliest = 256;

// The largest values so far, in a heap with the least on top. Of equal ones the earlier stays.
struct Likeliest {
  struct Entry {
    float value;
    int32_t index;
    bool operator<(const Entry& other) const { return value < other.value || (value == other.value && index > other.index); }
  } entries[kMostLikeliest];
  int64_t count;

  Likeliest(Values row, int64_t width, int64_t count) : count(count) {
    for (int64_t i = 0; i < count; ++i) entries[i] = {-kInfinity, -1};
    constexpr int64_t kStep = 64;
    for (int64_t start = 0; start < width; start += kStep) {
      float spare[kStep];
      const int64_t some = lesser(kStep, width - start);
      const float* values = as_floats(row + start, spare, some);
      if (some == kStep) {
        Floats peak = load(values);
        TA_UNROLL for (int at = kLanes; at < kStep; at += kLanes) peak = max(peak, load(values + at));
        if (max_across(peak)[0] <= entries[0].value) continue;
      }
      for (int64_t i = 0; i < some; ++i) {
        if (values[i] > entries[0].value) replace_least({values[i], static_cast<int32_t>(start + i)});
      }
    }
  }

  void replace_least(Entry entry) {
    int64_t at = 0;
    for (int64_t child = 1; child < count; at = child, child = 2 * at + 1) {
      child += child + 1 < count && entries[child + 1] < entries[child];
      if (!(entries[child] < entry)) break;
      entries[at] = entries[child];
    }
    entries[at] = entry;
  }
};

inline float dot_floats(const float* left, const float* right, int64_t width) {
  Floats sums[4] = {};
  int64_t at = 0;
  for (; at + 4 * kLanes <= width; at += 4 * kLanes) {
    TA_UNROLL for (int v = 0; v < 4; ++v) sums[v] = fma(load(left + at + v * kLanes), load(right + at + v * kLanes), sums[v]);
  }
  for (; at < width; at += kLanes) sums[0] = fma(load_some(left + at, width - at), load_some(right + at, width - at), sums[0]);
  return sum_across((sums[0] + sums[1]) + (sums[2] + sums[3]))[0];
}

// `table` is [out_features][in_features]. Of a floating type it is the weight, and its product replaces a logit. Of
// bytes it is what the rounded weight lacks, and its product times `scales` is added.
struct Refinement {
  int64_t in_features, out_features, likeliest;
  Values table;
  const float* scales;
  Values bias;  // null, or goes with the weight
};

}  // namespace

// `rows` and `logits` are contiguous, and of one type.
TA_KERNEL(refine)(const Refinement* refinement, void* rows, int64_t count, int64_t type, void* logits) {
  const Refinement& head = *refinement;
  const int64_t width = head.in_features;
  return parallel(count, 2 * width * sizeof(float), [&](int64_t r, void* memory) {
    float* spare = static_cast<float*>(memory);
    const float* row = as_floats(Values{rows, type} + r * width, spare + width, width);
    const Values out = Values{logits, type} + r * head.out_features;
    const Likeliest found(out, head.out_features, head.likeliest);
    for (int64_t i = 0; i < found.count; ++i) {
      if (i + 1 < found.count && found.entries[i + 1].index >= 0) (head.table + found.entries[i + 1].index * width).prefetch(width);
      const int64_t token = found.entries[i].index;
      if (token < 0) continue;
      const Values weights = head.table + token * width;
      float value = 0;
      if (weights.type == kByte) {
        each_vector(width, [=](int64_t at, int64_t end) TA_LAMBDA {
          int8_t codes[kLanes] = {};
          memcpy(codes, weights.bytes() + at, end - at);
          store_as<kFloat32>(spare, at, end, load_codes(codes));
        });
        value = found.entries[i].value + head.scales[token] * dot_floats(row, spare, width);
      } else {
        if (head.bias.data) widen(head.bias + token, &value, 1);
        value += dot_floats(row, as_floats(weights, spare, width), width);
      }
      narrow(&value, out + token, 1);
    }
  });
}
