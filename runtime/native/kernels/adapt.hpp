// Moves spectra from one domain to another, in place. No pixel depends on its neighbours.
#pragma once

#include <limits>
#include <type_traits>

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

// Whole vectors of a pixel's bands. The lanes beyond the last band are never used.
struct AdaptedPixel {
  float *raw, *value;
  Index padded;
};

RSD_INLINE void follow_curves(const Adaptation& map, Index bands, float cover, float* value) {
  for (Index band = 0; band < bands; ++band) {
    const float* curve = map.curves + band * (map.knots + 2);
    const float last = float(map.knots - 1), place = (value[band] - curve[0]) * curve[1];
    const float within = place > 0 ? (place < last ? place : last) : 0;
    const Index knot = smaller(Index(within), map.knots - 2);
    const float* ends = curve + 2 + knot;
    value[band] += cover * (ends[0] + (within - float(knot)) * (ends[1] - ends[0]) - value[band]);
  }
}

RSD_INLINE Index nearest_node(const Adaptation& map, const AdaptedPixel& pixel) {
  float components[kMaxComponents];
  for (Index component = 0; component < map.components; ++component) {
    F32 sums{};
    const float* basis = map.basis + component * pixel.padded;
    for (Index band = 0; band < pixel.padded; band += kLanes) {
      sums = multiply_add(load(basis + band), load(pixel.value + band), sums);
    }
    float parts[kLanes];
    store(parts, sums);
    RSD_UNROLL
    for (Index half = kLanes / 2; half; half /= 2) {
      RSD_UNROLL
      for (Index lane = 0; lane < half; ++lane) parts[lane] += parts[lane + half];
    }
    components[component] = parts[0];
  }
  F32 best = splat(-std::numeric_limits<float>::infinity());
  I32 places{};
  for (Index node = 0; node < map.nodes; node += kLanes) {
    F32 scores = load(map.keys + map.components * map.nodes + node);
    for (Index component = 0; component < map.components; ++component) {
      scores = multiply_add(load(map.keys + component * map.nodes + node),
                            splat(components[component]), scores);
    }
    places = scores > best ? I32{} + std::int32_t(node) : places;
    best = scores > best ? scores : best;
  }
  Index winner = 0;
  float most = best[0];
  for (Index lane = 1; lane < kLanes; ++lane) {
    winner = best[lane] > most ? lane : winner;
    most = best[lane] > most ? best[lane] : most;
  }
  return places[winner] + winner;
}

// Returns false, and changes nothing, if a band that is adapted has no data.
template <class T>
RSD_INLINE bool adapt_pixel(const Adaptation& map, Index bands, float cover,
                            const AdaptedPixel& pixel) {
  const Index padded = pixel.padded;
  const float *used = map.table, *nodata = used + padded, *scale = nodata + padded;
  const float *offset = scale + padded, *dimming = offset + padded;
  I32 missing{};
  for (Index band = 0; band < padded; band += kLanes) {
    const F32 raw = load(pixel.raw + band);
    const I32 is_used = load(used + band) > 0;
    missing |= is_used & ((raw == load(nodata + band)) | (raw - raw != 0));
    const F32 light = (1 - cover) + cover * load(dimming + band);
    const F32 value = (raw * load(scale + band) + load(offset + band)) / light;
    store(pixel.value + band, is_used ? value : F32{});
  }
  std::int32_t any = 0;
  for (Index lane = 0; lane < kLanes; ++lane) any |= missing[lane];
  if (any) return false;
  if (map.knots) follow_curves(map, bands, cover, pixel.value);
  const float* shift = map.nodes ? map.shifts + nearest_node(map, pixel) * padded : nullptr;
  for (Index band = 0; band < padded; band += kLanes) {
    F32 value = load(pixel.value + band);
    if (shift) value += cover * load(shift + band);
    F32 raw = (value - load(offset + band)) / load(scale + band);
    if constexpr (std::is_integral_v<T>) {
      constexpr float kLow = std::numeric_limits<T>::min(), kHigh = std::numeric_limits<T>::max();
      constexpr float kRounding = 12582912;  // 1.5 x 2^23
      raw = raw > kLow ? (raw < kHigh ? raw : splat(kHigh)) : splat(kLow);
      raw = (raw + kRounding) - kRounding;
      raw = raw == load(nodata + band) ? (raw < kHigh ? raw + 1 : raw - 1) : raw;
    }
    store(pixel.raw + band, load(used + band) > 0 ? raw : load(pixel.raw + band));
  }
  return true;
}

template <class T>
RSD_INLINE void adapt_samples(const Spectra& in, T* data, const float* cover,
                              const Adaptation& map) {
  const Index bands = in.bands, padded = round_up(bands, kMinColumns);
  Arena arena(2 * padded * 4, 2);
  const AdaptedPixel pixel{arena.take<float>(padded), arena.take<float>(padded), padded};
  float* __restrict raw = pixel.raw;
  for (Index band = 0; band < padded; ++band) raw[band] = 0;
  const auto visit = [&](T* __restrict first, auto stride, float share) {
    for (Index band = 0; band < bands; ++band) raw[band] = first[band * stride];
    if (!adapt_pixel<T>(map, bands, share, pixel)) return;
    for (Index band = 0; band < bands; ++band) first[band * stride] = T(raw[band]);
  };
  for (Index place = 0; place < in.pixels; ++place) {
    if (!(cover[place] > 0)) continue;
    if (in.interleaved) {
      visit(data + place * bands, std::integral_constant<Index, 1>{}, cover[place]);
    } else {
      visit(data + place, in.pixels, cover[place]);
    }
  }
}

void adapt(const Spectra& in, void* data, const float* cover, const Adaptation& map) {
  switch (in.type) {
    case Sample::kUint8:
      return adapt_samples(in, static_cast<std::uint8_t*>(data), cover, map);
    case Sample::kInt16:
      return adapt_samples(in, static_cast<std::int16_t*>(data), cover, map);
    case Sample::kUint16:
      return adapt_samples(in, static_cast<std::uint16_t*>(data), cover, map);
    case Sample::kFloat32:
      return adapt_samples(in, static_cast<float*>(data), cover, map);
  }
}

}  // namespace rsd::RSD_VARIANT
