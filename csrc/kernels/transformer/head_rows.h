// Where the rows of one attention head lie: at even steps in a tensor, or first in a paged cache.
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
  Values first;  // the first row after the paged ones
  int64_t stride, size;
  int64_t paged = 0;
  const int64_t* places = nullptr;
  Values pages{};
  int64_t page_stride = 0;

  Values at(int64_t row) const { return row < paged ? pages + places[row] * page_stride : first + (row - paged) * stride; }

  // The longest run that starts at `begin` and has at most `most` rows.
  RowRun run(int64_t begin, int64_t most) const {
    if (begin >= paged) return {at(begin), stride, most};
    int64_t count = 1;
    for (most = lesser(most, paged - begin); count < most && places[begin + count] == places[begin] + count;) ++count;
    return {at(begin), page_stride, count};
  }

  void prefetch(int64_t begin, int64_t rows, int64_t end) const {
    for (int64_t r = begin; r < lesser(begin + rows, end); ++r) at(r).prefetch(size);
  }

  void copy(int64_t begin, int64_t rows, float* to) const {
    if (stride == size && begin >= paged) return widen(at(begin), to, rows * size);
    for (int64_t r = 0; r < rows; ++r) widen(at(begin + r), to + r * size, size);
  }
};

inline HeadRows rows_of(const OneAttention& a, bool values, int64_t key_head) {
  const Strided& own = values ? a.value : a.key;
  const int64_t size = stored_size(values ? a.value_size : a.key_size, own.values.type);
  if (!a.past.count) return {own.at(0, key_head, 0), own.row, size};
  const Values pages{values ? a.past.values : a.past.keys, own.values.type};
  return {own.at(0, key_head, 0), own.row, size, a.past.count, a.past.places, pages + key_head * size, a.key_heads * size};
}

inline HeadRows keys_of(const OneAttention& a, int64_t key_head) { return rows_of(a, false, key_head); }
inline HeadRows values_of(const OneAttention& a, int64_t key_head) { return rows_of(a, true, key_head); }

}  // namespace
