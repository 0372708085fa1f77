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

void bind_step(Step& step, const std::vector<Tensor>& tensors, Tensor& output) {
  const auto operation = std::ranges::find(operations(), step.operation, &Operation::number);
  require(operation != operations().end(), "a step has an unknown operation");
  const Index scale = output.scale = tensors[std::size_t(step.inputs[0].tensor)].scale;
  StepBinder binder(step, *operation, tensors, output);
  for (const Tensor& input : binder.inputs) binder.check(input.scale == scale);
  binder.check(step.lattice % scale == 0 && step.reach % scale == 0);
  step.call = operation->bind(binder);
  step.block = step.lattice / output.scale;
  if (step.is_on_superpixels) return;
  for (const Tensor& input : binder.inputs) binder.check(input.stride == output.stride);
  if (step.changes_scale) return;
  binder.check(step.lattice == output.spacing() && step.reach % output.spacing() == 0);
}

}  // namespace rsd
