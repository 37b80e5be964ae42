// The memory layouts and limits of the int8 layer. torchapprox/ops/linear/layout.py is the Python side of this.
#pragma once

namespace {

constexpr int kBlock = 64;           // the inner dimension is padded to whole blocks
constexpr int kWidestRotation = 1024;
constexpr int kMostGroups = 128;
constexpr int kPanel = 16;           // output channels stored together
constexpr int kPanelVectors = kPanel / kLanes;
constexpr int kStepBytes = 4 * kPanel;  // one panel's int8 codes for four inner indices
constexpr int kRankStep = 4;         // the rank is padded to a multiple of this

// Bounded codes. In each run of 32 inner indices, those that are 0 or 1 modulo 4 form one group of 16
// and the rest another. Rows and weights are scaled so that no group's 2-norm passes its limit before
// rounding, which adds at most 2. Then 212 * 154 < 2^15 bounds a group's dot product, and AVX2 can
// sum it in 16 bits. Neighbouring weights also sum to at most 128, so vpmaddubsw cannot saturate.
constexpr int kRun = 32;
constexpr float kLargestCode = 127;
constexpr float kRowGroupNorm = 210;
constexpr float kWeightGroupNorm = 152;
constexpr float kSmallestPeak = 1e-35f;  // keeps the reciprocal of a scale finite

// Rounded weights and what goes with them. `padded` is in_features rounded up to a block.
struct Layer {
  int64_t in_features, out_features, rank;
  int64_t bounded;            // whether the weights' codes keep the bounds above
  const float* input_scale;   // [padded]: balance, random sign and the rotation's normalisation
  const void* basis;          // [padded / 64][rank][64], in float32; in a packed layer, bfloat16
  const void* projected;      // [panels][rank][16], likewise: the weight's image of the basis
  const int8_t* codes;        // [panels][padded / 4][16][4]; in a packed layer, [panels][padded / 32][bits][64]
  const float* scales;        // [panels * 16]
  const void* bias;           // [out_features], or null
  int64_t bias_type;          // a Type of simd/values.h; the CUDA operators take only float32
  int64_t groups;             // if over 1, the row has so many Hadamard transforms, and a Hartley transform mixes them
  int64_t packed_bits;        // 4 or 5, or 0 for int8 codes

  int64_t blocks() const { return ceil_div(in_features, kBlock); }
  int64_t panels() const { return ceil_div(out_features, kPanel); }
  int64_t panel_bytes() const { return blocks() * kBlock * kPanel; }  // as int8 codes
  int64_t stored_panel_bytes() const { return packed_bits ? panel_bytes() / 8 * packed_bits : panel_bytes(); }
  const int8_t* panel_codes(int64_t panel) const { return codes + panel * stored_panel_bytes(); }
};

// The Hadamard size: the largest power of two that divides the padded width, up to kWidestRotation.
inline int64_t rotation_size(int64_t padded) { return lesser<int64_t>(padded & -padded, kWidestRotation); }

// kTileRows input rows, ready to multiply.
struct PreparedTile {
  uint8_t* codes;       // [blocks][kTileRows][64], plus kCodeOffset
  float* scales;        // [kTileRows]
  float* coefficients;  // [kTileRows][rank]

  static int64_t bytes(const Layer& layer) {
    return layer.blocks() * kTileRows * kBlock + round_up(kTileRows * (layer.rank + 1) * sizeof(float), 64);
  }

  PreparedTile(const Layer& layer, void* tiles, int64_t index)
      : codes(static_cast<uint8_t*>(tiles) + index * bytes(layer)),
        scales(reinterpret_cast<float*>(codes + layer.blocks() * kTileRows * kBlock)),
        coefficients(scales + kTileRows) {}
};

}  // namespace
