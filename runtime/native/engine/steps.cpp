// The table of operations, which ties each number in a plan to the function that binds its step.
#include "engine/step_binder.hpp"
#include "layer_kernels.hpp"

namespace rsd {

std::span<const Operation> operations() {
  static constexpr Operation kTable[] = {
#define RSD_OPERATION(number, name, settings, arrays) \
  {number, #name, settings, arrays, bind_##name},
#include "kernels.inc"
  };
  return kTable;
}

void bind_step(Step& step, const std::vector<Tensor>& tensors, const Tensor& output) {
  const auto operation = std::ranges::find(operations(), step.operation, &Operation::number);
  require(operation != operations().end(), "a step has an unknown operation");
  StepBinder binder(step, *operation, tensors, output);
  step.call = operation->bind(binder);
  if (step.is_on_superpixels) return;
  binder.check(step.lattice == output.stride && step.reach % output.stride == 0);
  for (const Tensor& input : binder.inputs) binder.check(input.stride == output.stride);
}

}  // namespace rsd
