// A convolution as a linear layer whose rows are the input's patches. Each patch is gathered as it is prepared, so the
// input is never unfolded.
#pragma once
#include "kernels/linear/projection.h"
#include "kernels/matrix/strided_copy.h"

namespace {

struct Axis {
  int64_t size, outputs, taps, stride, dilation, padding;

  // The input position that a tap of an output reads. It may lie in the padding.
  int64_t place(int64_t output, int64_t tap) const { return output * stride + tap * dilation - padding; }
  bool holds(int64_t place) const { return 0 <= place && place < size; }
};

// Images are float32, and either [image][y][x][channel] or, as planes, [image][channel][y][x]. A row of the layer is
// [y tap][x tap][channel]. A sequence is an image of width 1.
struct Convolution {
  int64_t images, channels, input_is_planes, output_is_planes;
  Axis y, x;

  int64_t pixels() const { return y.size * x.size; }
  int64_t outputs() const { return y.outputs * x.outputs; }

  // The pixels [first, end), numbered through all images, that hold the patches of `count` rows from `top`.
  struct Span {
    int64_t first, end;
  };
  Span span(int64_t top, int64_t count) const {
    const auto line = [this](int64_t row, int64_t tap) {
      const int64_t place = y.place(row % outputs() / x.outputs, tap);
      return row / outputs() * y.size + greater<int64_t>(lesser(place, y.size - 1), 0);
    };
    return {line(top, 0) * x.size, (line(top + count - 1, y.taps - 1) + 1) * x.size};
  }

  // `values` starts at the pixel `first`, with channels last.
  const float* patch(const float* values, int64_t first, int64_t row, float* spare) const {
    const int64_t image = row / outputs(), down = row % outputs() / x.outputs, across = row % x.outputs;
    float* to = spare;
    for (int64_t i = 0; i < y.taps; ++i) {
      for (int64_t j = 0; j < x.taps; ++j, to += channels) {
        const int64_t line = y.place(down, i), column = x.place(across, j);
        if (!y.holds(line) || !x.holds(column)) {
          memset(to, 0, channels * sizeof(float));
          continue;
        }
        const float* pixel = values + ((image * y.size + line) * x.size + column - first) * channels;
        if (y.taps * x.taps == 1) return pixel;
        memcpy(to, pixel, channels * sizeof(float));
      }
    }
    return spare;
  }
};

// Copies the pixels [first, end) between images of planes and `rows`, which holds only those, with channels last.
inline Status turn_pixels(float* planes, int64_t pixels, int64_t channels, int64_t first, int64_t end, float* rows,
                          bool to_rows) {
  const int64_t groups = ceil_div(channels, kCopyTile), tiles = ceil_div(end - first, kCopyTile);
  return parallel(groups * tiles, 0, [=](int64_t index, void*) {
    const int64_t channel = index / tiles * kCopyTile, depth = lesser(kCopyTile, channels - channel);
    const int64_t start = first + index % tiles * kCopyTile, stop = lesser(start + kCopyTile, end);
    for (int64_t at = start, some; at < stop; at += some) {
      some = lesser(stop - at, pixels - at % pixels);
      float* plane = planes + (at / pixels * channels + channel) * pixels + at % pixels;
      float* row = rows + (at - first) * channels + channel;
      if (to_rows)
        transpose_scaled(plane, pixels, depth, some, 1, row, channels);
      else
        transpose_scaled(row, channels, some, depth, 1, plane, pixels);
    }
  });
}

}  // namespace

TA_KERNEL(convolve)(const Layer* layer, const Convolution* shape, float* input, float* out) {
  constexpr int64_t kPatchBytes = 192 << 10;  // of prepared rows, so that they are still in L2 when they are multiplied
  const Projection projection{*layer, {}, false};
  const int64_t count = shape->images * shape->outputs(), width = layer->out_features;
  const int64_t step = rows_at_once(count, projection.input_bytes(kTileRows), kPatchBytes * ta::thread_count());
  int64_t turned = 0;
  for (int64_t top = 0; shape->input_is_planes && top < count; top += step) {
    const auto span = shape->span(top, lesser(step, count - top));
    turned = greater(turned, (span.end - span.first) * shape->channels);
  }
  const int64_t bytes[] = {projection.input_bytes(step), turned * 4, shape->output_is_planes * step * width * 4};
  const Parts<3> parts(bytes);
  if (!parts.memory) return ta::kOutOfMemory;
  const Siblings alone(&projection, 1, parts.at<char>(0), step);
  float *pixels = parts.at<float>(1), *results = parts.at<float>(2);

  for (int64_t top = 0; top < count; top += step) {
    const int64_t some = lesser(step, count - top);
    const auto span = shape->span(top, some);
    const float* values = shape->input_is_planes ? pixels : input + span.first * shape->channels;
    if (shape->input_is_planes)
      TA_TRY(turn_pixels(input, shape->pixels(), shape->channels, span.first, span.end, pixels, true));
    TA_TRY(
        feed(alone, some, [&](int64_t r, float* spare) { return shape->patch(values, span.first, top + r, spare); }));
    const Output output{{shape->output_is_planes ? results : out + top * width, kFloat32}, width};
    TA_TRY(multiply(alone, some, &output));
    if (shape->output_is_planes) TA_TRY(turn_pixels(out, shape->outputs(), width, top, top + some, results, false));
  }
  return ta::kOk;
}
