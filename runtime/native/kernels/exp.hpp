// The exponential, and the sigmoid built on it.
#pragma once

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

// e^x for x <= 0, to a relative error of a few millionths.
RSD_INLINE F32 exp_negative(F32 x) {
  const F32 power = maximum(x, splat(-60.f)) * 1.44269504f;
  const I32 whole = __builtin_convertvector(power - 0.5f, I32);
  const F32 rest = (power - to_float(whole)) * 0.69314718f;
  constexpr float kTaylor[] = {1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f};
  F32 series = splat(1.f / 720);
  RSD_UNROLL for (float term : kTaylor) series = multiply_add(series, rest, splat(term));
  return series * F32((whole + 127) << 23);
}

RSD_INLINE F32 sigmoid(F32 x) {
  const F32 tail = exp_negative(minimum(x, -x));
  return (x < 0.f ? tail : splat(1.f)) / (1.f + tail);
}

}  // namespace rsd::RSD_VARIANT
