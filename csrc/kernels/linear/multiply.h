// The int8 product of prepared rows and rounded weights, with scales, bias and the first-order terms in its epilogue.
#pragma once
#if TA_LANES == 16
#include "kernels/linear/stream_one.h"
#else
#include "kernels/linear/stream_several.h"
#endif
#ifdef TA_SHORT_SUMS
#include "kernels/linear/tile_short.h"
#endif

namespace {

// A chunk of weights stays in L2 while many rows stream past. Few rows stay there themselves, and then a chunk is
// small, so that the next one is fetched from the start.
constexpr int64_t kChunkBytes = kTilePanels > 1 ? 192 << 10 : 96 << 10;
constexpr int64_t kSmallChunkBytes = 64 << 10, kSmallestChunkBytes = 16 << 10, kFewRowsBytes = 160 << 10;
constexpr int64_t kWidestChunk = 32, kStreamedChunk = 96;  // panels

// Which tile serves a call, the offsets that it wants for each panel, and the panels of a chunk.
struct Plan {
  bool stream, short_sums = false;
  int64_t offset_vectors = kPanelVectors, chunk;
  int64_t spare_bytes;  // for a packed layer's chunk unpacked, or for few rows signed

  Plan(const Layer& layer, int64_t rows) : stream(rows <= streamed_rows(layer.packed_bits)) {
#ifdef TA_SHORT_SUMS
    // From three rows on, `dot` is slower than memory.
    short_sums = layer.bounded && (!stream || (!layer.packed_bits && rows > 2));
    stream = stream && !short_sums;
    if (short_sums) offset_vectors *= layer.blocks() * (kBlock / kRun);
#endif
    const bool few = rows * layer.blocks() * kBlock <= kFewRowsBytes;
    const int64_t bytes = rows <= 3 * kTileRows ? kSmallestChunkBytes : few ? kSmallChunkBytes : kChunkBytes;
    const int64_t fitting = lesser(bytes / layer.panel_bytes(), kWidestChunk);
    chunk = stream ? kStreamedChunk : greater<int64_t>(fitting / kTilePanels, 1) * kTilePanels;
    spare_bytes = stream ? stream_bytes(layer, rows) : layer.packed_bits ? chunk * layer.panel_bytes() : 0;
  }

  size_t scratch_bytes() const {
    return chunk * (offset_vectors * sizeof(Ints) + (kMostStreamedRows + 1) * kPanel * sizeof(float)) + spare_bytes;
  }

  // Runs one tile. The first that meets these weights finds their offsets, for the others too.
  template <int kRows, int kPanels>
  TA_INLINE void run(const Layer& layer, const uint8_t* codes, const int8_t* weights, Ints* offsets, bool is_first,
                     Lookahead ahead, Sums& sums) const {
#ifdef TA_SHORT_SUMS
    if (short_sums) {
      if constexpr (kRows < kTileRows) return short_tile<kRows, true>(layer, codes, weights, offsets, ahead, sums);
      if (is_first) short_offsets(layer, weights, offsets);
      return short_tile<kTileRows, false>(layer, codes, weights, offsets, ahead, sums);
    }
#endif
    for (int p = 0; is_first && p < kPanels; ++p)
      dot_offsets(layer, weights + p * layer.panel_bytes(), offsets + p * offset_vectors);
    dot_tile<kRows, kPanels>(layer, codes, weights, offsets, ahead, sums);
  }
};

template <int kRows>
void multiply_chunk(const Layer& layer, const Plan& plan, const PreparedTile& rows, int64_t top, bool is_first,
                    Chunk& chunk, const Output& output) {
  const int64_t first = chunk.begin * kPanel, pitch = chunk.end * kPanel - first;
  const int64_t columns = lesser(pitch, layer.out_features - first), panel_bytes = layer.panel_bytes();
  // Whole panels of float32 go straight from the registers to the output. Anything else goes through `chunk.values`.
  const bool direct = output.values.type == kFloat32 && columns == pitch;
  float* to = direct ? static_cast<float*>(output.at(top, first).data) : chunk.values;
  const int64_t stride = direct ? output.stride : pitch;
  for (int64_t panel = chunk.begin; panel < chunk.end; panel += kTilePanels) {
    with_count<kTilePanels>(chunk.end - panel, [&](auto panels) {
      int8_t* unpacked =
          static_cast<int8_t*>(chunk.spare) + (layer.packed_bits ? panel - chunk.begin : 0) * panel_bytes;
      const int8_t* weights = layer.packed_bits ? unpacked : layer.panel_codes(panel);
      const int64_t column = panel * kPanel - first;
      Ints* offsets = chunk.offsets + (panel - chunk.begin) * plan.offset_vectors;
      for (int p = 0; p < panels.value; ++p) {
        if (is_first) {
          prefetch_epilogue(layer, panel + p);
          if (layer.packed_bits) unpack_panel(layer, panel + p, unpacked + p * panel_bytes);
        }
        TA_UNROLL for (int r = 0; r < kRows; ++r) __builtin_prefetch(to + r * stride + column + p * kPanel, 1);
      }
      if (chunk.ahead.next >= chunk.ahead_end) chunk.ahead.lines = 0;
      Sums sums;
      plan.run<kRows, panels.value>(layer, rows.codes, weights, offsets, is_first, chunk.ahead, sums);
      chunk.ahead.next += chunk.ahead.lines * 64 * layer.blocks();
      finish<kRows, panels.value>(layer, rows, sums, panel, chunk.bias + column, to + column, stride,
                                  direct && output.adds);
    });
  }
  if (!direct) output.write(chunk.values, pitch, top, kRows, first, columns);
}

// `memory` has the plan's scratch_bytes.
inline void multiply_piece(const Layer& layer, const Plan& plan, void* tiles, const Piece& piece, const Output& output,
                           void* memory) {
  const int64_t block_lines = 2 * kTilePanels * (layer.packed_bits ? layer.packed_bits : kRunSteps);
  const int64_t step =
      round_up(ceil_div(piece.end - piece.begin, ceil_div(piece.end - piece.begin, plan.chunk)), kTilePanels);
  Chunk chunk;
  chunk.bias = static_cast<float*>(memory);
  chunk.values = chunk.bias + plan.chunk * kPanel;
  chunk.offsets = reinterpret_cast<Ints*>(chunk.values + kMostStreamedRows * plan.chunk * kPanel);
  chunk.spare = chunk.offsets + plan.chunk * plan.offset_vectors;
  if (plan.stream) ready_stream(layer, tiles, piece.bottom, chunk.spare);
  for (chunk.begin = piece.begin; chunk.begin < piece.end; chunk.begin = chunk.end) {
    chunk.end = lesser(chunk.begin + step, piece.end);
    const int64_t share =
        round_up((lesser(chunk.end + step, piece.end) - chunk.end) * layer.stored_panel_bytes() / kAheadStreams, 64);
    chunk.ahead = {layer.panel_codes(chunk.end), 0, share}, chunk.ahead_end = chunk.ahead.next + share;
    widen_bias(layer, chunk.begin * kPanel, (chunk.end - chunk.begin) * kPanel, chunk.bias);
    if (plan.stream) {
      with_count<kMostStreamedRows>(piece.bottom,
                                    [&](auto height) { stream_chunk<height.value>(layer, tiles, chunk, output); });
      continue;
    }
    // A last tile that is not full goes first, since it has registers to spare for the offsets.
    const int64_t rest = (piece.bottom - piece.top) % kTileRows, first = rest ? piece.top - kTileRows : piece.top;
    for (int64_t turn = first; turn < piece.bottom - rest; turn += kTileRows) {
      const int64_t top = turn < piece.top ? piece.bottom - rest : turn;
      with_count<kTileRows>(piece.bottom - top, [&](auto height) {
        // Each tile fetches a share of the next chunk that matches the time that it takes.
        chunk.ahead.lines =
            ceil_div(block_lines * (height.value + (turn == first)), kAheadStreams * (piece.bottom - piece.top + 1));
        const PreparedTile rows(layer, tiles, top / kTileRows);
        multiply_chunk<height.value>(layer, plan, rows, top, turn == first, chunk, output);
      });
    }
  }
}

}  // namespace
