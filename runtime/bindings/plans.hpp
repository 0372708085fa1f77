// Python bindings of plans: a bundle's whole one, and that of a single stage.
#pragma once

#include "arguments.hpp"
#include "engine/engine.hpp"
#include "engine/model.hpp"
#include "engine/whole_stage.hpp"

namespace rsd {

inline const std::uint8_t* data_of(const nb::bytes& bytes) {
  return static_cast<const std::uint8_t*>(bytes.data());
}

inline View view_of(const AnyCube& array, const Tensor& tensor) {
  const Index size = tensor.element_bytes();
  require(Index(array.itemsize()) == size, "an array has the wrong type");
  require(array.stride(2) == 1 || extent(array, 2) == 1, "columns must be adjacent in memory");
  return {static_cast<std::uint8_t*>(const_cast<void*>(array.data())),
          extent(array, 0),
          extent(array, 1),
          extent(array, 2),
          array.stride(0) * size,
          array.stride(1) * size};
}

// Each input is its element, its channels and its stride. All have one scale.
inline void construct_stage(Plan* plan,
                            const std::vector<std::tuple<Element, Index, Index>>& inputs,
                            Index scale, nb::bytes steps) {
  std::vector<Tensor> tensors;
  for (const auto& [element, channels, stride] : inputs) {
    require(channels > 0 && stride > 0, "an input is empty");
    require(scale == 1 || scale == kCoarse, "there is no such scale");
    tensors.push_back({element, channels, stride, scale});
  }
  new (plan) Plan(tensors, data_of(steps), steps.size());
}

inline void run(const Plan& plan, const Kernels& kernels, const std::vector<AnyCube>& inputs,
                nb::ndarray<nb::ndim<3>, nb::device::cpu> out) {
  std::vector<View> views;
  for (const AnyCube& input : inputs)
    views.push_back(view_of(input, plan.tensors.at(views.size())));
  const View output = view_of(AnyCube(out), plan.tensors.back());
  nb::gil_scoped_release released;
  run_stage(plan, kernels, views, output);
}

inline const Plan& plan_of(const Model& model) {
  require(model.plan != nullptr, "the model has a stage without kernels");
  return *model.plan;
}

inline void bind_plans(nb::module_& module) {
  nb::dict table;
  for (const Operation& operation : operations()) {
    table[operation.name] = nb::make_tuple(operation.number, operation.settings, operation.arrays);
  }
  module.attr("OPERATIONS") = table;
  nb::enum_<Element>(module, "Element", nb::is_arithmetic())
      .value("FLOATS", Element::kFloats)
      .value("SIGNS", Element::kSigns)
      .value("SUPERPIXELS", Element::kSuperpixels)
      .value("INT8", Element::kInt8);
  nb::class_<Plan>(module, "StagePlan")
      .def("__init__", construct_stage)
      .def("run", run, nb::arg("kernels"), exactly("inputs"), exactly("out"));
  nb::class_<Model>(module, "EngineModel")
      .def("__init__",
           [](Model* model, nb::bytes bytes) {
             new (model) Model({data_of(bytes), bytes.size()}, "Its plan");
           })
      .def_prop_ro("delay", [](const Model& model) { return model.info.delay; })
      .def_prop_ro("margin", [](const Model& model) { return plan_of(model).margin; })
      .def("engine_bytes", [](const Model& model, Index columns, Index batch_rows) {
        return Engine::bytes_for(plan_of(model), columns, batch_rows);
      });
}

}  // namespace rsd
