// The product for a call with few rows, from several streams of weights. AVX-512 has stream_one.h in its place.
#pragma once
#include "kernels/linear/chunk.h"
#include "kernels/linear/tile_packed.h"

namespace {

constexpr int kMostStreamedRows = kPackedRows;
constexpr int streamed_rows(int64_t packed_bits) { return packed_bits ? kPackedRows : kStreamRows; }

inline int64_t stream_bytes(const Layer& layer, int64_t rows) {
  return layer.packed_bits ? rows * 2 * layer.blocks() * sizeof(SignedRun) : 0;
}

// `spare` has stream_bytes.
inline void ready_stream(const Layer& layer, void* tiles, int64_t rows, void* spare) {
  if (layer.packed_bits) sign_rows(layer, tiles, rows, static_cast<SignedRun*>(spare));
}

// Multiplies all the rows by one chunk. Each stream takes one run of the chunk's panels.
template <int kRows>
void stream_chunk(const Layer& layer, void* tiles, const Chunk& chunk, const Output& output) {
  constexpr int kFirstRows = lesser(kRows, kTileRows);
  const PreparedTile rows(layer, tiles, 0);
  const int64_t panels = chunk.end - chunk.begin, pitch = panels * kPanel;
  const int64_t run = ceil_div(panels, layer.packed_bits ? kPackedStreams : kStreams<kRows>);
  for (int64_t step = 0; step < run; ++step) {
    const int64_t panel = chunk.begin + step, streams = ceil_div(panels - step, run),
                  stride = run * layer.stored_panel_bytes();
    for (int s = 0; s < streams; ++s) prefetch_epilogue(layer, panel + s * run);
    Sums sums[2 * kPackedStreams];  // of the first tile of rows, and then of the second
    static_assert(kStreams<kRows> <= kPackedStreams);
    if (layer.packed_bits) {
      with_bits(layer.packed_bits, [&](auto bits) {
        packed_tile<bits.value, kRows>(layer, static_cast<SignedRun*>(chunk.spare), layer.panel_codes(panel), stride,
                                       streams, sums);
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

}  // namespace
