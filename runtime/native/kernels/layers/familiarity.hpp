// How near each pixel lies to the prototypes of the training labels.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/step_binder.hpp"

namespace rsd {

// Notes the parts of the sums that cannot change a result.
inline void find_needless_work(Prototypes& prototypes) {
  const Index channels = prototypes.channels, width = channels + 1;
  prototypes.is_triangular = true;
  for (Index i = 0; i < channels * channels; ++i) {
    if (i % channels > i / channels && prototypes.whitening[i] != 0)
      prototypes.is_triangular = false;
  }
  const auto is_repeat = [&](Index later) {
    const float* own = prototypes.weights + later * width;
    for (Index earlier = 0; earlier < later; ++earlier) {
      if (prototypes.bias[earlier] == prototypes.bias[later] &&
          std::equal(own, own + width, prototypes.weights + earlier * width)) {
        return true;
      }
    }
    return false;
  };
  while (is_repeat(prototypes.count - prototypes.outliers - prototypes.repeats - 1)) {
    ++prototypes.repeats;
  }
}

// The inputs are each sensor's components, and last their mask.
inline Call bind_familiarity(StepBinder& step) {
  const Index sensors = step.count - 1, channels = step.float_channels(sensors);
  const Index count = step.setting("count", 1, 65536);
  step.gives({kFloats});
  step.check(channels > 0 && step.in(-1).element == kFloats);
  step.check(step.out.channels == 1 && !step.radius());
  Prototypes prototypes{step.array("whitening", {channels, channels}),
                        step.array("weights", {count, channels + 1}), step.array("bias", {count}),
                        channels, count};
  if (step.has_setting("outliers")) prototypes.outliers = step.setting("outliers", 0, count - 1);
  find_needless_work(prototypes);
  return [=](const Kernels& kernels, const View* in, const View& out) {
    Floats runs[kMostInputs];
    std::transform(in, in + sensors, runs, floats);
    kernels.familiarity(runs, sensors, floats(in[sensors]), prototypes, out.as<float>());
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include <limits>

#include "kernels/matmul.hpp"

namespace rsd::RSD_VARIANT {

void familiarity(const Floats* inputs, Index input_count, Floats valid,
                 const Prototypes& prototypes, MutableFloats out) {
  const Index channels = prototypes.channels, labelled = prototypes.count - prototypes.outliers;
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
    const auto keep = [&](Index channel, int v, F32 sum) {
      whitened[channel * kPanel + v] = sum;
      squares[v] = multiply_add(sum, sum, squares[v]);
    };
    multiply(panel, channels, prototypes.whitening, nullptr, channels, keep,
             prototypes.is_triangular);
    for (int v = 0; v < kPanel; ++v) {
      whitened[channels * kPanel + v] = squares[v];
      nearest[v] = splat(std::numeric_limits<float>::infinity());
    }
    const auto keep_nearest = [&](Index, int v, F32 sum) { nearest[v] = minimum(nearest[v], sum); };
    multiply(whitened, channels + 1, prototypes.weights, prototypes.bias,
             labelled - prototypes.repeats, keep_nearest);
    F32 familiar[kPanel];
    I32 is_far = {};
    for (int v = 0; v < kPanel; ++v) {
      const F32 limited = minimum(nearest[v], splat(kFarthest)), square = limited * limited;
      familiar[v] = load(valid.at(0, spots[v].row) + spots[v].column) / (1.f + square * square);
      is_far |= nearest[v] > kUnseenBeyond;
    }
    // Few pixels lie that far from the labels, so the outliers cost next to nothing.
    if (prototypes.outliers && any(is_far)) {
      multiply(whitened, channels + 1, prototypes.weights + labelled * (channels + 1),
               prototypes.bias + labelled, prototypes.outliers, keep_nearest);
      for (int v = 0; v < kPanel; ++v) {
        familiar[v] = nearest[v] > kUnseenBeyond ? -familiar[v] : familiar[v];
      }
    }
    for (int v = 0; v < kPanel; ++v) store(out.at(0, spots[v].row) + spots[v].column, familiar[v]);
  });
}

}  // namespace rsd::RSD_VARIANT
#endif
