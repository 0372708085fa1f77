// How near each pixel lies to the prototypes of the training labels.
#pragma once

#include "matmul.hpp"

namespace rsd::RSD_VARIANT {

void familiarity(const Floats* inputs, Index input_count, Floats valid,
                 const Prototypes& prototypes, MutableFloats out) {
  const Index channels = prototypes.channels;
  Arena arena((2 * channels + 1) * kPanel * kVectorBytes, 2);
  F32* panel = arena.take<F32>(channels * kPanel);
  F32* whitened = arena.take<F32>((channels + 1) * kPanel);

  for_each_group<kPanel>(out.rows, out.columns, [&](const Spot* spots) {
    F32* next = panel;
    for (const Floats* in = inputs; in != inputs + input_count; ++in) {
      fill_panel(*in, spots, next);
      next += in->channels * kPanel;
    }
    F32 squares[kPanel] = {}, nearest[kPanel];
    multiply(panel, channels, prototypes.whitening, nullptr, channels,
             [&](Index channel, int v, F32 sum) {
               whitened[channel * kPanel + v] = sum;
               squares[v] = multiply_add(sum, sum, squares[v]);
             });
    for (int v = 0; v < kPanel; ++v) {
      whitened[channels * kPanel + v] = squares[v];
      nearest[v] = splat(kFarthest);
    }
    multiply(whitened, channels + 1, prototypes.weights, prototypes.bias, prototypes.count,
             [&](Index, int v, F32 sum) { nearest[v] = minimum(nearest[v], sum); });
    for (int v = 0; v < kPanel; ++v) {
      const Spot& spot = spots[v];
      const F32 square = nearest[v] * nearest[v];
      store(out.at(0, spot.row) + spot.column,
            load(valid.at(0, spot.row) + spot.column) / (1.f + square * square));
    }
  });
}

}  // namespace rsd::RSD_VARIANT
