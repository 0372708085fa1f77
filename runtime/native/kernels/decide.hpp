// From class scores to the best class and its probability.
#pragma once

#include "exp.hpp"

namespace rsd::RSD_VARIANT {

void decide(Floats logits, float temperature, Planes<std::int32_t> best, MutableFloats confidence) {
  const float sharpness = 1 / temperature;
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
        total += exp_negative((load(logits.at(channel, row) + column) - top) * sharpness);
      }
      store(best.at(0, row) + column, index);
      store(confidence.at(0, row) + column, 1.f / total);
    });
  }
}

}  // namespace rsd::RSD_VARIANT
