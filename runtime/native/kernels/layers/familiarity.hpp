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

// The inputs are each sensor's components, and last the number of each pixel's set of sensors.
inline Call bind_familiarity(StepBinder& step) {
  const Index sensors = step.count - 1, channels = step.float_channels(sensors);
  const Index count = step.setting("count", 1, 65536);
  step.gives({kFloats});
  step.check(channels > 0 && step.in(-1).element == kFloats);
  step.check(step.out.channels == 1 && !step.radius());
  const Index sets = step.has_setting("sets") ? step.setting("sets", 1, kMostSensorSets) : 1;
  const Index outliers = step.has_setting("outliers") ? step.setting("outliers", 0, count - 1) : 0;
  const float* whitening = step.array("whitening", {sets, channels, channels});
  const float* weights = step.array("weights", {sets, count, channels + 1});
  const float* bias = step.array("bias", {sets, count});
  std::vector<Prototypes> prototypes;
  for (Index set = 0; set < sets; ++set) {
    prototypes.push_back({whitening + set * channels * channels,
                          weights + set * count * (channels + 1), bias + set * count, channels,
                          count, outliers});
    find_needless_work(prototypes.back());
  }
  return [=](const Kernels& kernels, const View* in, const View& out) {
    Floats runs[kMostInputs];
    std::transform(in, in + sensors, runs, floats);
    kernels.familiarity(runs, sensors, floats(in[sensors]), prototypes.data(), sets,
                        out.as<float>());
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include <limits>

#include "kernels/matmul.hpp"

namespace rsd::RSD_VARIANT {

// Measures a panel of pixels against one set's prototypes.
RSD_INLINE void measure_panel(const F32* panel, const Prototypes& prototypes, F32* whitened,
                              F32* familiar) {
  const Index channels = prototypes.channels, labelled = prototypes.count - prototypes.outliers;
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
  I32 is_far = {};
  for (int v = 0; v < kPanel; ++v) {
    const F32 limited = minimum(nearest[v], splat(kFarthest)), square = limited * limited;
    familiar[v] = 1.f / (1.f + square * square);
    is_far |= nearest[v] > kUnseenBeyond;
  }
  // Few pixels lie that far from the labels, so the outliers cost next to nothing.
  if (!prototypes.outliers || !any(is_far)) return;
  multiply(whitened, channels + 1, prototypes.weights + labelled * (channels + 1),
           prototypes.bias + labelled, prototypes.outliers, keep_nearest);
  for (int v = 0; v < kPanel; ++v) {
    familiar[v] = nearest[v] > kUnseenBeyond ? -familiar[v] : familiar[v];
  }
}

// Sets count from 1. A panel is measured only against those that its pixels have.
void familiarity(const Floats* inputs, Index input_count, Floats set_numbers,
                 const Prototypes* prototypes, Index sets, MutableFloats out) {
  const Index channels = prototypes->channels;
  Arena arena((2 * channels + 1) * kPanel * kVectorBytes, 2);
  F32* panel = arena.take<F32>(channels * kPanel);
  F32* whitened = arena.take<F32>((channels + 1) * kPanel);

  for_each_group<kPanel>(out.rows, out.columns, [&](const Spot* spots) {
    F32* next = panel;
    for (const Floats* in = inputs; in != inputs + input_count; ++in) {
      fill_panel(*in, spots, next);
      next += in->channels * kPanel;
    }
    F32 numbers[kPanel], result[kPanel] = {};
    for (int v = 0; v < kPanel; ++v) {
      numbers[v] = load(set_numbers.at(0, spots[v].row) + spots[v].column);
    }
    for (Index set = 0; set < sets; ++set) {
      const float number = float(set + 1);
      I32 has_set = {};
      for (int v = 0; v < kPanel; ++v) has_set |= numbers[v] == number;
      if (!any(has_set)) continue;
      F32 familiar[kPanel];
      measure_panel(panel, prototypes[set], whitened, familiar);
      for (int v = 0; v < kPanel; ++v) result[v] = numbers[v] == number ? familiar[v] : result[v];
    }
    for (int v = 0; v < kPanel; ++v) store(out.at(0, spots[v].row) + spots[v].column, result[v]);
  });
}

}  // namespace rsd::RSD_VARIANT
#endif
