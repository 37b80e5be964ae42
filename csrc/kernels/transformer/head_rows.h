// Where the rows of one attention head lie: at even steps in a tensor, with the first ones perhaps elsewhere.
#pragma once
#include "kernels/transformer/attention_mask.h"
#include "kernels/transformer/rounded_heads.h"

namespace {

// Rows at even steps.
struct RowRun {
  Values first;
  int64_t stride, count;
};

// Rows lie too far apart for the hardware to prefetch, and at strides that collide in its caches.
struct HeadRows {
  Values first;  // the first row after the `past` ones
  int64_t stride, size;
  int64_t past = 0;
  const int64_t* places = nullptr;
  Values past_rows{};
  int64_t past_stride = 0;

  Values at(int64_t row) const {
    return row < past ? past_rows + (places ? places[row] : row) * past_stride : first + (row - past) * stride;
  }

  // The longest run that starts at `begin` and has at most `most` rows.
  RowRun run(int64_t begin, int64_t most) const {
    if (begin >= past) return {at(begin), stride, most};
    most = lesser(most, past - begin);
    int64_t count = places ? 1 : most;
    while (count < most && places[begin + count] == places[begin] + count) ++count;
    return {at(begin), past_stride, count};
  }

  void prefetch(int64_t begin, int64_t rows, int64_t end) const {
    for (int64_t r = begin; r < lesser(begin + rows, end); ++r) at(r).prefetch(size);
  }

  void copy(int64_t begin, int64_t rows, float* to) const {
    if (stride == size && begin >= past) return widen(at(begin), to, rows * size);
    for (int64_t r = 0; r < rows; ++r) widen(at(begin + r), to + r * size, size);
  }
};

inline HeadRows rows_of(const OneAttention& a, bool values, int64_t key_head) {
  const Strided& own = values ? a.value : a.key;
  const int64_t size = stored_size(values ? a.value_size : a.key_size, own.values.type);
  if (!a.past.count) return {own.at(0, key_head, 0), own.row, size};
  const Strided& past = values ? a.past.values : a.past.keys;
  return {own.at(0, key_head, 0), own.row, size, a.past.count, a.past.places, past.at(0, key_head, 0), past.row};
}

inline HeadRows keys_of(const OneAttention& a, int64_t key_head) { return rows_of(a, false, key_head); }
inline HeadRows values_of(const OneAttention& a, int64_t key_head) { return rows_of(a, true, key_head); }

}  // namespace
