// A linear layer, rounded or dense: readies its input, and shares its product among the threads.
#pragma once
#include "kernels/linear/adapter.h"
#include "kernels/linear/multiply.h"

namespace {

constexpr int kMostSiblings = 3;

struct Projection {
  Layer layer;                // of a dense one, only the widths and the bias
  Dense dense;                // null for a rounded one
  int64_t shares_input;       // with the sibling before it, whose basis it has
  int64_t adapter_count = 0;  // a layer with adapters has a float32 output
  const Adapter* adapters = nullptr;

  bool is_dense() const { return dense.values.data; }

  // What `feed` writes for so many rows: prepared tiles, or the rows in float32.
  int64_t input_bytes(int64_t rows) const {
    if (is_dense()) return round_up(rows * layer.in_features * sizeof(float), 64);
    return ceil_div(rows, kTileRows) * PreparedTile::bytes(layer);
  }

  int64_t coefficient_bytes(int64_t rows) const {
    int64_t bytes = 0;
    for (int64_t i = 0; i < adapter_count; ++i) bytes += adapters[i].coefficient_bytes(rows);
    return bytes;
  }
};

// Projections that read the same rows.
struct Siblings {
  const Projection* members;
  int64_t count, most_rows;
  void* inputs[kMostSiblings] = {};
  char* coefficients[kMostSiblings] = {};  // of each one's adapters, in turn

  int64_t input_bytes(int64_t rows) const {
    int64_t bytes = 0;
    for (int i = 0; i < count; ++i)
      bytes += members[i].coefficient_bytes(rows) + (members[i].shares_input ? 0 : members[i].input_bytes(rows));
    return bytes;
  }

  // `memory` has input_bytes(rows).
  Siblings(const Projection* members, int64_t count, void* memory = nullptr, int64_t rows = 0)
      : members(members), count(count), most_rows(rows) {
    char* next = static_cast<char*>(memory);
    for (int i = 0; memory && i < count; ++i) {
      inputs[i] = members[i].shares_input ? inputs[i - 1] : next;
      if (!members[i].shares_input) next += members[i].input_bytes(rows);
      coefficients[i] = next, next += members[i].coefficient_bytes(rows);
    }
  }

  // Calls body(adapter, its coefficients) for those of one member.
  template <class Body>
  void each_adapter(int member, const Body& body) const {
    char* next = coefficients[member];
    for (int64_t i = 0; i < members[member].adapter_count; ++i) {
      const Adapter& adapter = members[member].adapters[i];
      body(adapter, reinterpret_cast<float*>(next));
      next += adapter.coefficient_bytes(most_rows);
    }
  }
};

// The job that readies rows for a Product. source(row, spare) returns a row in float32, and may use `spare` to hold it.
template <class Source>
class Feeding {
 public:
  Feeding(const Siblings& siblings, int64_t rows, const Source& source)
      : siblings_(siblings),
        rows_(rows),
        width_(siblings.members->layer.in_features),
        pitch_(round_up(width_, 16)),
        source_(source) {}

  int64_t tasks() const { return ceil_div(rows_, kTileRows); }

  size_t scratch_bytes() const {
    size_t most = 0;
    for (int i = 0; i < siblings_.count; ++i) most = greater(most, prepare_scratch_bytes(siblings_.members[i].layer));
    return kTileRows * pitch_ * sizeof(float) + most;
  }

  void run(int64_t index, void* memory) const {
    const int64_t top = index * kTileRows, count = lesser<int64_t>(kTileRows, rows_ - top);
    float* spare = static_cast<float*>(memory);
    const float* found[kTileRows + 1] = {};
    for (int64_t r = 0; r < count; ++r) found[r] = source_(top + r, spare + r * pitch_);
    found[count] = found[count - 1] + (count > 1 ? found[1] - found[0] : 0);
    for (int i = 0; i < siblings_.count; ++i) {
      const Projection& member = siblings_.members[i];
      siblings_.each_adapter(i, [&](const Adapter& adapter, float* coefficients) {
        adapter.project(found, count, width_, coefficients + top * adapter.rank);
      });
      if (member.shares_input) continue;
      if (member.is_dense()) {
        float* to = static_cast<float*>(siblings_.inputs[i]) + top * width_;
        for (int64_t r = 0; r < count; ++r) memcpy(to + r * width_, found[r], width_ * sizeof(float));
      } else {
        prepare_tile(member.layer, found, count, PreparedTile(member.layer, siblings_.inputs[i], index),
                     spare + kTileRows * pitch_);
      }
    }
  }

 private:
  Siblings siblings_;
  int64_t rows_, width_, pitch_;
  Source source_;
};

template <class Source>
Status feed(const Siblings& siblings, int64_t rows, const Source& source) {
  const Layer& first = siblings.members->layer;
  if (rows <= kTileRows && first.codes) ta::fetch_when_idle(first.codes, first.panels() * first.stored_panel_bytes());
  return run_job(Feeding(siblings, rows, source));
}

// The job that multiplies rows that have been fed. Sibling i writes to outputs[i].
class Product {
 public:
  Product(const Siblings& siblings, int64_t rows, const Output* outputs, int64_t threads)
      : siblings_(siblings), rows_(rows) {
    constexpr int64_t kSmallestTaskBytes = 16 << 10, kFewestTiles = 8;
    for (int i = 0; i < siblings.count; ++i) {
      outputs_[i] = outputs[i];
      starts_[i + 1] = starts_[i] + round_up(siblings.members[i].layer.panels(), kTilePanels);
    }
    const Layer& leader = siblings.members->layer;
    const Plan plan(leader, rows);
    const int64_t panels = starts_[siblings.count], tiles = ceil_div(rows, kTileRows);

    // With few rows, long runs of weights keep memory busy. With many, small tasks keep threads from idling at the end,
    // and rows are split too where the panels give too few.
    const int64_t wanted = threads == 1 ? 1 : threads * lesser<int64_t>(rows <= kMostStreamedRows ? 1 : 2 * tiles, 12);
    span_ = greater(ceil_div(panels, wanted), kSmallestTaskBytes / leader.panel_bytes());
    span_ = round_up(tiles > 2 * kFewestTiles ? greater(span_, plan.chunk) : span_, kTilePanels);
    spans_ = ceil_div(panels, span_);
    band_ = kTileRows * greater(ceil_div(tiles, ceil_div(wanted, spans_)), kFewestTiles);
    bands_ = ceil_div(rows, band_);
  }

  // The siblings' outputs lie side by side, in rows that are `pitch` floats apart.
  static Product side_by_side(const Siblings& siblings, int64_t rows, float* to, int64_t pitch, int64_t threads) {
    Output outputs[kMostSiblings];
    for (int i = 0; i < siblings.count; to += siblings.members[i++].layer.out_features)
      outputs[i] = {{to, kFloat32}, pitch};
    return {siblings, rows, outputs, threads};
  }

  int64_t tasks() const { return spans_ * bands_; }

  size_t scratch_bytes() const {
    size_t bytes = kDenseScratchBytes;
    for (int i = 0; i < siblings_.count; ++i)
      bytes = greater(bytes, Plan(siblings_.members[i].layer, rows_).scratch_bytes());
    return bytes;
  }

  void run(int64_t index, void* memory) const {
    // Neighbouring tasks take different rows, so that threads do not fault on the same output pages.
    const int64_t top = index % bands_ * band_, left = index / bands_ * span_;
    for (int i = 0; i < siblings_.count; ++i) {
      const Projection& member = siblings_.members[i];
      const Piece piece{top, lesser(top + band_, rows_), greater<int64_t>(left - starts_[i], 0),
                        lesser(left + span_ - starts_[i], member.layer.panels())};
      if (piece.begin >= piece.end) continue;
      if (member.is_dense()) {
        dense_piece(member.layer, member.dense, static_cast<float*>(siblings_.inputs[i]), piece, outputs_[i], memory);
      } else {
        multiply_piece(member.layer, Plan(member.layer, rows_), siblings_.inputs[i], piece, outputs_[i], memory);
      }
      siblings_.each_adapter(i, [&](const Adapter& adapter, float* coefficients) {
        adapter.add(member.layer, coefficients, piece, outputs_[i], memory);
      });
    }
  }

 private:
  Siblings siblings_;
  Output outputs_[kMostSiblings];
  int64_t starts_[kMostSiblings + 1] = {};  // the siblings' panels, side by side
  int64_t rows_, span_, spans_, band_, bands_;
};

inline Status multiply(const Siblings& siblings, int64_t rows, const Output* outputs) {
  return run_job(Product(siblings, rows, outputs, ta::thread_count()));
}

// The rows to take at a time, in whole tiles and equal steps, so that about `bytes` hold them.
inline int64_t rows_at_once(int64_t rows, int64_t tile_bytes, int64_t bytes) {
  constexpr int64_t kFewestTiles = 32, kMostTiles = 172;
  const int64_t most = greater(lesser(bytes / tile_bytes, kMostTiles), kFewestTiles), all = ceil_div(rows, kTileRows);
  return ceil_div(all, ceil_div(all, most)) * kTileRows;
}

}  // namespace
