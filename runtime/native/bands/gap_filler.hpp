// Fills the few bands that a pixel lacks, as under a dead detector.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "bands/band_matching.hpp"
#include "kernels.hpp"

namespace rsd {

// What training saw in each used band. Without any values, nothing is filled.
struct TrainedValues {
  std::vector<double> mean, deviation;
  std::vector<double> places;  // Wavelengths, or else band numbers: they tell the neighbours.
};

class GapFiller {
 public:
  // `zeros` has what a stored 0 measures in each used band, or NaN for an absent band. A 0 that is
  // the band's `nodata` value may still be a dark measurement, and training tells which.
  GapFiller(TrainedValues trained, const std::vector<double>& zeros,
            const std::vector<double>& nodata)
      : fills(trained.mean.size()),
        trained_(std::move(trained)),
        order_(ascending(trained_.places)),
        most_(std::int32_t(order_.size() / kBandsForEachFilled)),
        doubtful_(order_.size(), NAN),
        is_active_(most_ > 0) {
    const std::size_t bands = std::min(order_.size(), zeros.size());
    double usual = 0;
    for (std::size_t band = 0; band < bands; ++band) {
      if (std::isnan(zeros[band])) continue;
      usual += std::abs(trained_.mean[band] - zeros[band]) / double(bands);
    }
    for (std::size_t band = 0; band < bands; ++band) {
      const double reach = std::max(kNearDeviations * trained_.deviation[band], kDarkShare * usual);
      if (nodata[band] == 0 && std::abs(trained_.mean[band] - zeros[band]) > reach) {
        doubtful_[band] = float(zeros[band]), is_active_ = true;
      }
    }
  }

  bool is_active() const { return is_active_; }

  // Works in place, on (used bands, pixels). Calls on_filled(pixel) for each that it completes.
  template <class OnFilled>
  void operator()(float* values, Index pixels, OnFilled on_filled) {
    const auto bands = Index(order_.size());
    for (Index first = 0; is_active_ && first < pixels; first += kPiece) {
      const Index count = std::min(kPiece, pixels - first);
      std::int32_t gaps[kPiece] = {}, zeros[kPiece] = {};
      for (Index band = 0; band < bands; ++band) {
        const float *row = values + band * pixels + first, zero = doubtful_[band];
        for (Index i = 0; i < count; ++i) gaps[i] += row[i] != row[i], zeros[i] += row[i] == zero;
      }
      for (Index i = 0; i < count; ++i) {
        const bool lacks_zeros = zeros[i] <= most_;
        const std::int32_t missing = gaps[i] + (lacks_zeros ? zeros[i] : 0);
        if (zeros[i] > std::max(Index(1), bands / 4)) {
          // A swath's edge, where some bands end before the others.
          for (Index band = 0; band < bands; ++band) values[band * pixels + first + i] = NAN;
        } else if (missing > 0 && missing <= most_) {
          fill(values + first + i, pixels, lacks_zeros), on_filled(first + i);
        }
      }
    }
  }

  std::vector<std::int64_t> fills;  // How often each used band was filled.

 private:
  static constexpr Index kPiece = 256;
  static constexpr double kNearDeviations = 4, kDarkShare = 0.1;

  // A missing band lies as many deviations from its training mean as the bands around it.
  void fill(float* pixel, Index stride, bool lacks_zeros) {
    const auto count = Index(order_.size());
    const auto value = [&](Index rank) -> float& { return pixel[Index(order_[rank]) * stride]; };
    const auto mean = [&](Index rank) { return trained_.mean[order_[rank]]; };
    const auto spread = [&](Index rank) {
      return std::max(trained_.deviation[order_[rank]], 1e-30);
    };
    const auto is_missing = [&](Index rank) {
      return std::isnan(value(rank)) || (lacks_zeros && value(rank) == doubtful_[order_[rank]]);
    };
    for (Index first = 0, end = 0; first < count; first = end + 1) {
      for (end = first; end < count && is_missing(end);) ++end;
      if (end == first) continue;
      const Index below = first ? first - 1 : end, above = end < count ? end : below;
      const double low = (value(below) - mean(below)) / spread(below);
      const double high = (value(above) - mean(above)) / spread(above);
      const auto steps = double(std::max(above - below, Index(1)));
      for (Index rank = first; rank < end; ++rank) {
        ++fills[order_[rank]];
        value(rank) =
            float(mean(rank) + spread(rank) * (low + (high - low) * double(rank - below) / steps));
      }
    }
  }

  TrainedValues trained_;
  std::vector<std::size_t> order_;  // The used bands, by wavelength.
  std::int32_t most_;               // How many bands of a pixel may be filled.
  std::vector<float> doubtful_;     // For each band, what an unlikely 0 measures; else NaN.
  bool is_active_;
};

}  // namespace rsd
