// A hash of each pixel's stored bits. It is the same in both layouts and on every CPU.
#pragma once

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

// Without the shift, flipping the signs of two floats would cancel out.
RSD_INLINE std::uint32_t scramble(std::uint32_t word, std::uint32_t factor) {
  return (word ^ word >> 15) * factor;
}

template <class Word>
RSD_INLINE void hash_words(const Spectra& in, const std::uint32_t* __restrict factors,
                           std::uint32_t* __restrict out) {
  const Word* __restrict words = static_cast<const Word*>(in.data);
  const Index bands = in.bands, pixels = in.pixels;
  if (in.interleaved) {
    for (Index pixel = 0; pixel < pixels; ++pixel, words += bands) {
      std::uint32_t sum = 0;
      for (Index band = 0; band < bands; ++band) sum += scramble(words[band], factors[band]);
      out[pixel] = sum;
    }
    return;
  }
  constexpr Index kCached = 2048;
  for (Index first = 0; first < pixels; first += kCached) {
    const Index end = smaller(first + kCached, pixels);
    for (Index pixel = first; pixel < end; ++pixel) out[pixel] = 0;
    for (Index band = 0; band < bands; ++band) {
      for (Index pixel = first; pixel < end; ++pixel) {
        out[pixel] += scramble(words[band * pixels + pixel], factors[band]);
      }
    }
  }
}

void fingerprint(const Spectra& in, const std::uint32_t* factors, std::uint32_t* out) {
  if (in.type == Sample::kUint8) return hash_words<std::uint8_t>(in, factors, out);
  if (in.type != Sample::kFloat32) return hash_words<std::uint16_t>(in, factors, out);
  hash_words<std::uint32_t>(in, factors, out);
}

}  // namespace rsd::RSD_VARIANT
