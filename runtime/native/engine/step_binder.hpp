// What an operation's `bind_NAME` has at hand to check its step, so that no kernel can overrun.
#pragma once

#include <algorithm>
#include <bit>
#include <initializer_list>
#include <string_view>

#include "engine/plan.hpp"

namespace rsd {

using enum Element;

inline Floats floats(const View& view) { return view.as<const float>(); }
inline Bytes bytes(const View& view) { return view.as<const std::uint8_t>(); }

inline Channels channels_of(const View& view, const Tensor& tensor) {
  const bool is_signs = tensor.element == kSigns;
  return {is_signs ? Floats{} : floats(view), is_signs ? bytes(view) : Bytes{}, tensor.channels};
}

// The two outputs of a kernel that writes floats or signs. Only one has data.
struct FloatsOrSigns {
  FloatsOrSigns(const View& view, Element element) {
    if (element == kSigns) signs = view.as<std::uint8_t>();
    if (element != kSigns) floats = view.as<float>();
  }
  MutableFloats floats{};
  MutableBytes signs{};
};

class StepBinder {
 public:
  StepBinder(Step& step, const Operation& operation, const std::vector<Tensor>& tensors,
             Tensor& output)
      : out(output), count(Index(step.inputs.size())), step_(step), operation_(operation) {
    for (const Operand& operand : step.inputs) {
      inputs.push_back(tensors[std::size_t(operand.tensor)]);
      inputs.back().channels = operand.channels;
    }
  }

  static void check(bool holds) { require(holds, "a step does not match its tensors or weights"); }

  // A negative index counts from the last input.
  const Tensor& in(Index index) const {
    return inputs[std::size_t(index < 0 ? count + index : index)];
  }
  // The step's reach, in the output's pixels or nodes.
  Index radius() const { return step_.reach / out.spacing(); }
  void set_pace(Pace pace) { step_.pace = pace; }

  // Requires exactly these inputs, and one of these outputs.
  void takes(std::initializer_list<Element> elements,
             std::initializer_list<Element> outputs) const {
    check(std::ranges::equal(inputs, elements, {}, &Tensor::element));
    gives(outputs);
  }

  void gives(std::initializer_list<Element> outputs) const {
    check(std::ranges::count(outputs, out.element) > 0);
  }

  // Requires floats in the first so many inputs, and counts their channels.
  Index float_channels(Index first_inputs) const {
    Index channels = 0;
    for (Index i = 0; i < first_inputs; ++i) {
      check(in(i).element == kFloats);
      channels += in(i).channels;
    }
    return channels;
  }

  // For a step on superpixels, whose first inputs are of pixels. Returns the side of a block
  // in those pixels.
  Index on_superpixels(Index pixel_inputs, Index blocks_reached, bool gives_grid) {
    for (Index i = 0; i < pixel_inputs; ++i) check(in(i).stride == 1);
    check(step_.lattice > out.scale && step_.reach == blocks_reached * step_.lattice);
    check(out.stride == (gives_grid ? step_.lattice : 1));
    check(out.element != kSuperpixels || out.channels == 1);
    step_.is_on_superpixels = true;
    if (!gives_grid) step_.pace = Pace::kBlock;
    return step_.lattice / out.scale;
  }

  // For a step between the scene's pixels and coarse ones. Its reach counts the latter.
  void changes_scale(Index from, Index to, Index reach) {
    check(out.scale == from && out.stride == 1 && out.channels == in(0).channels);
    check(step_.lattice == kCoarse && step_.reach == reach * kCoarse);
    out.scale = to, step_.changes_scale = true, step_.pace = Pace::kBlock;
  }

  // Settings and arrays have the names that kernels.inc gives them. A plan may omit the last ones.
  bool has_setting(std::string_view name) const {
    return place_in(operation_.settings, name) < step_.settings.size();
  }
  bool has_array(std::string_view name) const {
    return place_in(operation_.arrays, name) < step_.arrays.size();
  }

  Index setting(std::string_view name, Index least, Index most) const {
    check(least <= word(name) && word(name) <= most);
    return word(name);
  }

  float float_setting(std::string_view name) const { return std::bit_cast<float>(word(name)); }

  template <class T = float>
  const T* array(std::string_view name, std::initializer_list<Index> shape) const {
    check(has_array(name));
    const auto& stored = step_.arrays[place_in(operation_.arrays, name)];
    double size = sizeof(T);
    for (Index extent : shape) size *= double(extent);
    check(double(stored.size()) == size);
    return reinterpret_cast<const T*>(stored.data());
  }

  std::vector<Tensor> inputs;
  Tensor& out;
  const Index count;  // The number of inputs.

 private:
  std::int32_t word(std::string_view name) const {
    check(has_setting(name));
    return step_.settings[place_in(operation_.settings, name)];
  }

  static std::size_t place_in(std::string_view names, std::string_view name) {
    for (std::size_t place = 0; !names.empty(); ++place) {
      const std::string_view first = names.substr(0, names.find(' '));
      if (first == name) return place;
      names.remove_prefix(std::min(first.size() + 1, names.size()));
    }
    throw std::logic_error("kernels.inc does not list a setting or an array");
  }

  Step& step_;
  const Operation& operation_;
};

}  // namespace rsd
