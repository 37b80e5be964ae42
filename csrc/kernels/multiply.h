// The int8 product of prepared rows and rounded weights, with scales, bias, the first-order terms and
// the activation in its epilogue.
#pragma once
#include "kernels/activation.h"
#include "kernels/tile_dot.h"
#ifdef TA_SHORT_SUMS
#include "kernels/tile_short.h"
#endif

namespace {

// A chunk of weights stays in L2 while the rows stream past.
constexpr int64_t kChunkBytes = kTilePanels > 1 ? 192 << 10 : 96 << 10;
constexpr int64_t kWidestChunk = 32;        // panels
constexpr int kStreamRows = 4;              // up to here memory is the limit, and one pass is quickest

struct Output {
  float* values;  // [rows][out_features]
  int64_t activation;
};

// Finishes one tile: `sums` starts at `panel`, and `to` points at the tile's first row.
template <int kRows, int kPanels>
TA_INLINE void finish(const Layer& layer, const PreparedTile& rows, const Sums& sums, int64_t panel, float* to) {
  constexpr int kVectors = kPanels * kPanelVectors;
  const int64_t first = panel * kPanel, width = layer.out_features, rank = layer.rank;
  Floats bias[kVectors] = {};
  TA_UNROLL for (int v = 0; v < kVectors; ++v) {
    const int64_t column = first + v * kLanes;
    if (layer.bias && column < width) bias[v] = load_some(layer.bias + column, width - column);
  }
  Tile<kRows, kVectors> tile;
  tile.each([&](int r, int v, Floats& value) {
    value = fma(to_float(sums.values[r][v]) * load(layer.scales + first + v * kLanes), splat(rows.scales[r]), bias[v]);
  });
  tile.add_product(rows.coefficients, rank, 1, rank, [&](int64_t i, int v) {
    return layer.projected + ((panel + v / kPanelVectors) * rank + i) * kPanel + v % kPanelVectors * kLanes;
  });
  if (first + kPanels * kPanel <= width) {
    tile.each([&](int r, int v, Floats& value) { store(to + r * width + first + v * kLanes, value); });
    return;
  }
  float edge[kRows][kVectors * kLanes];
  tile.each([&](int r, int v, Floats& value) { store(edge[r] + v * kLanes, value); });
  for (int r = 0; r < kRows; ++r) memcpy(to + r * width + first, edge[r], (width - first) * sizeof(float));
}

// Which tile serves a call, and the offsets that it wants for each panel.
struct Plan {
  bool stream, short_sums = false;
  int64_t offset_vectors = kPanelVectors;

  Plan([[maybe_unused]] const Layer& layer, int64_t rows) : stream(rows <= kStreamRows) {
#ifdef TA_SHORT_SUMS
    short_sums = layer.bounded && !stream;
    if (short_sums) offset_vectors *= layer.blocks() * (kBlock / kRun);
#endif
  }

  void find_offsets(const Layer& layer, const int8_t* weights, Ints* offsets) const {
#ifdef TA_SHORT_SUMS
    if (short_sums) return short_offsets(layer, weights, offsets);
#endif
    if (!stream) dot_offsets(layer, weights, offsets);
  }

  template <int kRows, int kPanels>
  TA_INLINE void run(const Layer& layer, const uint8_t* codes, const int8_t* weights, const Ints* offsets,
                     Sums& sums) const {
#ifdef TA_SHORT_SUMS
    if (short_sums) return short_tile<kRows>(layer, codes, weights, offsets, sums);
#endif
    if constexpr (kRows <= kStreamRows) {
      if (stream) return dot_tile<kRows, kPanels, true>(layer, codes, weights, offsets, sums);
    }
    dot_tile<kRows, kPanels, false>(layer, codes, weights, offsets, sums);
  }
};

// One tile of rows against the panels [begin, end). The first tile of a task finds their offsets.
template <int kRows>
void multiply_chunk(const Layer& layer, const Plan& plan, const PreparedTile& rows, int64_t begin, int64_t end,
                    Ints* offsets, bool find_offsets, float* to) {
  for (int64_t panel = begin; panel < end; panel += kTilePanels, offsets += kTilePanels * plan.offset_vectors) {
    with_count<kTilePanels>(end - panel, [&](auto panels) {
      const int8_t* weights = layer.codes + panel * layer.panel_bytes();
      for (int p = 0; p < panels.value; ++p) {
        if (find_offsets)
          plan.find_offsets(layer, weights + p * layer.panel_bytes(), offsets + p * plan.offset_vectors);
        TA_UNROLL for (int r = 0; r < kRows; ++r) {
          __builtin_prefetch(to + r * layer.out_features + (panel + p) * kPanel, 1);
        }
      }
      Sums sums;
      plan.run<kRows, panels.value>(layer, rows.codes, weights, offsets, sums);
      finish<kRows, panels.value>(layer, rows, sums, panel, to);
    });
  }
}

inline Status multiply(const Layer& layer, void* tiles, int64_t rows, const Output& output) {
  const Plan plan(layer, rows);
  const int64_t panels = layer.panels(), row_tiles = ceil_div(rows, kTileRows), width = layer.out_features;
  const int64_t fitting = lesser(kChunkBytes / layer.panel_bytes(), kWidestChunk);
  const int64_t chunk = greater<int64_t>(fitting / kTilePanels, 1) * kTilePanels, chunks = ceil_div(panels, chunk);
  // Rows are split too when the chunks alone would leave threads idle at the end.
  const int64_t threads = ta::thread_count();
  const int64_t wanted = threads > 1 ? ceil_div(12 * threads, chunks) : 1;
  const int64_t band = greater<int64_t>(ceil_div(row_tiles, wanted), 8), bands = ceil_div(row_tiles, band);

  return parallel(chunks * bands, chunk * plan.offset_vectors * sizeof(Ints), [&](int64_t index, void* memory) {
    // Neighbouring tasks take different rows, so that threads do not fault on the same output pages.
    const int64_t begin = index / bands * chunk, end = lesser(begin + chunk, panels), top = index % bands * band;
    for (int64_t tile = top; tile < lesser(top + band, row_tiles); ++tile) {
      const int64_t count = lesser<int64_t>(kTileRows, rows - tile * kTileRows);
      float* to = output.values + tile * kTileRows * width;
      with_count<kTileRows>(count, [&](auto height) {
        multiply_chunk<height.value>(layer, plan, PreparedTile(layer, tiles, tile), begin, end,
                                     static_cast<Ints*>(memory), tile == top, to);
      });
      for (int64_t r = 0; output.activation != kIdentity && r < count; ++r) {
        float* fresh = to + r * width + begin * kPanel;
        activate(output.activation, fresh, fresh, lesser(end * kPanel, width) - begin * kPanel);
      }
    }
  });
}

}  // namespace
