// The settings that the steps of all convolutions share.
#pragma once

#include "engine/step_binder.hpp"

namespace rsd {

struct KernelShape {
  explicit KernelShape(const StepBinder& step)
      : size(step.setting("size", 1, 64)), dilation(step.setting("dilation", 1, 1024)) {
    step.check((size - 1) * dilation == 2 * step.radius());
  }
  Index size, dilation;
};

// A 3-D convolution is one 2-D layer that slides along the channels.
struct Slide {
  explicit Slide(const StepBinder& step)
      : in(step.in(0)),
        out(step.out),
        count(step.setting("slides", 1, 4096)),
        window(step.setting("window", 1, in.channels)),
        stride(step.setting("stride", 0, in.channels)) {
    step.check(out.channels % count == 0 && (count - 1) * stride + window <= in.channels);
    if (count == 1) {
      step.check(window == in.channels);
    } else {
      step.check(step.count == 1 && (out.element != kSigns || outputs() % 8 == 0));
      step.check(in.element != kSigns || (stride % 8 == 0 && window % 8 == 0));
    }
  }

  Index outputs() const { return out.channels / count; }

  template <class Visit>
  void for_each(const View& input, const View& output, Visit visit) const {
    for (Index i = 0; i < count; ++i) {
      visit(input.some_planes(in.planes_of(i * stride), in.planes_of(window)),
            output.some_planes(out.planes_of(i * outputs()), out.planes_of(outputs())));
    }
  }

  Tensor in, out;
  Index count, window, stride;  // The window and the stride count channels.
};

// Returns the 1-bit weights of one position of the slide.
inline PackedConv packed_weights(const StepBinder& step, const Slide& slide) {
  const auto [size, dilation] = KernelShape(step);
  const Index inputs = slide.window, outputs = slide.outputs();
  step.check(size * size * inputs < 1 << 15);
  return {step.array<std::uint8_t>("weights", {outputs, size, size, (inputs + 7) / 8}), inputs,
          outputs, size, dilation};
}

}  // namespace rsd
