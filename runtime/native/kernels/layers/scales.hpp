// Between the scene's pixels and coarse ones, each of which stands for 2 x 2 of them.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include <cstring>

#include "engine/step_binder.hpp"

namespace rsd {

// The inputs are the values and their mask, or a mask alone.
inline Call bind_coarsen(StepBinder& step) {
  const Index last = step.count - 1;
  step.check(last < 2 && step.float_channels(step.count) > 0);
  step.gives({kFloats});
  step.changes_scale(1, kCoarse, 0);
  return [=](const Kernels& kernels, const View* in, const View& out) {
    kernels.coarsen(floats(in[0]), floats(in[last]), out.as<float>());
  };
}

template <class T>
void repeat_row(const View& coarse, const View& pixels) {
  const Planes<const T> in = coarse.as<const T>();
  const Planes<T> out = pixels.as<T>();
  for (Index plane = 0; plane < in.channels; ++plane) {
    const T* __restrict source = in.at(plane, 0);
    T* __restrict target = out.at(plane, 0);
    for (Index i = 0; i < in.columns; ++i) target[2 * i] = target[2 * i + 1] = source[i];
    std::memcpy(out.at(plane, 1), target, std::size_t(out.columns) * sizeof(T));
  }
}

inline Call bind_repeat(StepBinder& step) {
  step.takes({step.out.element}, {kFloats, kSigns});
  step.changes_scale(kCoarse, 1, 0);
  const auto repeat = step.out.element == kFloats ? repeat_row<float> : repeat_row<std::uint8_t>;
  return [=](const Kernels&, const View* in, const View& out) { repeat(in[0], out); };
}

inline Call bind_interpolate(StepBinder& step) {
  step.takes({kFloats}, {kFloats});
  step.changes_scale(kCoarse, 1, 1);
  return [](const Kernels& kernels, const View* in, const View& out) {
    kernels.interpolate(floats(in[0]), out.as<float>());
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "kernels/transpose.hpp"

namespace rsd::RSD_VARIANT {

// The sums of 2 x 2 pixels, for a vector of coarse pixels.
RSD_INLINE F32 sum_squares(const float* upper, Index row_stride) {
  const F32 left = load(upper) + load(upper + row_stride);
  const F32 right = load(upper + kLanes) + load(upper + kLanes + row_stride);
  return every_second<0>(left, right, kEachLane) + every_second<1>(left, right, kEachLane);
}

// Invalid input pixels must be 0.
void coarsen(Floats in, Floats valid, MutableFloats out) {
  auto* shares = static_cast<float*>(scratch(out.columns * 4));
  for_each_vector(out.columns, [=](Index column) {
    const F32 count = sum_squares(valid.data + 2 * column, valid.row_stride);
    store(shares + column, 1.f / maximum(count, splat(1.f)));
  });
  for (Index channel = 0; channel < out.channels; ++channel) {
    const float* source = in.at(channel, 0);
    float* target = out.at(channel, 0);
    for_each_vector(out.columns, [=](Index column) {
      store(target + column,
            sum_squares(source + 2 * column, in.row_stride) * load(shares + column));
    });
  }
}

// From three coarse rows to the two rows of pixels of the middle one.
void interpolate(Floats in, MutableFloats out) {
  const Index down = in.row_stride, lower = out.row_stride;
  for (Index channel = 0; channel < out.channels; ++channel) {
    const float* source = in.at(channel, 0) + 1;
    float* target = out.at(channel, 0);
    for_each_vector(in.columns - 2, [=](Index column) {
      F32 left[3], right[3];  // Each coarse row at a quarter of a pixel to either side, over 4.
      RSD_UNROLL for (int row = 0; row < 3; ++row) {
        const float* centre = source + row * down + column;
        const F32 own = load(centre) * (3.f / 16);
        left[row] = add_exact_product(load(centre - 1), splat(1.f / 16), own);
        right[row] = add_exact_product(load(centre + 1), splat(1.f / 16), own);
      }
      const F32 own_left = left[1] * 3.f, own_right = right[1] * 3.f;
      RSD_UNROLL for (int row = 0; row < 2; ++row) {
        const F32 even = own_left + left[2 * row], odd = own_right + right[2 * row];
        float* pixels = target + row * lower + 2 * column;
        store(pixels, interleave<0>(even, odd, kEachLane));
        store(pixels + kLanes, interleave<kLanes / 2>(even, odd, kEachLane));
      }
    });
  }
}

}  // namespace rsd::RSD_VARIANT
#endif
