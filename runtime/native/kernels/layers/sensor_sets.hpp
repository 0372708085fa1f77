// Gives each pixel a value that depends on which sensors have data there.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/step_binder.hpp"

namespace rsd {

// The inputs are the sensors' masks.
inline Call bind_by_sensor_set(StepBinder& step) {
  const Index sensors = step.count, count = step.setting("count", 1, kMostSensorSets);
  step.gives({kFloats});
  step.check(step.float_channels(sensors) == sensors && step.out.channels == 1 && !step.radius());
  const SensorSets sets{step.array("members", {count, sensors}), step.array("values", {count}),
                        sensors, count};
  return [=](const Kernels& kernels, const View* in, const View& out) {
    Floats masks[kMostInputs];
    std::transform(in, in + sensors, masks, floats);
    kernels.by_sensor_set(masks, sets, out.as<float>());
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "simd.hpp"

namespace rsd::RSD_VARIANT {

void by_sensor_set(const Floats* masks, const SensorSets& sets, MutableFloats out) {
  for (Index row = 0; row < out.rows; ++row) {
    for_each_vector(out.columns, [&](Index column) {
      F32 value = {};
      I32 is_open = ~I32{};
      for (Index set = 0; set < sets.count && any(is_open); ++set) {
        I32 has_set = is_open;
        for (Index sensor = 0; sensor < sets.sensors; ++sensor) {
          if (sets.members[set * sets.sensors + sensor] == 0) continue;
          has_set &= load(masks[sensor].at(0, row) + column) > 0.f;
        }
        value = has_set ? splat(sets.values[set]) : value;
        is_open &= ~has_set;
      }
      store(out.at(0, row) + column, value);
    });
  }
}

}  // namespace rsd::RSD_VARIANT
#endif
