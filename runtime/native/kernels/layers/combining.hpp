// Combines tensors: their sum or product element by element, or their channels one after the other.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/step_binder.hpp"

namespace rsd {

// Of floats, the second input may be one channel that multiplies all.
inline Call bind_product(StepBinder& step) {
  const Element element = step.out.element;
  step.takes({element, element}, {kFloats, kSigns});
  const bool is_shared = element == kFloats && step.in(1).channels == 1;
  step.check(step.in(0).channels == step.out.channels);
  step.check(is_shared || step.in(1).channels == step.out.channels);
  step.check(!step.radius() && (element == kFloats || step.out.channels % 8 == 0));
  return [=](const Kernels& kernels, const View* in, const View& out) {
    if (element == kSigns) {
      return kernels.product_signs(bytes(in[0]), bytes(in[1]), out.as<std::uint8_t>());
    }
    Floats factors = floats(in[1]);
    if (is_shared) factors.channel_stride = 0;
    kernels.product(floats(in[0]), factors, out.as<float>());
  };
}

inline Call bind_sum(StepBinder& step) {
  step.takes({kFloats, kFloats}, {kFloats});
  step.check(step.in(0).channels == step.out.channels && step.in(1).channels == step.out.channels);
  step.check(!step.radius());
  return [](const Kernels& kernels, const View* in, const View& out) {
    kernels.sum(floats(in[0]), floats(in[1]), out.as<float>());
  };
}

inline Call bind_join(StepBinder& step) {
  step.gives({kFloats, kSigns});
  Index channels = 0;
  for (const Tensor& part : step.inputs) {
    step.check(part.element == step.out.element && (part.element == kFloats || channels % 8 == 0));
    channels += part.channels;
  }
  step.check(channels == step.out.channels && !step.radius());
  const Index count = step.count, size = step.out.element_bytes();
  return [=](const Kernels&, const View* in, const View& out) {
    std::uint8_t* target = out.data;
    for (const View* part = in; part != in + count; ++part) {
      for (Index plane = 0; plane < part->planes; ++plane, target += out.plane_stride) {
        std::copy_n(part->data + plane * part->plane_stride, out.columns * size, target);
      }
    }
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "simd.hpp"

namespace rsd::RSD_VARIANT {

template <class Combine>
RSD_INLINE void combine(Floats first, Floats second, MutableFloats out, Combine of_both) {
  for (Index channel = 0; channel < out.channels; ++channel) {
    for (Index row = 0; row < out.rows; ++row) {
      const float *a = first.at(channel, row), *b = second.at(channel, row);
      float* target = out.at(channel, row);
      for_each_vector(out.columns,
                      [=](Index i) { store(target + i, of_both(load(a + i), load(b + i))); });
    }
  }
}

void sum(Floats first, Floats second, MutableFloats out) {
  combine(first, second, out, [](F32 a, F32 b) { return a + b; });
}

void product(Floats first, Floats second, MutableFloats out) {
  combine(first, second, out, [](F32 a, F32 b) { return a * b; });
}

// On packed signs that is an XNOR.
void product_signs(Bytes first, Bytes second, MutableBytes out) {
  for (Index plane = 0; plane < out.channels; ++plane) {
    for (Index row = 0; row < out.rows; ++row) {
      const std::uint8_t *a = first.at(plane, row), *b = second.at(plane, row);
      std::uint8_t* target = out.at(plane, row);
      for (Index i = 0, end = out.columns; i < end; ++i) target[i] = std::uint8_t(~(a[i] ^ b[i]));
    }
  }
}

}  // namespace rsd::RSD_VARIANT
#endif
