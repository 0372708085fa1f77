#include "engine/plan.hpp"

#include <algorithm>
#include <bit>
#include <numeric>

#include "engine/words.hpp"

namespace rsd {
namespace {

constexpr Index kMostSteps = 2048, kMostChannels = 65536, kLargestMargin = 1024;
constexpr Index kLargestLattice = 480;

}  // namespace

Plan::Plan(const std::uint8_t* bytes, std::size_t size) {
  Words words(bytes, size);
  sensors = words.within(1, kMostInputs), stages = words.within(1, kMostSteps);
  for (Index sensor = 0; sensor < sensors; ++sensor) {
    tensors.push_back({Element::kFloats, words.within(1, kMostChannels) + 1, 1});
  }
  read_steps(words);
  scores = words.operand(tensors), familiarity = words.operand(tensors);
  for (const Operand& output : {scores, familiarity}) {
    const Tensor& tensor = tensors[std::size_t(output.tensor)];
    require(tensor.element == Element::kFloats && tensor.spacing() == 1,
            "an output is not of pixels");
  }
  temperature = std::bit_cast<float>(words.any());
  require(temperature > 1e-6f && temperature < 1e6f, "the temperature is out of range");
  numbers.resize(std::size_t(scores.channels + 1));
  for (std::int32_t& number : numbers) number = std::int32_t(words.within(0, 65535));
  if (!words.is_done()) read_sensor_sets(words);  // Formats before 6 have none.
  require(words.is_done(), "the plan runs on after its end");
  find_margins();
}

Plan::Plan(std::vector<Tensor> inputs, const std::uint8_t* bytes, std::size_t size)
    : sensors(Index(inputs.size())), tensors(std::move(inputs)) {
  Words words(bytes, size);
  read_steps(words);
  find_margins();
}

void Plan::read_steps(Words& words) {
  steps.resize(std::size_t(words.within(1, kMostSteps)));
  for (Step& step : steps) {
    step.operation = words.any();
    Tensor output{Element(words.within(0, Index(Element::kInt8))), words.within(1, kMostChannels),
                  words.within(1, kLargestLattice)};
    step.stage = words.within(0, stages - 1), step.is_storable = words.within(0, 1);
    step.reach = words.within(0, kLargestMargin), step.lattice = words.within(1, kLargestLattice);
    step.inputs.resize(std::size_t(words.within(1, kMostInputs)));
    for (Operand& input : step.inputs) input = words.operand(tensors);
    step.settings.resize(std::size_t(words.within(0, 8)));
    for (std::int32_t& setting : step.settings) setting = words.any();
    step.arrays.resize(std::size_t(words.within(0, 8)));
    for (auto& array : step.arrays) array = words.array();
    bind_step(step, tensors, output);
    tensors.push_back(output);
    lattice = std::lcm(lattice, step.lattice);
    require(lattice <= kLargestLattice, "the superpixels' steps have no small common multiple");
    least_columns = std::max(least_columns, kMinColumns * output.spacing());
  }
  least_columns = round_up(least_columns, lattice);
}

void Plan::read_sensor_sets(Words& words) {
  sensor_sets_.resize(std::size_t(words.within(0, kMostSensorSets)));
  for (std::uint64_t& set : sensor_sets_) {
    for (Index sensor = 0; sensor < sensors; ++sensor) {
      set |= std::uint64_t(words.within(0, 1)) << sensor;
    }
  }
}

bool Plan::suffices(std::uint64_t present) const {
  return std::popcount(present) == sensors ||
         std::ranges::any_of(sensor_sets_, [=](std::uint64_t set) { return !(set & ~present); });
}

void Plan::find_margins() {
  for (Index tensor = Index(tensors.size()) - 1; tensor >= sensors; --tensor) {
    const Step& step = maker_of(tensor);
    Index& extra = tensors[std::size_t(tensor)].margin;
    extra = round_up(extra, step.lattice);
    require(extra + step.reach <= kLargestMargin, "the model reaches too far");
    for (const Operand& input : step.inputs) {
      Index& needed = tensors[std::size_t(input.tensor)].margin;
      needed = std::max(needed, extra + step.reach);
      margin = std::max(margin, needed);
    }
  }
  for (Index sensor = 0; sensor < sensors; ++sensor) tensors[std::size_t(sensor)].margin = margin;
}

Span Plan::input_span(Index tensor, const Operand& input, Span output) const {
  const Tensor &out = tensors[std::size_t(tensor)], &in = tensors[std::size_t(input.tensor)];
  const Index reach = maker_of(tensor).reach, unused = in.margin - out.margin - reach;
  const Index first = output.first * out.spacing() + unused;
  const Index end = (output.end - (out.stride > 1)) * out.spacing() + unused + 2 * reach;
  return {first / in.spacing(), end / in.spacing() + (in.stride > 1)};
}

}  // namespace rsd
