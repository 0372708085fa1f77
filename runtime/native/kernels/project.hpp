// From raw bands to components, with the check for missing data in the same pass.
//
// Both layouts add a pixel's bands in the same order, so they give the same bits.
#pragma once

#include "matmul.hpp"
#include "transpose.hpp"

namespace rsd::RSD_VARIANT {

constexpr Index kChunk = kPanel * kLanes;

template <class T>
RSD_INLINE F32 load_samples(const T* source) {
  return to_float(widen(source));
}
RSD_INLINE F32 load_samples(const float* source) { return load(source); }

// Loads `count` samples, which may be fewer than a vector, without reading past them.
template <class T>
RSD_INLINE F32 load_samples(const T* source, Index count) {
  if (__builtin_expect(count >= kLanes, 1)) return load_samples(source);
  T padded[kLanes] = {};
  for (Index i = 0; i < count; ++i) padded[i] = source[i];
  return load_samples(padded);
}

// Subtracts the offset. Nodata becomes NaN, which then spreads to every component of its pixel.
RSD_INLINE F32 centre(F32 samples, F32 offset, float nodata) {
  return samples == nodata ? splat(__builtin_nanf("")) : samples - offset;
}

// Turns a panel of centred bands into a chunk of components.
RSD_INLINE void weigh(const F32* panel, const Projection& projection, F32* chunk) {
  if (!projection.is_diagonal) {
    return multiply(panel, projection.inputs, projection.weights, nullptr, projection.components,
                    [=](Index k, int v, F32 sum) { chunk[k * kPanel + v] = sum; });
  }
  for (Index i = 0; i < projection.components * kPanel; ++i) {
    chunk[i] = panel[i] * projection.weights[i / kPanel * (projection.inputs + 1)];
  }
}

// Stores a chunk of components (components, kPanel), and validity after them.
RSD_INLINE void store_chunk(const F32* chunk, Index components, Index pixels, float* out,
                            Index stride) {
  // No measurement lies this many deviations out, and later squares of it would overflow.
  constexpr float kLimit = 1e12f;
  for (Index v = 0; v * kLanes < pixels; ++v) {
    // As integers, NaN and infinity are larger than any number.
    I32 largest = {};
    for (Index k = 0; k < components; ++k) {
      const I32 size = I32(chunk[k * kPanel + v]) & 0x7fffffff;
      largest = size > largest ? size : largest;
    }
    const I32 is_valid = largest < I32(splat(kLimit));
    const Index count = pixels - v * kLanes;
    const auto put = [=](Index k, F32 value) {
      float* target = out + k * stride + v * kLanes;
      const I32 kept = I32(value) & is_valid;
      prefetch(target, 2 * kChunk);
      if (__builtin_expect(count >= kLanes, 1)) return store(target, kept);
      const I32 copy = kept;
      __builtin_memcpy(target, &copy, std::size_t(count) * sizeof(float));
    };
    for (Index k = 0; k < components; ++k) put(k, chunk[k * kPanel + v]);
    put(components, splat(1.f));
  }
}

template <class T>
void project_planar(const T* raw, const Spectra& in, const Projection& projection, float* out,
                    Index stride) {
  Arena arena((projection.inputs + projection.components) * kPanel * kVectorBytes, 2);
  F32* panel = arena.take<F32>(projection.inputs * kPanel);
  F32* chunk = arena.take<F32>(projection.components * kPanel);
  const float nodata = in.nodata;
  for (Index first = 0; first < in.pixels; first += kChunk) {
    const Index pixels = smaller(kChunk, in.pixels - first);
    for (Index band = 0; band < projection.inputs; ++band) {
      const T* source = raw + projection.bands[band] * in.pixels + first;
      const F32 offset = splat(projection.offset[band]);
      // More streams than the hardware follows by itself.
      for (Index i = 0; i < kChunk; i += 64 / Index(sizeof(T))) prefetch(source, 2 * kChunk + i);
      RSD_UNROLL for (Index v = 0; v < kPanel; ++v) {
        const Index start = smaller(v * kLanes, pixels);
        panel[band * kPanel + v] =
            centre(load_samples(source + start, pixels - start), offset, nodata);
      }
    }
    weigh(panel, projection, chunk);
    store_chunk(chunk, projection.components, pixels, out + first, stride);
  }
}

template <class T>
void project_interleaved(const T* raw, const Spectra& in, const Projection& projection, float* out,
                         Index stride) {
  const Index bands = in.bands, samples = in.pixels * bands;
  const Index inputs = projection.inputs, padded = round_up(bands, kLanes);
  Arena arena((inputs + 1 + projection.components) * kPanel * kVectorBytes + padded * 8, 4);
  F32* panel = arena.take<F32>((inputs + 1) * kPanel);
  F32* chunk = arena.take<F32>(projection.components * kPanel);
  // Each stored band's place in the panel. Those that are not used go to a spare place.
  std::int32_t* places = arena.take<std::int32_t>(padded);
  float* offsets = arena.take<float>(padded);
  for (Index band = 0; band < padded; ++band) {
    places[band] = std::int32_t(inputs * kPanel), offsets[band] = 0;
  }
  for (Index input = 0; input < inputs; ++input) {
    places[projection.bands[input]] = std::int32_t(input * kPanel);
    offsets[projection.bands[input]] = projection.offset[input];
  }
  const float nodata = in.nodata;
  for (Index first = 0; first < in.pixels; first += kChunk) {
    for (Index v = 0; v < kPanel; ++v) {
      for (Index band = 0; band < bands; band += kLanes) {
        // A pixel's last vector runs into the next pixel. Those lanes are never multiplied.
        F32 square[kLanes];
        const Index corner = (first + v * kLanes) * bands + band;
        constexpr Index kLine = 64 / sizeof(T);
        RSD_UNROLL for (Index i = 0; i < kLanes * kLanes; i += kLine) {
          prefetch(raw, (first + kChunk + v * kLanes) * bands + band * kLanes + i);
        }
        if (corner + (kLanes - 1) * bands + kLanes <= samples) {
          RSD_UNROLL for (Index i = 0; i < kLanes; ++i) {
            square[i] = load_samples(raw + corner + i * bands);
          }
        } else {
          RSD_UNROLL for (Index i = 0; i < kLanes; ++i) {
            const Index start = smaller(corner + i * bands, samples);
            square[i] = load_samples(raw + start, samples - start);
          }
        }
        transpose(square);
        RSD_UNROLL for (Index i = 0; i < kLanes; ++i) {
          panel[places[band + i] + v] = centre(square[i], splat(offsets[band + i]), nodata);
        }
      }
    }
    weigh(panel, projection, chunk);
    store_chunk(chunk, projection.components, smaller(kChunk, in.pixels - first), out + first,
                stride);
  }
}

void project(const Spectra& in, const Projection& projection, float* out, Index stride) {
  const auto run = [&](auto* raw) {
    if (in.interleaved) {
      project_interleaved(raw, in, projection, out, stride);
    } else {
      project_planar(raw, in, projection, out, stride);
    }
  };
  switch (in.type) {
    case Sample::kUint8:
      return run(static_cast<const std::uint8_t*>(in.data));
    case Sample::kInt16:
      return run(static_cast<const std::int16_t*>(in.data));
    case Sample::kUint16:
      return run(static_cast<const std::uint16_t*>(in.data));
    case Sample::kFloat32:
      return run(static_cast<const float*>(in.data));
  }
}

}  // namespace rsd::RSD_VARIANT
