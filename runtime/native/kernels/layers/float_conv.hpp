// A float 1 x 1 layer. It reads floats and packed signs, and writes either.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/convolution.hpp"

namespace rsd {

// A convolution is a pointwise layer on shifted views of its inputs.
inline Call bind_float_conv(StepBinder& step) {
  constexpr Index kMostRuns = 256;  // The taps times the inputs.
  const KernelShape shape(step);
  const Slide slide(step);
  const Index taps = shape.size * shape.size, outputs = slide.outputs();
  std::vector<Tensor> parts = step.inputs;
  parts[0].channels = slide.window;
  Index inputs = 0;
  bool has_floats = false;
  for (const Tensor& part : parts) {
    step.check(part.element == kFloats || part.element == kSigns);
    inputs += part.channels, has_floats |= part.element == kFloats;
  }
  step.gives({kFloats, kSigns});
  step.check(taps * step.count <= kMostRuns);
  if (!has_floats && step.out.element == kFloats) step.set_pace(Pace::kFewRows);
  const Pointwise layer{step.array("weights", {outputs, taps, inputs}),
                        step.array("bias", {outputs}), outputs, step.setting("relu", 0, 1) != 0};
  return [=](const Kernels& kernels, const View* in, const View& whole) {
    slide.for_each(in[0], whole, [&](const View& first, const View& out) {
      Channels runs[kMostRuns];
      Index count = 0;
      for (Index tap = 0; tap < taps; ++tap) {
        const Index down = tap / shape.size, across = tap % shape.size;
        for (std::size_t i = 0; i < parts.size(); ++i) {
          View view = i ? in[i] : first;
          view.data +=
              (down * view.row_stride + across * parts[i].element_bytes()) * shape.dilation;
          view.rows = out.rows, view.columns = out.columns;
          runs[count++] = channels_of(view, parts[i]);
        }
      }
      const FloatsOrSigns target(out, slide.out.element);
      kernels.pointwise(runs, count, layer, target.floats, target.signs);
    });
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "kernels/matmul.hpp"
#include "kernels/sign_tables.hpp"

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

void pointwise(const Channels* runs, Index run_count, const Pointwise& layer, MutableFloats out,
               MutableBytes signs) {
  Index inputs = 0;
  for (Index run = 0; run < run_count; ++run) inputs += runs[run].count;
  const F32 floor = splat(layer.relu ? 0.f : -__builtin_inff());
  bool signs_to_floats = !signs.data;
  for (Index run = 0; run < run_count; ++run) signs_to_floats &= !runs[run].floats.data;
  if (signs_to_floats) return pointwise_on_signs(runs, run_count, inputs, layer, floor, out);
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
                 prefetch(target[v], output * stride + 2 * kPanel * kLanes);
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
#endif
