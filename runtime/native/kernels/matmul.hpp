// The float matrix product behind the pointwise layers and the anchor graph.
#pragma once

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

// Vectors of pixels in a panel, and outputs at a time: their sums just fit in the registers.
constexpr int kPanel = 3;
constexpr int kMostOutputs = kRegisters / 4;

template <int kOutputs, class Emit>
RSD_INLINE void multiply_rows(const F32* panel, Index inputs, const float* weights,
                              const float* bias, Index first, Emit emit, bool is_triangular) {
  F32 sums[kOutputs][kPanel];
  RSD_UNROLL for (int o = 0; o < kOutputs; ++o) {
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) sums[o][v] = splat(bias ? bias[first + o] : 0.f);
  }
  weights += first * inputs;
  const Index end = is_triangular ? first + kOutputs : inputs;
  for (Index input = 0; input < end; ++input) {
    F32 values[kPanel];
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) values[v] = panel[input * kPanel + v];
    RSD_UNROLL for (int o = 0; o < kOutputs; ++o) {
      const F32 weight = splat(weights[o * inputs + input]);
      RSD_UNROLL for (int v = 0; v < kPanel; ++v) {
        sums[o][v] = multiply_add(weight, values[v], sums[o][v]);
      }
    }
  }
  RSD_UNROLL for (int o = 0; o < kOutputs; ++o) {
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) emit(first + o, v, sums[o][v]);
  }
}

// Calls emit(output, vector, sum) for weights (outputs, inputs) times a panel (inputs, kPanel).
// Triangular weights are square, with only zeros above their diagonal.
template <class Emit>
RSD_INLINE void multiply(const F32* panel, Index inputs, const float* weights, const float* bias,
                         Index outputs, Emit emit, bool is_triangular = false) {
  Index first = 0;
  for (; first + kMostOutputs <= outputs; first += kMostOutputs) {
    multiply_rows<kMostOutputs>(panel, inputs, weights, bias, first, emit, is_triangular);
  }
  if (kMostOutputs > 6 && first + 6 <= outputs) {
    multiply_rows<6>(panel, inputs, weights, bias, first, emit, is_triangular);
    first += 6;
  }
  if (kMostOutputs > 4 && first + 4 <= outputs) {
    multiply_rows<4>(panel, inputs, weights, bias, first, emit, is_triangular);
    first += 4;
  }
  if (first + 2 <= outputs) {
    multiply_rows<2>(panel, inputs, weights, bias, first, emit, is_triangular);
    first += 2;
  }
  if (first < outputs) multiply_rows<1>(panel, inputs, weights, bias, first, emit, is_triangular);
}

RSD_INLINE void fill_panel(const Floats& in, const Spot* spots, F32* panel) {
  const float* source[kPanel];
  RSD_UNROLL for (int v = 0; v < kPanel; ++v) source[v] = in.at(0, spots[v].row) + spots[v].column;
  const Index channels = in.channels, stride = in.channel_stride;
  for (Index channel = 0; channel < channels; ++channel) {
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) {
      panel[channel * kPanel + v] = load(source[v] + channel * stride);
      // More streams than the hardware follows by itself.
      prefetch(source[v], channel * stride + 2 * kPanel * kLanes);
    }
  }
}

}  // namespace rsd::RSD_VARIANT
