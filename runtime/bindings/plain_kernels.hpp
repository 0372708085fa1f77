// Python bindings of the kernels that are no step of a model.
#pragma once

#include <algorithm>

#include "arguments.hpp"

namespace rsd {

inline void adapt(const Kernels& kernels, nb::ndarray<nb::ndim<2>, nb::device::cpu> raw,
                  Weights<1> cover, Weights<2> table, Weights<2> curves, Weights<2> basis,
                  Weights<2> keys, Weights<2> shifts) {
  const Spectra in = spectra_of(Raw(raw));
  const Index padded = round_up(in.bands, kMinColumns);
  const Index knots = curves.size() ? extent(curves, 1) - 2 : 0;
  const Index components = extent(basis, 0), nodes = extent(shifts, 0);
  require(extent(cover, 0) == in.pixels && extent(table, 0) == 5 && extent(table, 1) == padded &&
              (!curves.size() || (extent(curves, 0) == in.bands && knots >= 2)) &&
              (!nodes || (nodes % kMinColumns == 0 && components <= kMaxComponents &&
                          extent(basis, 1) == padded && extent(shifts, 1) == padded &&
                          extent(keys, 0) == components + 1 && extent(keys, 1) == nodes)),
          "the arrays' shapes do not match");
  const Adaptation map{table.data(),  curves.data(), basis.data(), keys.data(),
                       shifts.data(), knots,         components,   nodes};
  nb::gil_scoped_release released;
  kernels.adapt(in, raw.data(), cover.data(), map);
}

using Indices = Weights<1, std::int32_t>;
using Beliefs = Contiguous<2>;
// Sparse rows (starts, others, weights), and the matrices of influence and echo.
using Edges = std::tuple<Indices, Indices, Weights<1>, Weights<2>, Weights<2>>;

template <class Array>
bool all_within(const Array& array, Index low, Index high) {
  return std::all_of(array.data(), array.data() + array.size(),
                     [=](Index value) { return low <= value && value <= high; });
}

inline void cheapest_edges(const Kernels& kernels, FloatsIn values, Indices components,
                           Weights<1> scales, Weights<2, std::int32_t> places, float spatial,
                           FloatsOut costs, Cube<std::int32_t> chosen) {
  const Floats in = planes(values);
  const Index reach = (in.rows - extent(costs, 1)) / 2, sensors = extent(components, 0);
  Index channels = sensors;
  for (Index sensor = 0; sensor < sensors; ++sensor) channels += components(sensor);
  require(channels == in.channels && all_within(components, 0, channels) &&
              extent(scales, 0) == sensors && extent(places, 1) == 2 && reach >= 0 &&
              all_within(places, -reach, reach),
          "the arrays' shapes do not match");
  require_shape(in, planes(costs), kEdges, 2 * reach);
  require_shape(in, planes(chosen), kEdges, 2 * reach);
  const EdgeSearch search{components.data(), scales.data(),     places.data(),
                          sensors,           extent(places, 0), spatial};
  nb::gil_scoped_release released;
  kernels.cheapest_edges(in, search, planes(costs), planes(chosen));
}

inline void propagate(const Kernels& kernels, std::vector<Edges> edges, Weights<1> steps,
                      Weights<2> priors, Indices rows, Index iterations, Beliefs beliefs,
                      Beliefs spare) {
  const Index pixels = extent(beliefs, 0), width = extent(beliefs, 1);
  require(!edges.empty() && iterations % 2 == 0 && width % kMinColumns == 0 &&
              spare.size() == beliefs.size() && extent(steps, 0) == pixels &&
              extent(rows, 0) == pixels && extent(priors, 1) == width &&
              all_within(rows, 0, extent(priors, 0) - 1),
          "the arrays' shapes do not match");
  std::vector<Influence> parts;
  for (const auto& [starts, others, weights, influence, echo] : edges) {
    const Index classes = extent(influence, 0);
    require(extent(starts, 0) == pixels + 1 && all_within(starts, 0, extent(others, 0)) &&
                weights.size() == others.size() && all_within(others, 0, pixels - 1) &&
                classes <= width && extent(influence, 1) == width &&
                echo.size() == influence.size(),
            "the arrays' shapes do not match");
    parts.push_back({starts.data(), others.data(), weights.data(), influence.data(), echo.data(),
                     steps.data(), pixels, classes, width});
  }
  nb::gil_scoped_release released;
  kernels.propagate(parts.data(), Index(parts.size()), priors.data(), rows.data(), iterations,
                    beliefs.data(), spare.data());
}

inline void decide(const Kernels& kernels, FloatsIn logits, FloatsIn familiar, double temperature,
                   Indices numbers, Cube<std::int32_t> best, FloatsOut confidence) {
  require(extent(numbers, 0) == extent(logits, 0) + 1, "the arrays' shapes do not match");
  require_shape(planes(logits), planes(familiar), 1, 0);
  require_shape(planes(logits), planes(best), 1, 0);
  require_shape(planes(logits), planes(confidence), 1, 0);
  nb::gil_scoped_release released;
  kernels.decide(planes(logits), planes(familiar), float(temperature), numbers.data(), planes(best),
                 planes(confidence));
}

inline void softmax(const Kernels& kernels, FloatsIn logits, FloatsIn familiar, double temperature,
                    FloatsOut out) {
  require_shape(planes(logits), planes(familiar), 1, 0);
  require_shape(planes(logits), planes(out), extent(logits, 0), 0);
  nb::gil_scoped_release released;
  kernels.softmax(planes(logits), planes(familiar), float(temperature), planes(out));
}

inline void construct(Kernels* kernels, const std::string& name) {
  const auto [items, count] = variants();
  const Variant* variant =
      std::find_if(items, items + count, [&](const Variant& item) { return item.name == name; });
  require(variant != items + count && variant->supported, "this CPU has no such kernel variant");
  new (kernels) Kernels(*variant->kernels);
}

inline nb::dict list_variants() {
  nb::dict supported;
  const auto [items, count] = variants();
  for (Index i = 0; i < count; ++i) supported[items[i].name] = items[i].supported;
  return supported;
}

inline void bind_kernels(nb::module_& module) {
  module.def("variants", list_variants);
  nb::class_<Kernels> type(module, "Kernels");
  type.def("__init__", construct);
  bind(type, "adapt", adapt, "raw", "cover", "table", "curves", "basis", "keys", "shifts");
  bind(type, "cheapest_edges", cheapest_edges, "values", "components", "scales", "places",
       "spatial", "costs", "chosen");
  bind(type, "propagate", propagate, "edges", "steps", "priors", "rows", "iterations", "beliefs",
       "spare");
  bind(type, "decide", decide, "logits", "familiarity", "temperature", "numbers", "best",
       "confidence");
  bind(type, "softmax", softmax, "logits", "familiarity", "temperature", "out");
}

}  // namespace rsd
