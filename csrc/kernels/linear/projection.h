// A linear layer, rounded or dense: readies its input, and shares its product among the threads.
#pragma once
#include "kernels/linear/dense.h"
#include "kernels/linear/multiply.h"

namespace {

constexpr int kMostSiblings = 3;

struct Projection {
  Layer layer;           // of a dense one, only the widths and the bias
  Dense dense;           // null for a rounded one
  int64_t shares_input;  // with the sibling before it, whose basis it has

  bool is_dense() const { return dense.values.data; }

  // What `feed` writes for so many rows: prepared tiles, or the rows in float32.
  int64_t input_bytes(int64_t rows) const {
    if (is_dense()) return round_up(rows * layer.in_features * sizeof(float), 64);
    return ceil_div(rows, kTileRows) * PreparedTile::bytes(layer);
  }
};

// Projections that read the same rows.
struct Siblings {
  const Projection* members;
  int64_t count;
  void* inputs[kMostSiblings] = {};

  int64_t input_bytes(int64_t rows) const {
    int64_t bytes = 0;
    for (int i = 0; i < count; ++i) bytes += members[i].shares_input ? 0 : members[i].input_bytes(rows);
    return bytes;
  }

  // `memory` has input_bytes(rows).
  Siblings(const Projection* members, int64_t count, void* memory = nullptr, int64_t rows = 0)
      : members(members), count(count) {
    char* next = static_cast<char*>(memory);
    for (int i = 0; memory && i < count; ++i) {
      inputs[i] = members[i].shares_input ? inputs[i - 1] : next;
      if (!members[i].shares_input) next += members[i].input_bytes(rows);
    }
  }
};

// Readies rows for `multiply`. source(row, spare) returns a row in float32, and may use `spare` to hold it.
template <class Source>
Status feed(const Siblings& siblings, int64_t rows, const Source& source) {
  const int64_t width = siblings.members->layer.in_features, pitch = round_up(width, 16);
  size_t most = 0;
  for (int i = 0; i < siblings.count; ++i) most = greater(most, prepare_scratch_bytes(siblings.members[i].layer));
  const size_t bytes = kTileRows * pitch * sizeof(float) + most;
  const Layer& first = siblings.members->layer;
  if (rows <= kTileRows && first.codes) ta::fetch_when_idle(first.codes, first.panels() * first.stored_panel_bytes());
  return parallel(ceil_div(rows, kTileRows), bytes, [&](int64_t index, void* memory) {
    const int64_t top = index * kTileRows, count = lesser<int64_t>(kTileRows, rows - top);
    float* spare = static_cast<float*>(memory);
    const float* found[kTileRows + 1] = {};
    for (int64_t r = 0; r < count; ++r) found[r] = source(top + r, spare + r * pitch);
    found[count] = found[count - 1] + (count > 1 ? found[1] - found[0] : 0);
    for (int i = 0; i < siblings.count; ++i) {
      const Projection& member = siblings.members[i];
      if (member.shares_input) continue;
      if (member.is_dense()) {
        float* to = static_cast<float*>(siblings.inputs[i]) + top * width;
        for (int64_t r = 0; r < count; ++r) memcpy(to + r * width, found[r], width * sizeof(float));
      } else {
        prepare_tile(member.layer, found, count, PreparedTile(member.layer, siblings.inputs[i], index), spare + kTileRows * pitch);
      }
    }
  });
}

// Sibling i writes to outputs[i].
inline Status multiply(const Siblings& siblings, int64_t rows, const Output* outputs) {
  constexpr int64_t kSmallestTaskBytes = 16 << 10, kFewestTiles = 8;
  size_t scratch_bytes = kDenseScratchBytes;
  int64_t starts[kMostSiblings + 1] = {};  // the siblings' panels, side by side
  for (int i = 0; i < siblings.count; ++i) {
    const Layer& layer = siblings.members[i].layer;
    scratch_bytes = greater(scratch_bytes, Plan(layer, rows).scratch_bytes());
    starts[i + 1] = starts[i] + round_up(layer.panels(), kTilePanels);
  }
  const Layer& leader = siblings.members->layer;
  const Plan plan(leader, rows);
  const int64_t panels = starts[siblings.count], threads = ta::thread_count(), tiles = ceil_div(rows, kTileRows);

  // With few rows, long runs of weights keep memory busy. With many, small tasks keep threads from idling at the end,
  // and rows are split too where the panels give too few.
  const int64_t wanted = threads == 1 ? 1 : threads * lesser<int64_t>(plan.stream ? 1 : 2 * tiles, 12);
  int64_t span = greater(ceil_div(panels, wanted), kSmallestTaskBytes / leader.panel_bytes());
  span = round_up(tiles > 2 * kFewestTiles ? greater(span, plan.chunk) : span, kTilePanels);
  const int64_t spans = ceil_div(panels, span);
  const int64_t band = kTileRows * greater(ceil_div(tiles, ceil_div(wanted, spans)), kFewestTiles);
  const int64_t bands = ceil_div(rows, band);

  return parallel(spans * bands, scratch_bytes, [&](int64_t index, void* memory) {
    // Neighbouring tasks take different rows, so that threads do not fault on the same output pages.
    const int64_t top = index % bands * band, left = index / bands * span, right = lesser(left + span, panels);
    for (int i = 0; i < siblings.count; ++i) {
      const Projection& member = siblings.members[i];
      const Piece piece{top, lesser(top + band, rows), greater<int64_t>(left - starts[i], 0),
                        lesser(right - starts[i], member.layer.panels())};
      if (piece.begin >= piece.end) continue;
      if (member.is_dense()) {
        dense_piece(member.layer, member.dense, static_cast<float*>(siblings.inputs[i]), piece, outputs[i], memory);
      } else {
        multiply_piece(member.layer, Plan(member.layer, rows), siblings.inputs[i], piece, outputs[i], memory);
      }
    }
  });
}

// The rows to take at a time, in whole tiles and equal steps, so that about `bytes` hold them.
inline int64_t rows_at_once(int64_t rows, int64_t tile_bytes, int64_t bytes) {
  constexpr int64_t kFewestTiles = 32, kMostTiles = 172;
  const int64_t most = greater(lesser(bytes / tile_bytes, kMostTiles), kFewestTiles), all = ceil_div(rows, kTileRows);
  return ceil_div(all, ceil_div(all, most)) * kTileRows;
}

}  // namespace
