// Separable filters that leave invalid pixels out: smoothing, and Fourier HOG.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/step_binder.hpp"

namespace rsd {

inline Call bind_smooth(StepBinder& step) {
  step.takes({kFloats, kFloats}, {kFloats});
  step.check(step.out.channels <= step.in(0).channels);
  const Index radius = step.radius();
  const float* taps = step.array("taps", {2 * radius + 1});
  return [=](const Kernels& kernels, const View* in, const View& out) {
    kernels.smooth(floats(in[0]), floats(in[1]), taps, radius, out.as<float>());
  };
}

// Fourier HOG is this step and the next, with 2 x order + 2 planes between them.
inline Call bind_gradient_harmonics(StepBinder& step) {
  step.takes({kFloats, kFloats}, {kFloats});
  step.check(step.radius() == 1 && step.out.channels % 2 == 0);
  return [](const Kernels& kernels, const View* in, const View& out) {
    kernels.gradient_harmonics(floats(in[0]), floats(in[1]), out.as<float>());
  };
}

inline Call bind_pool_harmonics(StepBinder& step) {
  step.takes({kFloats}, {kFloats});
  step.check(step.in(0).channels == 2 * step.out.channels);
  const Index radius = step.radius();
  const float* taps = step.array("taps", {2 * radius + 1});
  return [=](const Kernels& kernels, const View* in, const View& out) {
    kernels.pool_harmonics(floats(in[0]), taps, radius, out.as<float>());
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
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
RSD_INLINE void filter_with(const float* source, Index stride, Index ahead, Index columns,
                            Taps taps, float* line, Emit emit) {
  const Index count = kCount ? kCount : taps.count;
  F32 held[kCount + 1];
  for (int i = 0; i < kCount; ++i) held[i] = splat(taps.weights[i]);
  const auto apply = [&](const float* first, Index step) {
    F32 sum = load(first) * (kCount ? held[0] : splat(taps.weights[0]));
    for (Index i = 1; i < count; ++i) {
      sum = multiply_add(load(first + i * step), kCount ? held[i] : splat(taps.weights[i]), sum);
    }
    return sum;
  };
  for_each_vector(columns + count - 1, [&](Index column) {
    prefetch(source, ahead + column);
    store(line + column, apply(source + column, stride));
  });
  for_each_vector(columns, [&](Index column) { emit(column, apply(line + column, 1)); });
}

// Filters one row of a plane, down and then across, and calls emit(column, vector).
template <class Emit>
RSD_INLINE void filter_row(const Floats& in, Index channel, Index row, Taps taps, float* line,
                           Emit emit) {
  const float* source = in.at(channel, row);
  const Index stride = in.row_stride, columns = in.columns - taps.count + 1;
  // Only a plane's last row is new to the cache.
  const Index ahead = (taps.count - 1) * stride + 2 * in.channel_stride;
  if (taps.count == 3) return filter_with<3>(source, stride, ahead, columns, taps, line, emit);
  if (taps.count == 5) return filter_with<5>(source, stride, ahead, columns, taps, line, emit);
  if (taps.count == 7) return filter_with<7>(source, stride, ahead, columns, taps, line, emit);
  filter_with<0>(source, stride, ahead, columns, taps, line, emit);
}

// Writes one over the filtered mask, to normalise by.
RSD_INLINE void invert_weights(const Floats& mask, Index row, Taps taps, float* line,
                               float* scale) {
  filter_row(mask, 0, row, taps, line,
             [=](Index column, F32 sum) { store(scale + column, 1.f / (sum + kLeastWeight)); });
}

// Invalid input pixels must be 0.
void smooth(Floats in, Floats valid, const float* weights, Index radius, MutableFloats out) {
  const Taps taps{weights, 2 * radius + 1};
  Arena arena(2 * in.columns * 4, 2);
  float *line = arena.take<float>(in.columns), *scale = arena.take<float>(in.columns);
  for (Index row = 0; row < out.rows; ++row) {
    invert_weights(valid, row, taps, line, scale);
    for (Index channel = 0; channel < out.channels; ++channel) {
      float* target = out.at(channel, row);
      filter_row(in, channel, row, taps, line, [=](Index column, F32 sum) {
        store(target + column, sum * load(scale + column));
      });
    }
  }
}

// Writes the gradient's validity, its magnitude, and the real and imaginary parts of each order.
void gradient_harmonics(Floats in, Floats valid, MutableFloats out) {
  const Index down = in.row_stride, mask_down = valid.row_stride, plane = out.channel_stride;
  for (Index row = 0; row < out.rows; ++row) {
    for_each_vector(out.columns, [&](Index column) {
      const float* pixel = in.at(0, row + 1) + column + 1;
      const float* mask = valid.at(0, row + 1) + column + 1;
      const F32 usable =
          load(mask - 1) * load(mask + 1) * load(mask - mask_down) * load(mask + mask_down);
      const F32 x = (load(pixel + 1) - load(pixel - 1)) * 0.5f * usable;
      const F32 y = (load(pixel + down) - load(pixel - down)) * 0.5f * usable;
      const F32 magnitude = root(x * x + y * y + kRootFloor);
      const F32 inverse = 1.f / magnitude, cosine = x * inverse, sine = y * inverse;
      float* target = out.at(0, row) + column;
      store(target, usable);
      store(target + plane, magnitude * usable);
      F32 real = x, imaginary = y;
      for (Index m = 1; 2 * m < out.channels; ++m) {
        store(target + 2 * m * plane, real);
        store(target + (2 * m + 1) * plane, imaginary);
        const F32 turned = real * cosine - imaginary * sine;
        imaginary = real * sine + imaginary * cosine;
        real = turned;
      }
    });
  }
}

// Writes the root of each order's pooled magnitude.
void pool_harmonics(Floats in, const float* weights, Index radius, MutableFloats out) {
  const Taps taps{weights, 2 * radius + 1};
  auto* lines = static_cast<float*>(scratch(3 * in.columns * 4));
  float *scale = lines + in.columns, *reals = lines + 2 * in.columns;
  for (Index row = 0; row < out.rows; ++row) {
    invert_weights(in, row, taps, lines, scale);
    const auto pool = [&](Index plane, auto emit) {
      filter_row(in, plane, row, taps, lines,
                 [=](Index column, F32 sum) { emit(column, sum * load(scale + column)); });
    };
    float* target = out.at(0, row);
    pool(1, [=](Index column, F32 size) { store(target + column, root(size + kRootFloor)); });
    for (Index m = 1; m < out.channels; ++m) {
      target = out.at(m, row);
      pool(2 * m, [=](Index column, F32 real) { store(reals + column, real); });
      pool(2 * m + 1, [=](Index column, F32 imaginary) {
        const F32 real = load(reals + column);
        store(target + column, root(root(real * real + imaginary * imaginary + kRootFloor)));
      });
    }
  }
}

}  // namespace rsd::RSD_VARIANT
#endif
