// Separable filters that leave invalid pixels out: smoothing, and Fourier HOG.
#pragma once

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

// Keeps a pool of invalid pixels from dividing by zero.
constexpr float kLeastWeight = 1e-6f;
// Keeps roots smooth near zero, where they would magnify rounding.
constexpr float kRootFloor = 1e-4f;

struct Taps {
  const float* weights;
  Index count;
};

// With a kCount the weights stay in registers; with 0 there may be any number of them.
template <int kCount, class Emit>
RSD_INLINE void filter_with(const float* source, Index stride, Index rows, Index columns, Taps taps,
                            float* between, Emit emit) {
  const Index count = kCount ? kCount : taps.count, padded = round_up(columns, kLanes);
  F32 held[kCount + 1];
  for (int i = 0; i < kCount; ++i) held[i] = splat(taps.weights[i]);
  const auto apply = [&](const float* first, Index step) {
    F32 sum = {};
    for (Index i = 0; i < count; ++i) {
      sum = multiply_add(load(first + i * step), kCount ? held[i] : splat(taps.weights[i]), sum);
    }
    return sum;
  };
  for (Index row = 0; row < rows + count - 1; ++row) {
    for (Index next = 0; next < columns; next += kLanes) {
      const Index column = smaller(next, columns - kLanes);
      prefetch(source, (row + 3) * stride + column);
      store(between + row * padded + next, apply(source + row * stride + column, 1));
      const Index done = row - count + 1;
      if (done >= 0) emit(done, column, apply(between + done * padded + next, padded));
    }
  }
}

// Filters one plane, and calls emit(row, column, vector). `between` holds the first pass.
template <class Emit>
RSD_INLINE void filter_plane(const float* source, Index stride, Index rows, Index columns,
                             Taps taps, float* between, Emit emit) {
  if (taps.count == 5) return filter_with<5>(source, stride, rows, columns, taps, between, emit);
  if (taps.count == 7) return filter_with<7>(source, stride, rows, columns, taps, between, emit);
  filter_with<0>(source, stride, rows, columns, taps, between, emit);
}

// Writes one over the filtered mask, to normalise by.
RSD_INLINE void invert_weights(const float* mask, Index stride, Index rows, Index columns,
                               Taps taps, float* between, float* scale) {
  filter_plane(mask, stride, rows, columns, taps, between, [=](Index row, Index column, F32 sum) {
    store(scale + row * columns + column, 1.f / (sum + kLeastWeight));
  });
}

// Invalid input pixels must be 0.
void smooth(Floats in, Floats valid, const float* weights, Index radius, MutableFloats out) {
  const Taps taps{weights, 2 * radius + 1};
  const Index rows = out.rows, columns = out.columns, area = in.rows * round_up(columns, kLanes);
  Arena arena(2 * area * 4, 2);
  float* between = arena.take<float>(area);
  float* scale = arena.take<float>(area);
  invert_weights(valid.data, valid.row_stride, rows, columns, taps, between, scale);
  for (Index channel = 0; channel < out.channels; ++channel) {
    filter_plane(in.at(channel, 0), in.row_stride, rows, columns, taps, between,
                 [=](Index row, Index column, F32 sum) {
                   store(out.at(channel, row) + column, sum * load(scale + row * columns + column));
                   prefetch(out.at(channel, row), 3 * out.row_stride + column);
                 });
  }
}

// Writes the gradient's validity, its magnitude, and the real and imaginary parts of each order.
RSD_INLINE void gradient_harmonics(const Floats& in, const Floats& valid, Index order, Index area,
                                   float* planes) {
  const Index columns = in.columns - 2, down = in.row_stride, mask_down = valid.row_stride;
  for (Index row = 0; row < in.rows - 2; ++row) {
    for_each_vector(columns, [&](Index column) {
      const float* pixel = in.at(0, row + 1) + column + 1;
      const float* mask = valid.at(0, row + 1) + column + 1;
      const F32 usable =
          load(mask - 1) * load(mask + 1) * load(mask - mask_down) * load(mask + mask_down);
      const F32 x = (load(pixel + 1) - load(pixel - 1)) * 0.5f * usable;
      const F32 y = (load(pixel + down) - load(pixel - down)) * 0.5f * usable;
      const F32 magnitude = root(x * x + y * y + kRootFloor);
      const F32 inverse = 1.f / magnitude, cosine = x * inverse, sine = y * inverse;
      float* target = planes + row * columns + column;
      store(target, usable);
      store(target + area, magnitude * usable);
      F32 real = x, imaginary = y;
      for (Index m = 1; m <= order; ++m) {
        store(target + 2 * m * area, real);
        store(target + (2 * m + 1) * area, imaginary);
        const F32 turned = real * cosine - imaginary * sine;
        imaginary = real * sine + imaginary * cosine;
        real = turned;
      }
    });
  }
}

// For the first input channel, the root of the pooled magnitude of each order from 0 to `order`.
void fourier_hog(Floats in, Floats valid, const float* weights, Index radius, Index order,
                 MutableFloats out) {
  const Taps taps{weights, 2 * radius + 1};
  const Index rows = out.rows, columns = out.columns, stride = in.columns - 2;
  const Index area = in.rows * round_up(in.columns, kLanes), count = 2 * order + 2;
  Arena arena((count + 3) * area * 4, 4);
  float* planes = arena.take<float>(count * area);
  float* between = arena.take<float>(area);
  float* scale = arena.take<float>(area);
  float* reals = arena.take<float>(area);
  gradient_harmonics(in, valid, order, area, planes);
  invert_weights(planes, stride, rows, columns, taps, between, scale);

  const auto pool = [=](Index plane, auto emit) {
    filter_plane(planes + plane * area, stride, rows, columns, taps, between,
                 [=](Index row, Index column, F32 sum) {
                   emit(row, column, sum * load(scale + row * columns + column));
                 });
  };
  pool(1, [=](Index row, Index column, F32 magnitude) {
    store(out.at(0, row) + column, root(magnitude + kRootFloor));
  });
  for (Index m = 1; m <= order; ++m) {
    pool(2 * m,
         [=](Index row, Index column, F32 real) { store(reals + row * columns + column, real); });
    pool(2 * m + 1, [=](Index row, Index column, F32 imaginary) {
      const F32 real = load(reals + row * columns + column);
      store(out.at(m, row) + column, root(root(real * real + imaginary * imaginary + kRootFloor)));
    });
  }
}

}  // namespace rsd::RSD_VARIANT
