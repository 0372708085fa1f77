// A camera's counts, measured between its dark and white references.
#pragma once

#include "project.hpp"

namespace rsd::RSD_VARIANT {

template <class T>
void calibrate_runs(const void* counts, Index run_step, const float* dark, const float* span,
                    MutableFloats out) {
  for (Index run = 0; run < out.rows; ++run, dark += out.columns, span += out.columns) {
    const T* in = static_cast<const T*>(counts) + run * run_step;
    float* target = out.at(0, run);
    prefetch(in, 8 * run_step);  // More streams than the hardware follows by itself.
    Index i = 0;
    for (; i + kLanes <= out.columns; i += kLanes) {
      store(target + i, (load_samples(in + i) - load(dark + i)) / load(span + i));
    }
    for (; i < out.columns; ++i) target[i] = (float(in[i]) - dark[i]) / span[i];
  }
}

void calibrate(const void* counts, Sample type, Index run_step, const float* dark,
               const float* span, MutableFloats out) {
  const auto runs = type == Sample::kUint8    ? calibrate_runs<std::uint8_t>
                    : type == Sample::kInt16  ? calibrate_runs<std::int16_t>
                    : type == Sample::kUint16 ? calibrate_runs<std::uint16_t>
                                              : calibrate_runs<float>;
  runs(counts, run_step, dark, span, out);
}

}  // namespace rsd::RSD_VARIANT
