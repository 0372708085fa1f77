// From class scores to the best class and its probability.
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

void decide(Floats logits, Planes<std::int32_t> best, MutableFloats confidence) {
  for (Index row = 0; row < logits.rows; ++row) {
    for_each_vector(logits.columns, [&](Index column) {
      F32 top = load(logits.at(0, row) + column);
      I32 index = {};
      for (std::int32_t channel = 1; channel < logits.channels; ++channel) {
        const F32 score = load(logits.at(channel, row) + column);
        index = score > top ? I32{} + channel : index;
        top = maximum(score, top);
      }
      F32 total = {};
      for (Index channel = 0; channel < logits.channels; ++channel) {
        total += exp_negative(load(logits.at(channel, row) + column) - top);
      }
      store(best.at(0, row) + column, index);
      store(confidence.at(0, row) + column, 1.f / total);
    });
  }
}

}  // namespace rsd::RSD_VARIANT
