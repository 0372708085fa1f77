// A saved adaptation, laid out for its kernel as io/transforms/adaptation.py does it.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "bands/intake.hpp"
#include "camera/npz.hpp"
#include "failure.hpp"

namespace rsd {

class Adapter {
 public:
  Adapter(std::span<const std::uint8_t> file, const SceneBands& bands, const SampleMeaning& meaning,
          Index most_pixels)
      : bands_(bands.count),
        padded_(round_up(bands_, kMinColumns)),
        cover_(std::size_t(most_pixels), 1.f) {
    try {
      check_fit(file, bands);
      read_table(file, meaning), read_curves(file), read_nodes(file);
    } catch (const Failure&) {
      throw;
    } catch (const std::invalid_argument& error) {
      fail(RSDEPLOY_BAD_ARGUMENT,
           "The adaptation cannot be read: %s. Make one with `rsdeploy adapt --save`.",
           error.what());
    }
  }

  // In place: `data` is that of the spectra.
  void operator()(const Kernels& kernels, const Spectra& spectra, void* data) const {
    kernels.adapt(spectra, data, cover_.data(),
                  {table_.data(), curves_.data(), basis_.data(), keys_.data(), shifts_.data(),
                   Index(knots_), Index(components_), Index(nodes_)});
  }

 private:
  using File = std::span<const std::uint8_t>;
  static constexpr double kFormatVersion = 1, kDriftNanometres = 10;

  static std::vector<double> shaped(const NpzArray& array, std::size_t rows, std::size_t columns) {
    require(array.rows == rows && array.columns == columns, "its arrays do not fit together");
    return array.values();
  }

  void check_fit(File file, const SceneBands& bands) const {
    if (shaped({file, "format_version"}, 1, 1)[0] > kFormatVersion) {
      fail(RSDEPLOY_BAD_ARGUMENT, "The adaptation has a newer format. Upgrade rsdeploy.");
    }
    if (NpzArray(file, "mask").size()) {
      fail(RSDEPLOY_BAD_ARGUMENT,
           "The adaptation is for a shadow, and a stream has no mask of where that lies. Use "
           "`rsdeploy predict --mask`, or an adaptation of a whole flight.");
    }
    const std::size_t count = NpzArray(file, "used").size();
    const auto fitted = NpzArray(file, "wavelengths").values();
    const auto is_near = [](double a, double b) { return std::abs(a - b) <= kDriftNanometres; };
    if (count != bands_ || (!fitted.empty() && !bands.wavelengths.empty() &&
                            !std::ranges::equal(fitted, bands.wavelengths, is_near))) {
      fail(RSDEPLOY_BAD_ARGUMENT,
           "The lines have other bands than the %zu that the adaptation was fitted to. Run "
           "`rsdeploy adapt` on a scene from this camera.",
           count);
    }
  }

  void read_table(File file, const SampleMeaning& meaning) {
    const auto used = shaped({file, "used"}, bands_, 1), gain = shaped({file, "gain"}, bands_, 1);
    table_.resize(5 * padded_);
    for (std::size_t band = 0; band < bands_; ++band) {
      const double column[] = {used[band], meaning.nodata, meaning.scale[band],
                               meaning.offset[band], 1 / gain[band]};
      for (std::size_t row = 0; row < 5; ++row) table_[row * padded_ + band] = float(column[row]);
    }
  }

  void read_curves(File file) {
    const NpzArray curves(file, "curves");
    if (!curves.size()) return;
    require(curves.columns >= 4, "a curve has too few knots");
    const auto values = shaped(curves, bands_, curves.columns);
    curves_.assign(values.begin(), values.end()), knots_ = curves.columns - 2;
    for (std::size_t band = 0; band < bands_; ++band) {
      float* ends = &curves_[band * curves.columns];
      ends[1] = float(knots_ - 1) / std::max(ends[1] - ends[0], 1e-30f);
    }
  }

  void read_nodes(File file) {
    const NpzArray nodes(file, "nodes");
    if (!nodes.size()) return;
    components_ = nodes.columns, nodes_ = round_up(nodes.rows, kMinColumns);
    require(components_ <= kMaxComponents, "it has too many components");
    const auto places = nodes.values(), basis = shaped({file, "basis"}, components_, bands_);
    const auto shifts = shaped({file, "shifts"}, nodes.rows, bands_);
    basis_.resize(components_ * padded_), shifts_.resize(nodes_ * padded_);
    keys_.resize((components_ + 1) * nodes_);
    for (std::size_t k = 0; k < components_; ++k) {
      std::copy_n(&basis[k * bands_], bands_, &basis_[k * padded_]);
    }
    // A score is minus the squared distance, but for a term that all nodes share.
    for (std::size_t node = 0; node < nodes_; ++node) {
      const std::size_t source = node % nodes.rows;
      double square = 0;
      for (std::size_t k = 0; k < components_; ++k) {
        const double place = places[source * components_ + k];
        keys_[k * nodes_ + node] = float(2 * place), square += place * place;
      }
      keys_[components_ * nodes_ + node] = float(-square);
      std::copy_n(&shifts[source * bands_], bands_, &shifts_[node * padded_]);
    }
  }

  std::size_t bands_, padded_, knots_ = 0, components_ = 0, nodes_ = 0;
  std::vector<float> cover_, table_, curves_, basis_, keys_, shifts_;
};

}  // namespace rsd
