// A convolution must give, bit for bit, what the layer gives on the unfolded input.
#pragma once
#include "layer_model.h"

struct Axis {
  int64_t size, outputs, taps, stride, dilation, padding;
};

struct Convolution {
  int64_t images, channels, input_is_planes, output_is_planes;
  Axis y, x;
};

inline Axis random_axis(int64_t size, int64_t taps) {
  const int64_t stride = 1 + below(2), dilation = 1 + below(2), reach = dilation * (taps - 1) + 1;
  const int64_t padding = std::max(below(3), ceil_div(std::max<int64_t>(reach - size, 0), 2));
  return {size, (size + 2 * padding - reach) / stride + 1, taps, stride, dilation, padding};
}

inline void check_convolution(int64_t images, int64_t channels, int64_t out, int64_t height, int64_t width, int taps,
                              int layouts) {
  const Axis y = random_axis(height, taps), x = width > 1 ? random_axis(width, taps) : Axis{1, 1, 1, 1, 1, 0};
  const Convolution shape{images, channels, layouts & 1, layouts >> 1, y, x};
  int64_t bytes = 0;
  call("struct_size", static_cast<const char*>("Convolution"), &bytes);
  expect(bytes == sizeof shape, "the size of the struct");

  const int64_t pixels = y.size * x.size, outputs = y.outputs * x.outputs, count = images * outputs;
  const Weight weight(y.taps * x.taps * channels, out, 4, true);
  const Matrix input(images, pixels * channels), found(images, outputs * out);
  const Matrix rows(count, weight.layer.in_features), wanted(count, out);
  rows.each([&](int64_t r, int64_t k, float& value) {
    const int64_t channel = k % channels, tap = k / channels;
    const int64_t line = r % outputs / x.outputs * y.stride + tap / x.taps * y.dilation - y.padding;
    const int64_t column = r % x.outputs * x.stride + tap % x.taps * x.dilation - x.padding;
    const int64_t pixel = line * x.size + column;
    const bool inside = line >= 0 && line < y.size && column >= 0 && column < x.size;
    value = inside ? input(r / outputs, layouts & 1 ? channel * pixels + pixel : pixel * channels + channel) : 0;
  });
  call("linear", &weight.layer, rows, count, rows.stride, wanted);
  call("convolve", &weight.layer, &shape, input, found);
  wanted.each([&](int64_t r, int64_t n, float value) {
    const int64_t at = layouts >> 1 ? n * outputs + r % outputs : r % outputs * out + n;
    expect_near(found(r / outputs, at), value, 0, "output");
  });
}

inline void check_convolutions() {
  for (int layouts = 0; layouts < 4; ++layouts) {
    CASE(check_convolution, 1, 1, 1, 1, 1, 1, layouts);
    CASE(check_convolution, 3, 70, 67, 5, 4, 1, layouts);
    CASE(check_convolution, 5, 9, 20, 6, 7, 3, layouts);
    CASE(check_convolution, 2, 5, 3, 1100, 1, 4, layouts);  // several steps, which end within an image
    CASE(check_convolution, 2, 3, 5, 45, 50, 2, layouts);
  }
}
