// Takes a weight's output channels into the layer's rotated space, and back out of it.
#pragma once
#include "kernels/linear/packed.h"
#include "kernels/linear/prepare.h"

namespace {

// For kLanes channels of a panel, not zero if an int8 code is -128 or, if `bounded`, breaks the bounds of layout.h.
inline Ints broken_channels(const int8_t* step, int64_t padded, bool bounded) {
  constexpr float kNormLimit = (kWeightGroupNorm + 2) * (kWeightGroupNorm + 2), kPairLimit = kLargestCode + 1;
  Floats peak{}, pairs{}, heaviest{};
  for (int64_t run = 0; run < padded; run += kRun) {
    Floats squares[2] = {};
    for (int i = 0; i < kRunSteps; ++i, step += kStepBytes) {
      Floats codes[4];
      TA_UNROLL for (int j = 0; j < 4; ++j) {
        codes[j] = to_float((Ints)(load<Bits>(step) << (24 - 8 * j)) >> 24);
        squares[j / 2] = fma(codes[j], codes[j], squares[j / 2]);
      }
      peak = max(peak, max(max(-codes[0], -codes[1]), max(-codes[2], -codes[3])));
      pairs = max(pairs, max(abs(codes[0] + codes[1]), abs(codes[2] + codes[3])));
    }
    heaviest = max(heaviest, max(squares[0], squares[1]));
  }
  const Ints too_low = peak > kLargestCode;
  return bounded ? too_low | (heaviest > kNormLimit) | (pairs > kPairLimit) : too_low;
}

}  // namespace

// Splits rows as the layer does, but does not round them. Of `layer` it reads the input's side alone.
// `residues` is [count][padded], and `coefficients` [count][rank].
TA_KERNEL(split_rows)(const Layer* layer, const float* rows, int64_t count, float* residues, float* coefficients) {
  const int64_t blocks = layer->blocks();
  return parallel(ceil_div(count, kTileRows), prepare_scratch_bytes(*layer), [&](int64_t index, void* memory) {
    const int64_t top = index * kTileRows, some = lesser<int64_t>(kTileRows, count - top);
    const float* found[kTileRows + 1];
    for (int64_t r = 0; r <= some; ++r) found[r] = rows + (top + r) * layer->in_features;
    float* rotated = static_cast<float*>(memory);
    split_tile(*layer, found, some, rotated, coefficients + top * layer->rank);
    for (int64_t r = 0; r < some; ++r) {
      for (int64_t block = 0; block < blocks; ++block) {
        memcpy(residues + ((top + r) * blocks + block) * kBlock, rotated + block * kBlockStride + r * kBlock,
               4 * kBlock);
      }
    }
  });
}

// out[i] is the row `channels[i]` of the dense matrix that the layer applies.
TA_KERNEL(dense_rows)(const Layer* layer, const int64_t* channels, int64_t count, float* out) {
  const int64_t blocks = layer->blocks(), padded = blocks * kBlock, rank = layer->rank, width = layer->in_features;
  const int64_t rotated_bytes = round_up(prepare_scratch_bytes(*layer), 64);
  const int64_t bytes = rotated_bytes + layer->panel_bytes() + (2 * padded + kTileRows * rank) * sizeof(float);
  return parallel(ceil_div(count, kTileRows), bytes, [&](int64_t index, void* memory) {
    const int64_t top = index * kTileRows, some = lesser<int64_t>(kTileRows, count - top);
    float *rotated = static_cast<float*>(memory), *spare = rotated + blocks * kBlockStride;
    char* unpacked = static_cast<char*>(memory) + rotated_bytes;
    float *row = reinterpret_cast<float*>(unpacked + layer->panel_bytes()), *ones = row + padded,
          *excess = ones + padded;

    const int8_t* codes = nullptr;
    for (int64_t r = 0; r < some; ++r) {
      const int64_t channel = channels[top + r];
      if (!r || channel / kPanel != channels[top + r - 1] / kPanel)
        codes = whole_codes(*layer, channel / kPanel, unpacked);
      for (int64_t k = 0; k < padded; k += kLanes) {
        int32_t words[kLanes / 4];
        TA_UNROLL for (int i = 0; i < kLanes / 4; ++i) words[i] =
            load<int32_t>(codes + (k + 4 * i) * kPanel + channel % kPanel * 4);
        store(rotated + k / kBlock * kBlockStride + r * kBlock + k % kBlock,
              load_codes(words) * layer->scales[channel]);
      }
    }
    // Along the basis, the first-order terms take the place of whatever the residue has there.
    project_tile(*layer, rotated, some, excess);
    with_terms(*layer, [&](auto*, auto* projected) {
      for (int64_t r = 0; r < some; ++r) {
        const int64_t channel = channels[top + r];
        for (int64_t i = 0; i < rank; ++i)
          excess[r * rank + i] -= projected[(channel / kPanel * rank + i) * kPanel + channel % kPanel];
      }
    });
    subtract_tile(*layer, rotated, some, excess);

    // The rotation is its own inverse, but for the factor in `input_scale`.
    Layer unscaled = *layer;
    unscaled.in_features = padded, unscaled.input_scale = ones;
    for (int64_t k = 0; k < padded; k += kLanes) store(ones + k, splat(1));
    for (int64_t r = 0; r < some; ++r) {
      for (int64_t block = 0; block < blocks; ++block)
        memcpy(row + block * kBlock, rotated + block * kBlockStride + r * kBlock, 4 * kBlock);
      rotate_row(unscaled, row, row, rotated + r * kBlock);
    }
    if (layer->groups > 1) mix_groups(*layer, rotated, some, spare);
    for (int64_t r = 0; r < some; ++r) {
      each_vector(width, [&](int64_t at, int64_t end) TA_LAMBDA {
        const Floats values = load(rotated + at / kBlock * kBlockStride + r * kBlock + at % kBlock);
        store_as<kFloat32>(out + (top + r) * width, at, end, values * load(layer->input_scale + at));
      });
    }
  });
}

// broken[channel] is what `broken_channels` finds.
TA_KERNEL(check_codes)(const Layer* layer, int32_t* broken) {
  return parallel(layer->panels(), 0, [&](int64_t panel, void*) {
    for (int at = 0; at < kPanel; at += kLanes) {
      const int8_t* codes = layer->panel_codes(panel) + 4 * at;
      store(broken + panel * kPanel + at, broken_channels(codes, layer->blocks() * kBlock, layer->bounded));
    }
  });
}
