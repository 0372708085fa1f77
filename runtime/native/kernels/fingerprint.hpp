// A hash of the bits of each pixel's floats. It is the same in both layouts and on every CPU.
#pragma once

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

// Without the shift, flipping the signs of two floats would cancel out.
RSD_INLINE std::uint32_t scramble(std::uint32_t word, std::uint32_t factor) {
  return (word ^ word >> 15) * factor;
}

void fingerprint(const Spectra& in, const std::uint32_t* __restrict factors,
                 std::uint32_t* __restrict out) {
  const auto* __restrict words = static_cast<const std::uint32_t*>(in.data);
  const Index bands = in.bands, pixels = in.pixels;
  for (Index pixel = 0; pixel < pixels; ++pixel) {
    std::uint32_t sum = 0;
    for (Index band = 0; in.interleaved && band < bands; ++band) {
      sum += scramble(words[pixel * bands + band], factors[band]);
    }
    out[pixel] = sum;
  }
  for (Index band = 0; !in.interleaved && band < bands; ++band) {
    for (Index pixel = 0; pixel < pixels; ++pixel) {
      out[pixel] += scramble(words[band * pixels + pixel], factors[band]);
    }
  }
}

}  // namespace rsd::RSD_VARIANT
