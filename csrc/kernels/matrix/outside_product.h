// The layer's two ends around an int8 product that another library computes, on plain row-major operands.
// Its sums are the same integers and the epilogue is multiply.h's, so every bit of the output is the same.
#pragma once
#include "kernels/linear/multiply.h"

// Writes the codes of `count` prepared rows as signed [count][padded].
TA_KERNEL(plain_rows)(const Layer* layer, void* tiles, int64_t count, int8_t* out) {
  const int64_t blocks = layer->blocks();
  return parallel(ceil_div(count, kTileRows), 0, [&](int64_t index, void*) {
    const PreparedTile tile(*layer, tiles, index);
    for (int64_t r = 0; r < lesser<int64_t>(kTileRows, count - index * kTileRows); ++r) {
      int8_t* to = out + (index * kTileRows + r) * blocks * kBlock;
      for (int64_t block = 0; block < blocks; ++block) {
        const uint8_t* from = tile.codes + (block * kTileRows + r) * kBlock;
        TA_UNROLL for (int at = 0; at < kBlock; at += sizeof(Bits)) {
          store(to + block * kBlock + at, load<Bits>(from + at) ^ kCodeOffset * 0x01010101u);
        }
      }
    }
  });
}

// Writes the weight's codes as [panels * 16][padded]. Four codes move together, as the bits of one float.
TA_KERNEL(plain_channels)(const Layer* layer, int8_t* out) {
  const int64_t bytes = layer->panel_bytes(), words = layer->blocks() * kBlock / 4;
  return parallel(layer->panels(), layer->packed_bits ? bytes : 0, [&](int64_t panel, void* spare) {
    const int8_t* codes = whole_codes(*layer, panel, spare);
    for (int64_t word = 0; word < words; word += kLanes) {
      for (int channel = 0; channel < kPanel; channel += kLanes) {
        const int8_t* from = codes + 4 * (word * kPanel + channel);
        int8_t* to = out + panel * bytes + 4 * (channel * words + word);
        Floats square[kLanes];
        TA_UNROLL for (int i = 0; i < kLanes; ++i) square[i] = load(from + 4 * i * kPanel);
        transpose_square(square);
        TA_UNROLL for (int i = 0; i < kLanes; ++i) store(to + 4 * i * words, square[i]);
      }
    }
  });
}

// out = the layer's output, from sums[count][out_features] of code times weight. `sums` may be `out`.
TA_KERNEL(finish_sums)(const Layer* layer, void* tiles, const int32_t* sums, int64_t count, float* out) {
  const int64_t width = layer->out_features, panels = layer->panels();
  const Output output{{out, kFloat32}, width};
  return parallel(ceil_div(count, kTileRows), 0, [&](int64_t index, void*) {
    const PreparedTile tile(*layer, tiles, index);
    const float* words = reinterpret_cast<const float*>(sums) + index * kTileRows * width;
    with_count<kTileRows>(count - index * kTileRows, [&](auto height) {
      constexpr int kRows = decltype(height)::value;
      for (int64_t panel = 0; panel < panels; panel += kTilePanels) {
        with_count<kTilePanels>(panels - panel, [&](auto some) {
          Sums known;
          TA_UNROLL for (int r = 0; r < kRows; ++r) {
            TA_UNROLL for (int v = 0; v < some.value * kPanelVectors; ++v) {
              const int64_t column = lesser(panel * kPanel + v * kLanes, width);
              known.values[r][v] = (Ints)load_some(words + r * width + column, width - column);
            }
          }
          float bias[kGroup], values[kRows * kGroup];
          const int64_t first = panel * kPanel, columns = lesser<int64_t>(kGroup, width - first);
          widen_bias(*layer, first, kGroup, bias);
          finish<kRows, some.value>(*layer, tile, known, panel, bias, values, kGroup);
          output.write(values, kGroup, index * kTileRows, kRows, first, columns);
        });
      }
    });
  });
}
