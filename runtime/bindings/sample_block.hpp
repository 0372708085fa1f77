// A decoded block that is kept as its samples, and projected straight into the engine's rows.
#pragma once

#include <cstring>
#include <utility>

#include "bands.hpp"

namespace rsd {

class SampleBlock {
 public:
  // `raw` is (bands, pixels), with rows of so many `columns`. `hidden` marks pixels without data.
  SampleBlock(std::shared_ptr<BoundIntake> intake, Raw raw, std::optional<Weights<1, bool>> hidden,
              std::pair<Index, Index> corner, Index columns)
      : bound_(std::move(intake)),
        raw_(raw),
        hidden_(hidden),
        samples_(spectra_of(raw)),
        top_(corner.first),
        left_(corner.second),
        columns_(columns) {
    require(samples_.bands == bound_->stored_bands && columns > 0 &&
                samples_.pixels % columns == 0 &&
                (!hidden || extent(*hidden, 0) == samples_.pixels),
            "the arrays' shapes do not match");
  }

  // Writes its part of a scene's row into an input row, whose first column is the scene's `start`.
  // Bands that lie apart are first brought together in `spare`.
  void project(Index row, MutableFloats target, Index start,
               std::vector<std::uint8_t>& spare) const {
    const Index first = std::max(left_, start);
    const Index count = std::min(left_ + columns_, start + target.columns) - first;
    const Index pixel = (row - top_) * columns_ + first - left_;
    if (count <= 0 || row < top_ || pixel >= samples_.pixels) return;
    require(bound_->intake->planes() == target.channels, "a block does not fit the tile");
    const auto* data = static_cast<const std::uint8_t*>(samples_.data);
    const auto size = Index(raw_.itemsize());
    Spectra part = samples_;
    part.pixels = count;
    if (part.interleaved) {
      part.data = data + pixel * part.bands * size;
    } else {
      spare.resize(std::max(spare.size(), std::size_t(part.bands * count * size)));
      for (Index band = 0; band < part.bands; ++band) {
        std::memcpy(spare.data() + band * count * size,
                    data + (band * samples_.pixels + pixel) * size, std::size_t(count * size));
      }
      part.data = spare.data();
    }
    bound_->intake->project(part, hidden_ ? hidden_->data() + pixel : nullptr,
                            target.data + (first - start), target.channel_stride);
  }

 private:
  std::shared_ptr<BoundIntake> bound_;
  Raw raw_;
  std::optional<Weights<1, bool>> hidden_;
  Spectra samples_;
  Index top_, left_, columns_;
};

inline void bind_sample_block(nb::module_& module) {
  nb::class_<SampleBlock>(module, "SampleBlock")
      .def(nb::init<std::shared_ptr<BoundIntake>, Raw, std::optional<Weights<1, bool>>,
                    std::pair<Index, Index>, Index>(),
           nb::arg("intake"), exactly("raw"), nb::arg("hidden"), nb::arg("corner"),
           nb::arg("columns"));
}

}  // namespace rsd
