// Runs one stage's steps on whole arrays. That is how training and ONNX Runtime get the engine's
// very superpixels.
#pragma once

#include <vector>

#include "engine/plan.hpp"

namespace rsd {

// `views` are the stage's inputs. They extend the plan's margin beyond the output.
inline void run_stage(const Plan& plan, const Kernels& kernels, std::vector<View> views,
                      const View& output) {
  const Tensor& last = plan.tensors.back();
  const Index count = Index(plan.tensors.size());
  const Index rows = (output.rows - (last.stride > 1)) * last.spacing();
  const Index columns = (output.columns - (last.stride > 1)) * last.spacing();
  const Index least_columns = kMinColumns * std::max(plan.tensors[0].scale, last.scale);
  require(Index(views.size()) == plan.sensors, "the stage takes other inputs");
  require(rows % plan.lattice == 0 && columns % plan.lattice == 0 && columns >= least_columns,
          "the window must hold whole blocks, and at least 16 columns");
  std::vector<std::vector<std::uint8_t>> memory;
  for (Index index = 0; index < count; ++index) {
    const Tensor& tensor = plan.tensors[std::size_t(index)];
    const Index down = tensor.extent(rows), across = tensor.extent(columns);
    if (index == count - 1) {
      views.push_back(output);
    } else if (index >= plan.sensors) {
      const Index pitch = across * tensor.element_bytes();
      std::uint8_t* data = memory.emplace_back(tensor.planes() * down * pitch).data();
      views.push_back({data, tensor.planes(), down, across, down * pitch, pitch});
    }
    const View& view = views[std::size_t(index)];
    require(view.planes == tensor.planes() && view.rows == down && view.columns == across,
            "the arrays' shapes do not match");
  }
  const auto part = [&](const Operand& operand, Span down, Span across) {
    const Tensor& tensor = plan.tensors[std::size_t(operand.tensor)];
    View view = views[std::size_t(operand.tensor)];
    view.data += down.first * view.row_stride + across.first * tensor.element_bytes();
    view.rows = down.end - down.first, view.columns = across.end - across.first;
    return view.some_planes(operand.first, tensor.planes_of(operand.channels));
  };
  for (Index index = plan.sensors; index < count; ++index) {
    const Step& step = plan.maker_of(index);
    const View& whole = views[std::size_t(index)];
    require(step.is_on_superpixels || whole.columns >= kMinColumns, "a grid needs 16 columns");
    const Index height = step.follows_batch() ? whole.rows : step.rows_per_call();
    for (Span down{0, height}; down.end <= whole.rows; down = {down.end, down.end + height}) {
      View inputs[2 * kMostInputs];
      for (std::size_t i = 0; i < step.inputs.size(); ++i) {
        const Operand& input = step.inputs[i];
        const Span across = plan.input_span(index, input, {0, whole.columns});
        Span upper = plan.input_span(index, input, down);
        if (step.pace == Pace::kNodeRow) {
          inputs[step.inputs.size() + i] =
              part(input, {upper.first + step.block, upper.end}, across);
          upper.end = upper.first + step.block;
        }
        inputs[i] = part(input, upper, across);
      }
      const Index channels = plan.tensors[std::size_t(index)].channels;
      step.call(kernels, inputs, part({index, 0, channels}, down, {0, whole.columns}));
    }
  }
}

}  // namespace rsd
