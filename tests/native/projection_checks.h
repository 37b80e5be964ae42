// A layer of either kind, on rows of every type.
#pragma once
#include <memory>

#include "layer_model.h"
#include "typed.h"

struct Adapter {
  int64_t rank;
  const void* down;
  int64_t down_type;
  const void* up;
  int64_t up_type;
  double scale;
};

struct Projection {
  Layer layer;
  const void* dense;
  int64_t dense_type, channel_stride, input_stride, shares_input, adapter_count;
  const Adapter* adapters;
};

enum LayerKind { kRounded, kDense, kDenseTransposed, kLayerKindCount };

struct AnyLayer {
  int64_t in, out;
  Typed bias;
  std::unique_ptr<Weight> rounded;
  std::unique_ptr<Typed> dense;
  Projection projection{};

  AnyLayer(int kind, int64_t type, int64_t in, int64_t out, bool has_bias) : in(in), out(out), bias(type, out) {
    projection.layer.in_features = in, projection.layer.out_features = out;
    if (kind == kRounded) {
      rounded = std::make_unique<Weight>(in, out, 4, true);
      for (int64_t k = 0; k < rounded->padded; ++k) rounded->input_scale[k] /= 4;
      projection.layer = rounded->layer;
    } else {
      dense = std::make_unique<Typed>(type, in * out, 2 / std::sqrt(in));
      projection.dense = dense->data(), projection.dense_type = type;
      projection.channel_stride = kind == kDense ? in : 1, projection.input_stride = kind == kDense ? 1 : out;
    }
    projection.layer.bias = has_bias ? bias.data() : nullptr, projection.layer.bias_type = type;
  }

  // A rounded layer goes through the `linear` kernel, which layer_checks.h holds to its scalar model.
  std::vector<Sum> operator()(const std::vector<double>& rows) const {
    const int64_t count = rows.size() / in;
    std::vector<Sum> sums(count * out);
    if (rounded) {
      const Buffer<float> from(count * in), to(count * out);
      std::copy(rows.begin(), rows.end(), from.data());
      Layer bare = projection.layer;
      bare.bias = nullptr;
      call("linear", &bare, from, count, in, to);
      for (int64_t i = 0; i < count * out; ++i) sums[i].add(to[i]), sums[i].magnitude += 1;
    }
    for (int64_t n = 0; n < out; ++n) {
      for (int64_t k = 0; dense && k < in; ++k) {
        const double weight = (*dense)[n * projection.channel_stride + k * projection.input_stride];
        for (int64_t r = 0; r < count; ++r) sums[r * out + n].add(rows[r * in + k] * weight);
      }
      for (int64_t r = 0; projection.layer.bias && r < count; ++r) sums[r * out + n].add(bias[n]);
    }
    return sums;
  }
};

inline std::vector<double> values_of(const Typed& array) {
  std::vector<double> values(array.count);
  for (int64_t i = 0; i < array.count; ++i) values[i] = array[i];
  return values;
}

inline void check_projection(int kind, int64_t type, int64_t count, int64_t in, int64_t out) {
  const AnyLayer layer(kind, type, in, out, count % 3);
  const Typed rows(type, count * in), found(type, count * out), alone(type, out);
  call("project", &layer.projection, rows, count, type, found);
  const std::vector<Sum> sums = layer(values_of(rows));
  for (int64_t i = 0; i < count * out; ++i) {
    const double wanted = sums[i].value;
    expect_near(found[i], wanted, 1e-6 * sums[i].magnitude + rounding(type, wanted), "output");
  }
  call("project", &layer.projection, rows.data((count - 1) * in), 1, type, alone);
  expect(!memcmp(alone.data(), found.data((count - 1) * out), out * found.size), "other rows change a row");
}

// Two adapters beside a layer, in float32.
inline void check_adapters(int kind, int64_t type, int64_t count, int64_t in, int64_t out, int64_t rank) {
  AnyLayer layer(kind, type, in, out, true);
  const Typed rows(kFloat32, count * in), found(kFloat32, count * out), alone(kFloat32, out);
  const Typed down[] = {{type, rank * in}, {kFloat32, in}}, up[] = {{kFloat32, out * rank}, {type, out}};
  const Adapter adapters[] = {{rank, down[0].data(), type, up[0].data(), kFloat32, 0.5},
                              {1, down[1].data(), kFloat32, up[1].data(), type, -2}};
  std::vector<Sum> sums = layer(values_of(rows));
  layer.projection.adapter_count = 2, layer.projection.adapters = adapters;
  call("project", &layer.projection, rows, count, kFloat32, found);
  for (int64_t i = 0; i < count * out; ++i) {
    for (int a = 0; a < 2; ++a) {
      for (int64_t d = 0; d < adapters[a].rank; ++d) {
        const double factor = adapters[a].scale * up[a][i % out * adapters[a].rank + d];
        for (int64_t k = 0; k < in; ++k) sums[i].add(factor * down[a][d * in + k] * rows[i / out * in + k]);
      }
    }
    expect_near(found[i], sums[i].value, 1e-6 * sums[i].magnitude, "output");
  }
  call("project", &layer.projection, rows.data((count - 1) * in), 1, kFloat32, alone);
  expect(!memcmp(alone.data(), found.data((count - 1) * out), out * found.size), "other rows change a row");
}

inline void check_activation(int64_t kind, int64_t type, int64_t count) {
  const Typed from(type, count), to(type, count);
  for (int64_t i = 0; i < count; ++i) from.set(i, uniform() * (i % 7 ? 8 : 200));
  call("activation", kind, type, from, to, count);
  for (int64_t i = 0; i < count; ++i) {
    const double wanted = activated(kind, from[i]);
    expect_near(to[i], wanted, 5e-7 * std::fabs(from[i]) + rounding(type, wanted), "activation");
  }
}

inline void check_remembered_rows(int64_t count, int64_t width) {
  const Matrix rows(count, width, 3), copy(count, width);
  const auto changed = [&] {
    int64_t flag = 0;
    call("remember_rows", rows, count, rows.stride, width, copy, &flag);
    expect(rows.copy() == copy.copy(), "the copy differs");
    return flag;
  };
  expect(changed(), "new rows go unnoticed");
  expect(!changed(), "the same rows count as new");
  rows(count - 1, width - 1) *= -1;
  expect(changed(), "the last value goes unnoticed");
  std::swap_ranges(&rows(0, 0), &rows(0, 0) + width, &rows(1, 0));
  expect(changed(), "swapped rows go unnoticed");
}

inline void check_projections() {
  for (const int64_t type : {kFloat32, kBfloat16, kFloat16}) {
    for (int kind = 0; kind < kLayerKindCount; ++kind) {
      CASE(check_projection, kind, type, 1, 1, 1);
      CASE(check_projection, kind, type, 1 + below(7), 1 + below(300), 1 + below(150));
      CASE(check_projection, kind, type, 8, 264, 64);
      CASE(check_projection, kind, type, 200, 9, 19);
      CASE(check_adapters, kind, type, 2 + below(14), 1 + below(70), 1 + below(70), 1 + below(18));
    }
    for (int kind = 1; kind <= 5; ++kind) {
      for (const int count : {1, 67, 1030}) CASE(check_activation, kind, type, count);
    }
    CASE(check_activation, 1, type, 32768 + 5);
  }
  for (const int width : {1, 33, 20000}) CASE(check_remembered_rows, 5, width);
}
