// Unpadded maximum over a square, at stride 1. On packed signs a maximum is an OR.
#pragma once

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
