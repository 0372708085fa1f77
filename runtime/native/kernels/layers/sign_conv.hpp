// The 1w32a convolution: float inputs, weights of plus or minus one, then a scale and a bias.
//
// Four inputs have only 16 signed sums. They are tabulated once for a few vectors of pixels, and
// each output then adds one table entry in place of four multiply-adds.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/convolution.hpp"

namespace rsd {

inline Call bind_sign_conv(StepBinder& step) {
  step.takes({kFloats}, {kFloats});
  const Slide slide(step);
  const PackedConv conv = packed_weights(step, slide);
  const float *scale = step.array("scale", {conv.outputs}),
              *bias = step.array("bias", {conv.outputs});
  const bool relu = step.setting("relu", 0, 1);
  return [=](const Kernels& kernels, const View* in, const View& out) {
    slide.for_each(in[0], out, [&](const View& values, const View& target) {
      kernels.sign_conv(floats(values), conv, scale, bias, relu, target.as<float>());
    });
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "simd.hpp"

namespace rsd::RSD_VARIANT {

constexpr int kStrip = kVectorBytes == 64 ? 4 : 8;  // Vectors of pixels at a time.
constexpr Index kTables = 4;  // Tables at a time: 16 KB, to leave the sums room in the L1 cache.

RSD_INLINE void tabulate(const F32 (&x)[4], F32* table) {
  const F32 low[4] = {-x[0] - x[1], x[0] - x[1], x[1] - x[0], x[0] + x[1]};
  const F32 high[4] = {-x[2] - x[3], x[2] - x[3], x[3] - x[2], x[2] + x[3]};
  RSD_UNROLL for (int entry = 0; entry < 16; ++entry) {
    table[entry * kStrip] = low[entry % 4] + high[entry / 4];
  }
}

void sign_conv(Floats in, const PackedConv& conv, const float* scale, const float* bias, bool relu,
               MutableFloats out) {
  const Index taps = conv.size * conv.size, per_tap = ceil_div(conv.inputs, 4);
  const Index groups = round_up(taps * per_tap, kTables), outputs = conv.outputs;
  const Index tap_bytes = ceil_div(conv.inputs, 8);
  Arena arena((kTables * 16 + outputs) * kStrip * kVectorBytes + groups * outputs * 2, 3);
  F32* tables = arena.take<F32>(kTables * 16 * kStrip);
  F32* sums = arena.take<F32>(outputs * kStrip);
  // Where each output finds its entries, in bytes, in the order of use.
  std::uint16_t* entries = arena.take<std::uint16_t>(groups * outputs);

  for (Index group = 0; group < groups; ++group) {
    const Index tap = group / per_tap, nibble = group % per_tap, table = group % kTables;
    for (Index output = 0; output < outputs; ++output) {
      const Index byte = (output * taps + tap) * tap_bytes + nibble / 2;
      const int signs = tap < taps ? conv.weights[byte] >> nibble % 2 * 4 & 15 : 0;
      entries[(group - table) * outputs + output * kTables + table] =
          std::uint16_t((table * 16 + signs) * kStrip * kVectorBytes);
    }
  }

  const F32 floor = splat(relu ? 0.f : -__builtin_inff());
  for_each_group<kStrip>(out.rows, out.columns, [&](const Spot* spots) {
    const float* source[kStrip];
    float* target[kStrip];
    for (int v = 0; v < kStrip; ++v) {
      source[v] = in.at(0, spots[v].row) + spots[v].column;
      target[v] = out.at(0, spots[v].row) + spots[v].column;
    }
    Index channel = 0, tap_row = 0, tap_column = 0;

    for (Index group = 0; group < groups; group += kTables) {
      for (Index table = 0; table < kTables; ++table) {
        const Index present = tap_row < conv.size ? conv.inputs - channel : 0;
        const Index stride = in.channel_stride;
        const Index offset =
            channel * stride + (tap_row * in.row_stride + tap_column) * conv.dilation;
        for (int v = 0; v < kStrip; ++v) {
          F32 x[4];
          RSD_UNROLL for (int i = 0; i < 4; ++i) {
            x[i] = i < present ? load(source[v] + offset + i * stride) : F32{};
          }
          if (tap_row == conv.size - 1 && tap_column == 0) {
            RSD_UNROLL for (int i = 0; i < 4; ++i) {
              prefetch(source[v], offset + i * stride + in.row_stride);
            }
          }
          tabulate(x, tables + table * 16 * kStrip + v);
        }
        if ((channel += 4) >= conv.inputs) {
          channel = 0;
          if (++tap_column == conv.size) tap_column = 0, ++tap_row;
        }
      }
      const std::uint16_t* entry = entries + group * outputs;
      for (F32* sum = sums; sum != sums + outputs * kStrip; sum += kStrip) {
        F32 total[kStrip];
        RSD_UNROLL for (int v = 0; v < kStrip; ++v) total[v] = group > 0 ? sum[v] : F32{};
        RSD_UNROLL for (Index table = 0; table < kTables; ++table) {
          const F32* values =
              reinterpret_cast<const F32*>(reinterpret_cast<const char*>(tables) + *entry++);
          RSD_UNROLL for (int v = 0; v < kStrip; ++v) total[v] += values[v];
        }
        RSD_UNROLL for (int v = 0; v < kStrip; ++v) sum[v] = total[v];
      }
    }

    for (Index output = 0; output < outputs; ++output) {
      const F32 gain = splat(scale[output]), shift = splat(bias[output]);
      RSD_UNROLL for (int v = 0; v < kStrip; ++v) {
        const F32 value = multiply_add(sums[output * kStrip + v], gain, shift);
        store(target[v] + output * out.channel_stride, maximum(value, floor));
        prefetch(target[v], output * out.channel_stride + out.row_stride);
      }
    }
  });
}

}  // namespace rsd::RSD_VARIANT
#endif
