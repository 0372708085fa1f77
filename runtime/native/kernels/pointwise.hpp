// A float 1 x 1 layer. It reads floats and packed signs, and writes either.
#pragma once

#include "matmul.hpp"

namespace rsd::RSD_VARIANT {

RSD_INLINE void fill_panel_from_signs(const Bytes& in, Index count, const Spot* spots, F32* panel) {
  for (Index plane = 0; plane < in.channels; ++plane) {
    I32 bytes[kPanel];
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) {
      bytes[v] = widen(in.at(plane, spots[v].row) + spots[v].column);
    }
    const Index bits = smaller(8, count - plane * 8);
    for (int bit = 0; bit < bits; ++bit) {
      RSD_UNROLL for (int v = 0; v < kPanel; ++v) {
        panel[(plane * 8 + bit) * kPanel + v] =
            (bytes[v] & (1 << bit)) == 0 ? splat(-1.f) : splat(1.f);
      }
    }
  }
}

#if RSD_VECTOR_BYTES == 64

// A vector holds all 16 sums of four signs, so one permutation replaces four multiply-adds.
template <int kOutputs>
RSD_INLINE void sum_nibbles(const I32* bytes, Index planes, const F32* tables, const float* bias,
                            F32 floor, float* const* target, Index offset, Index stride) {
  F32 sums[kOutputs][kPanel];
  RSD_UNROLL for (int o = 0; o < kOutputs; ++o) {
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) sums[o][v] = splat(bias[o]);
  }
  for (Index nibble = 0; nibble < 2 * planes; ++nibble) {
    RSD_UNROLL for (int o = 0; o < kOutputs; ++o) {
      const F32 table = tables[o * 2 * planes + nibble];
      RSD_UNROLL for (int v = 0; v < kPanel; ++v) {
        sums[o][v] +=
            F32(_mm512_maskz_permutexvar_ps(kAll, __m512i(bytes[nibble * kPanel + v]), table));
      }
    }
  }
  RSD_UNROLL for (int o = 0; o < kOutputs; ++o) {
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) {
      store(target[v] + offset + o * stride, maximum(sums[o][v], floor));
    }
  }
}

RSD_INLINE void pointwise_on_signs(const Channels* runs, Index run_count, Index inputs,
                                   const Pointwise& layer, F32 floor, MutableFloats out) {
  Index planes = 0;
  for (Index run = 0; run < run_count; ++run) planes += runs[run].signs.channels;
  Arena arena(2 * planes * (layer.outputs + kPanel) * kVectorBytes, 2);
  F32* tables = arena.take<F32>(2 * planes * layer.outputs);
  I32* nibbles = arena.take<I32>(2 * planes * kPanel);
  const I32 entries{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  F32* table = tables;
  for (Index output = 0; output < layer.outputs; ++output) {
    const float* weights = layer.weights + output * inputs;
    for (const Channels* run = runs; run != runs + run_count; weights += run->count, ++run) {
      for (Index first = 0; first < 8 * run->signs.channels; first += 4, ++table) {
        *table = F32{};
        for (int bit = 0; bit < smaller(4, run->count - first); ++bit) {
          const F32 weight = splat(weights[first + bit]);
          *table += (entries & (1 << bit)) == 0 ? -weight : weight;
        }
      }
    }
  }
  for_each_group<kPanel>(out.rows, out.columns, [&](const Spot* spots) {
    float* target[kPanel];
    for (int v = 0; v < kPanel; ++v) target[v] = out.at(0, spots[v].row) + spots[v].column;
    I32* next = nibbles;
    for (const Channels* run = runs; run != runs + run_count; ++run) {
      for (Index plane = 0; plane < run->signs.channels; ++plane, next += 2 * kPanel) {
        RSD_UNROLL for (int v = 0; v < kPanel; ++v) {
          next[v] = widen(run->signs.at(plane, spots[v].row) + spots[v].column);
          next[kPanel + v] = next[v] >> 4;
        }
      }
    }
    const Index stride = out.channel_stride;
    Index o = 0;
    for (; o + 3 <= layer.outputs; o += 3) {
      sum_nibbles<3>(nibbles, planes, tables + o * 2 * planes, layer.bias + o, floor, target,
                     o * stride, stride);
    }
    for (; o < layer.outputs; ++o) {
      sum_nibbles<1>(nibbles, planes, tables + o * 2 * planes, layer.bias + o, floor, target,
                     o * stride, stride);
    }
  });
}

#endif

void pointwise(const Channels* runs, Index run_count, const Pointwise& layer, MutableFloats out,
               MutableBytes signs) {
  Index inputs = 0;
  for (Index run = 0; run < run_count; ++run) inputs += runs[run].count;
  const F32 floor = splat(layer.relu ? 0.f : -__builtin_inff());
#if RSD_VECTOR_BYTES == 64
  bool signs_to_floats = !signs.data;
  for (Index run = 0; run < run_count; ++run) signs_to_floats &= !runs[run].floats.data;
  if (signs_to_floats) return pointwise_on_signs(runs, run_count, inputs, layer, floor, out);
#endif
  F32* panel = static_cast<F32*>(scratch(inputs * kPanel * kVectorBytes));
  const Index rows = signs.data ? signs.rows : out.rows;
  const Index columns = signs.data ? signs.columns : out.columns;

  for_each_group<kPanel>(rows, columns, [&](const Spot* spots) {
    F32* next = panel;
    for (const Channels* run = runs; run != runs + run_count; next += run->count * kPanel, ++run) {
      if (run->floats.data) {
        fill_panel(run->floats, spots, next);
      } else {
        fill_panel_from_signs(run->signs, run->count, spots, next);
      }
    }
    if (!signs.data) {
      float* target[kPanel];
      for (int v = 0; v < kPanel; ++v) target[v] = out.at(0, spots[v].row) + spots[v].column;
      const Index stride = out.channel_stride;
      multiply(panel, inputs, layer.weights, layer.bias, layer.outputs,
               [&](Index output, int v, F32 sum) {
                 store(target[v] + output * stride, maximum(sum, floor));
                 prefetch(target[v], output * stride + columns);
               });
      return;
    }
    for (Index plane = 0; plane < signs.channels; ++plane) {
      I32 bytes[kPanel] = {};
      multiply(panel, inputs, layer.weights + plane * 8 * inputs, layer.bias + plane * 8,
               smaller(8, layer.outputs - plane * 8), [&](Index bit, int v, F32 sum) {
                 bytes[v] = sum >= 0.f ? bytes[v] | (1 << bit) : bytes[v];
               });
      for (int v = 0; v < kPanel; ++v) {
        store_bytes(signs.at(plane, spots[v].row) + spots[v].column, bytes[v]);
      }
    }
  });
}

}  // namespace rsd::RSD_VARIANT
