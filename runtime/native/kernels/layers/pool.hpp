// Unpadded maximum over a square, at stride 1. On packed signs a maximum is an OR.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/step_binder.hpp"

namespace rsd {

inline Call bind_max_pool(StepBinder& step) {
  const Element element = step.out.element;
  const Index size = 2 * step.radius() + 1;
  step.takes({element}, {kFloats, kSigns});
  step.check(step.out.channels == step.in(0).channels);
  return [=](const Kernels& kernels, const View* in, const View& out) {
    if (element == kFloats) return kernels.max_pool(floats(in[0]), size, out.as<float>());
    kernels.max_pool_signs(bytes(in[0]), size, out.as<std::uint8_t>());
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "simd.hpp"

namespace rsd::RSD_VARIANT {

template <class Vector, class T, class Combine>
RSD_INLINE void pool(Planes<const T> in, Index size, Planes<T> out, Combine combine) {
  constexpr Index kWidth = sizeof(Vector) / sizeof(T);
  T* line = static_cast<T*>(scratch(in.columns * Index(sizeof(T))));
  const auto pass = [&](const T* source, Index stride, T* target, Index columns) {
    for (Index next = 0; next < columns; next += kWidth) {
      const Index column = smaller(next, columns - kWidth);
      Vector result = load<Vector>(source + column);
      for (Index i = 1; i < size; ++i) {
        result = combine(result, load<Vector>(source + column + i * stride));
      }
      store(target + column, result);
    }
  };
  for (Index channel = 0; channel < out.channels; ++channel) {
    for (Index row = 0; row < out.rows; ++row) {
      pass(in.at(channel, row), in.row_stride, line, in.columns);
      pass(line, 1, out.at(channel, row), out.columns);
    }
  }
}

void max_pool(Floats in, Index size, MutableFloats out) {
  pool<F32>(in, size, out, [](F32 a, F32 b) { return maximum(a, b); });
}

void max_pool_signs(Bytes in, Index size, MutableBytes out) {
  pool<Short>(in, size, out, [](Short a, Short b) { return a | b; });
}

}  // namespace rsd::RSD_VARIANT
#endif
