// AVX-512's product for up to 16 rows, at any width of weights. A panel is one vector wide there, so all the rows' sums
// stay in registers while the weights pass once. On Zen 5 one stream, fetched far ahead, reads half as much again as
// four.
#pragma once
#include "kernels/linear/chunk.h"
#include "kernels/linear/tile_packed.h"

namespace {

static_assert(kPanelVectors == 1 && sizeof(Ints) == kBlock);

constexpr int kMostStreamedRows = 16;
constexpr int streamed_rows(int64_t) { return kMostStreamedRows; }
constexpr int kPanelAheadBytes = 8192;

// The weights are the unsigned side of `dot`, because the share of their offset then depends on the row alone.
constexpr int weight_offset(int64_t packed_bits) { return packed_bits ? kLevelOffset : 128; }

// A call's rows with signed codes, and for each the sum to start from, which cancels the weights' offset.
struct SignedRows {
  int32_t* starts;  // [kMostStreamedRows]
  int8_t* codes;    // [blocks][rows][64]

  explicit SignedRows(void* memory)
      : starts(static_cast<int32_t*>(memory)), codes(static_cast<int8_t*>(memory) + kBlock) {}
};

inline int64_t stream_bytes(const Layer& layer, int64_t rows) { return (1 + layer.blocks() * rows) * kBlock; }

// `spare` has stream_bytes.
inline void ready_stream(const Layer& layer, void* tiles, int64_t rows, void* spare) {
  const SignedRows out(spare);
  for (int64_t r = 0; r < rows; ++r) {
    const uint8_t* from = PreparedTile(layer, tiles, r / kTileRows).codes + r % kTileRows * kBlock;
    Ints sums{};
    for (int64_t block = 0; block < layer.blocks(); ++block) {
      const Ints codes = (Ints)(load<Bits>(from + block * kBlockStride) ^ 0x80808080);
      store(out.codes + (block * rows + r) * kBlock, codes);
      sums = dot(sums, Ints{} + 0x01010101, codes);
    }
    uint32_t total = 0;
    for (int lane = 0; lane < kLanes; ++lane) total += sums[lane];
    out.starts[r] = total * -weight_offset(layer.packed_bits);
  }
}

// out[t] gets the sums of the t-th tile of rows.
template <int kBits, int kRows>
void panel_tile(const Layer& layer, const SignedRows& rows, const int8_t* weights, Sums* out) {
  constexpr int kChains = kRows <= 2 ? 4 : kRows < 8 ? 2 : 1;  // enough sums to hide the latency of `dot`
  Ints sums[kRows][kChains] = {};
  const int8_t *codes = rows.codes, *before = kNoCodes;
  for (int64_t run = 0, runs = 2 * layer.blocks(); run < runs; codes += run++ % 2 ? kRows * kBlock - kRun : kRun) {
    const auto add = [&](int step, Bytes levels) TA_LAMBDA {
      if (step < kBits) __builtin_prefetch(weights + step * kStepBytes + kPanelAheadBytes);
      TA_UNROLL for (int r = 0; r < kRows; ++r) {
        Ints& sum = sums[r][step % kChains];
        sum = dot(sum, (Ints)levels, splat_word(codes + r * kBlock + 4 * step));
      }
    };
    if constexpr (kBits == 8) {
      TA_UNROLL for (int step = 0; step < kRunSteps; ++step)
          add(step, (Bytes)(load<Bits>(weights + step * kStepBytes) ^ 0x80808080));
    } else {
      Unpacker<kBits, kLevelOffset>().each_step(weights, before, add);
    }
    weights += kBits * kStepBytes, before = weights - kStepBytes;
  }
  TA_UNROLL for (int r = 0; r < kRows; ++r) {
    Bits total = (Bits)splat_word(rows.starts + r);  // unsigned, because sums with the offset in them may have wrapped
    TA_UNROLL for (int chain = 0; chain < kChains; ++chain) total += (Bits)sums[r][chain];
    out[r / kTileRows].values[r % kTileRows][0] = (Ints)total;
  }
}

// Multiplies all the rows by one chunk.
template <int kRows>
void stream_chunk(const Layer& layer, void* tiles, const Chunk& chunk, const Output& output) {
  const int64_t first = chunk.begin * kPanel, pitch = chunk.end * kPanel - first;
  const auto tile = layer.packed_bits == 4 ? panel_tile<4, kRows>
                    : layer.packed_bits    ? panel_tile<5, kRows>
                                           : panel_tile<8, kRows>;
  for (int64_t panel = chunk.begin, column = 0; panel < chunk.end; ++panel, column += kPanel) {
    prefetch_epilogue(layer, panel);
    Sums sums[ceil_div(kRows, kTileRows)];
    tile(layer, SignedRows(chunk.spare), layer.panel_codes(panel), sums);
    TA_UNROLL for (int top = 0; top < kRows; top += kTileRows) {
      with_count<kTileRows>(kRows - top, [&](auto height) TA_LAMBDA {
        finish<height.value, 1>(layer, PreparedTile(layer, tiles, top / kTileRows), sums[top / kTileRows], panel,
                                chunk.bias + column, chunk.values + top * pitch + column, pitch);
      });
    }
  }
  output.write(chunk.values, pitch, 0, kRows, first, lesser(pitch, layer.out_features - first));
}

}  // namespace
