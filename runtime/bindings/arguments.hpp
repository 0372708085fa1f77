// From Python's arrays to the kernels' views of them.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "engine/plan.hpp"

namespace nb = nanobind;

namespace rsd {

template <class T>
using Cube = nb::ndarray<T, nb::ndim<3>, nb::device::cpu>;
using AnyCube = nb::ndarray<nb::ro, nb::ndim<3>, nb::device::cpu>;
template <int kDimensions, class T = float>
using Weights = nb::ndarray<const T, nb::ndim<kDimensions>, nb::c_contig, nb::device::cpu>;
template <int kDimensions, class T = float>
using Contiguous = nb::ndarray<T, nb::ndim<kDimensions>, nb::c_contig, nb::device::cpu>;
template <class T>
using Table = nb::ndarray<T, nb::ndim<2>, nb::device::cpu>;
using Raw = nb::ndarray<nb::ro, nb::ndim<2>, nb::device::cpu>;
using FloatsIn = Cube<const float>;
using FloatsOut = Cube<float>;

template <class Array>
Index extent(const Array& array, int axis) {
  return static_cast<Index>(array.shape(axis));
}

template <class T, class Array>
Planes<T> planes_of(const Array& array, Index least_columns = kMinColumns) {
  require(array.dtype() == nb::dtype<std::remove_const_t<T>>(), "an array has the wrong type");
  require(array.size() > 0 && extent(array, 2) >= least_columns, "rows need at least 16 columns");
  require(array.stride(2) == 1 || extent(array, 2) == 1, "columns must be adjacent in memory");
  return {static_cast<T*>(array.data()),
          extent(array, 0),
          extent(array, 1),
          extent(array, 2),
          array.stride(0),
          array.stride(1)};
}

template <class T>
Planes<T> planes(const Cube<T>& array) {
  return planes_of<T>(array);
}

// `out` must have `channels` planes, and `shrink` fewer rows and columns than `in`.
template <class In, class Out>
void require_shape(const In& in, const Out& out, Index channels, Index shrink) {
  require(out.channels == channels && out.rows == in.rows - shrink &&
              out.columns == in.columns - shrink,
          "the arrays' shapes do not match");
}

inline Sample sample_type(nb::dlpack::dtype type) {
  if (type == nb::dtype<std::uint8_t>()) return Sample::kUint8;
  if (type == nb::dtype<std::int16_t>()) return Sample::kInt16;
  if (type == nb::dtype<std::uint16_t>()) return Sample::kUint16;
  require(type == nb::dtype<float>(), "samples must be uint8, int16, uint16 or float32");
  return Sample::kFloat32;
}

inline Spectra spectra_of(const Raw& raw) {
  const Index bands = extent(raw, 0), pixels = extent(raw, 1);
  const auto laid_out = [&](Index band_stride, Index pixel_stride) {
    return (bands == 1 || raw.stride(0) == band_stride) &&
           (pixels == 1 || raw.stride(1) == pixel_stride);
  };
  const bool planar = laid_out(pixels, 1);
  require(bands > 0 && (planar || laid_out(1, bands)), "samples must be contiguous");
  return {raw.data(), sample_type(raw.dtype()), bands, pixels, !planar, 0};
}

// An implicit conversion would hide a copy, or write to one.
inline auto exactly(const char* name) { return nb::arg(name).noconvert(); }

// Binds a function with a name for each argument.
template <class Scope, class Function, class... Names>
void bind(Scope& scope, const char* name, Function function, Names... names) {
  scope.def(name, function, exactly(names)...);
}

}  // namespace rsd
