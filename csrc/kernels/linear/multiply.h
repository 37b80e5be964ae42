// The int8 product of prepared rows and rounded weights, with scales, bias and the first-order terms in its epilogue.
#pragma once
#include "kernels/linear/output.h"
#include "kernels/linear/tile_packed.h"
#ifdef TA_SHORT_SUMS
#include "kernels/linear/tile_short.h"
#endif

namespace {

// A chunk of weights stays in L2 while many rows stream past. Few rows stay there themselves, and then a chunk is
// small, so that the next one is fetched from the start.
constexpr int64_t kChunkBytes = kTilePanels > 1 ? 192 << 10 : 96 << 10;
constexpr int64_t kSmallChunkBytes = 64 << 10, kSmallestChunkBytes = 16 << 10, kFewRowsBytes = 160 << 10;
constexpr int64_t kWidestChunk = 32, kStreamedChunk = 96;  // panels

// Finishes one tile: `sums` and `bias` start at `panel`. It writes whole panels.
template <int kRows, int kPanels>
TA_INLINE void finish(const Layer& layer, const PreparedTile& rows, const Sums& sums, int64_t panel, const float* bias,
                      float* to, int64_t stride, bool adds = false) {
  const float* scales = layer.scales + panel * kPanel;
  const int64_t rank = layer.rank;
  Tile<kRows, kPanels * kPanelVectors> tile;
  tile.each([&](int r, int v, Floats& value) {
    const Floats scaled = to_float(sums.values[r][v]) * load(scales + v * kLanes);
    value = fma(scaled, splat(rows.scales[r]), load(bias + v * kLanes));
  });
  with_terms(layer, [&](auto*, auto* projected) TA_LAMBDA {
    tile.add_product(rows.coefficients, rank, 1, rank, [&](int64_t i, int v) {
      return projected + ((panel + v / kPanelVectors) * rank + i) * kPanel + v % kPanelVectors * kLanes;
    });
  });
  if (adds) tile.each([&](int r, int v, Floats& value) { value += load(to + r * stride + v * kLanes); });
  tile.each([&](int r, int v, Floats& value) { store(to + r * stride + v * kLanes, value); });
}

// Which tile serves a call, the offsets that it wants for each panel, and the panels of a chunk.
struct Plan {
  bool stream, short_sums = false;
  int64_t offset_vectors = kPanelVectors, chunk;
  int64_t packed_bytes = 0;  // what a packed layer needs besides: its chunk unpacked, or its few rows signed

  Plan(const Layer& layer, int64_t rows) : stream(rows <= (layer.packed_bits ? kPackedRows : kStreamRows)) {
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
    if (layer.packed_bits) packed_bytes = stream ? rows * 2 * layer.blocks() * sizeof(SignedRun) : chunk * layer.panel_bytes();
  }

  size_t scratch_bytes() const {
    return chunk * (offset_vectors * sizeof(Ints) + (kPackedRows + 1) * kPanel * sizeof(float)) + packed_bytes;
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

TA_INLINE void prefetch_epilogue(const Layer& layer, int64_t panel) {
  __builtin_prefetch(layer.scales + panel * kPanel);
  const int64_t bytes = layer.rank * kPanel * (layer.packed_bits ? sizeof(Bfloat16) : sizeof(float));
  for (int64_t at = 0; at < bytes; at += 64) __builtin_prefetch(static_cast<const char*>(layer.projected) + panel * bytes + at);
}

// The panels [begin, end), while tiles of rows pass them.
struct Chunk {
  int64_t begin, end;
  Ints* offsets;  // found by the first tile
  float *bias, *values;
  void* for_packed;  // the plan's packed_bytes
  Lookahead ahead;
  const int8_t* ahead_end;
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
      int8_t* unpacked = static_cast<int8_t*>(chunk.for_packed) + (layer.packed_bits ? panel - chunk.begin : 0) * panel_bytes;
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

// The same for all the rows of a call that has few. Each stream takes one run of the chunk's panels.
template <int kRows>
void stream_chunk(const Layer& layer, void* tiles, const Chunk& chunk, const Output& output) {
  constexpr int kFirstRows = lesser(kRows, kTileRows);
  const PreparedTile rows(layer, tiles, 0);
  const int64_t panels = chunk.end - chunk.begin, pitch = panels * kPanel;
  const int64_t run = ceil_div(panels, layer.packed_bits ? kPackedStreams : kStreams<kRows>);
  for (int64_t step = 0; step < run; ++step) {
    const int64_t panel = chunk.begin + step, streams = ceil_div(panels - step, run), stride = run * layer.stored_panel_bytes();
    for (int s = 0; s < streams; ++s) prefetch_epilogue(layer, panel + s * run);
    Sums sums[2 * kPackedStreams];  // of the first tile of rows, and then of the second
    static_assert(kStreams<kRows> <= kPackedStreams);
    if (layer.packed_bits) {
      with_bits(layer.packed_bits, [&](auto bits) {
        packed_tile<bits.value, kRows>(layer, static_cast<SignedRun*>(chunk.for_packed), layer.panel_codes(panel), stride, streams, sums);
      });
    } else if constexpr (kRows <= kStreamRows) {
      with_count<kStreams<kRows>>(streams, [&](auto known) {
        stream_tile<kRows, known.value>(layer, rows.codes, layer.panel_codes(panel), stride, sums);
      });
    }
    for (int s = 0; s < streams; ++s) {
      const int64_t column = (step + s * run) * kPanel;
      finish<kFirstRows, 1>(layer, rows, sums[s], panel + s * run, chunk.bias + column, chunk.values + column, pitch);
      if constexpr (kRows > kTileRows) {
        finish<kRows - kTileRows, 1>(layer, PreparedTile(layer, tiles, 1), sums[kPackedStreams + s], panel + s * run,
                                     chunk.bias + column, chunk.values + kTileRows * pitch + column, pitch);
      }
    }
  }
  const int64_t first = chunk.begin * kPanel;
  output.write(chunk.values, pitch, 0, kRows, first, lesser(pitch, layer.out_features - first));
}

// `memory` has the plan's scratch_bytes.
inline void multiply_piece(const Layer& layer, const Plan& plan, void* tiles, const Piece& piece, const Output& output,
                           void* memory) {
  const int64_t block_lines = 2 * kTilePanels * (layer.packed_bits ? layer.packed_bits : kRunSteps);
  const int64_t step = round_up(ceil_div(piece.end - piece.begin, ceil_div(piece.end - piece.begin, plan.chunk)), kTilePanels);
  Chunk chunk;
  chunk.bias = static_cast<float*>(memory);
  chunk.values = chunk.bias + plan.chunk * kPanel;
  chunk.offsets = reinterpret_cast<Ints*>(chunk.values + kPackedRows * plan.chunk * kPanel);
  chunk.for_packed = chunk.offsets + plan.chunk * plan.offset_vectors;
  if (plan.stream && layer.packed_bits) {
    sign_rows(layer, tiles, piece.bottom, static_cast<SignedRun*>(chunk.for_packed));
  }
  for (chunk.begin = piece.begin; chunk.begin < piece.end; chunk.begin = chunk.end) {
    chunk.end = lesser(chunk.begin + step, piece.end);
    const int64_t share =
        round_up((lesser(chunk.end + step, piece.end) - chunk.end) * layer.stored_panel_bytes() / kAheadStreams, 64);
    chunk.ahead = {layer.panel_codes(chunk.end), 0, share}, chunk.ahead_end = chunk.ahead.next + share;
    widen_bias(layer, chunk.begin * kPanel, (chunk.end - chunk.begin) * kPanel, chunk.bias);
    if (plan.stream) {
      with_count<kPackedRows>(piece.bottom, [&](auto height) { stream_chunk<height.value>(layer, tiles, chunk, output); });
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
