// The weights that interpolate one sensor's bands from another's.
#pragma once

#include "bands/wavelengths.hpp"

namespace rsd {

// A band is the mean of the interpolated spectrum over its width. The spectrum is known only
// within stretches of measured bands: it does not continue beyond their ends, or across a gap.
class Resampler {
 public:
  // `measured` must ascend, and not be empty.
  Resampler(Wavelengths measured, const Wavelengths& wanted)
      : measured_(std::move(measured)),
        step_(spacing(measured_)),
        wanted_step_(std::max(step_, spacing(wanted))) {}

  // The weight of each measured band in the band at `centre`; empty if they do not reach there.
  std::vector<double> weights(double centre) const {
    const auto distance = [&](double wavelength) { return std::abs(wavelength - centre); };
    std::size_t first = std::ranges::min_element(measured_, {}, distance) - measured_.begin();
    std::size_t last = first;
    while (first > 0 && !is_gap_before(first)) --first;
    while (last + 1 < measured_.size() && !is_gap_before(last + 1)) ++last;
    const double low = measured_[first], high = measured_[last];
    const bool is_in_gap = measured_.front() < centre && centre < measured_.back();
    const double reach = is_in_gap ? kReachIntoGap * step_ : wanted_step_;
    if (distance(std::clamp(centre, low, high)) > std::min(reach, kBroadBandShare * centre)) {
      return {};
    }
    const double width = wanted_step_ - step_;  // Interpolation already averages over the rest.
    std::vector<double> sums(measured_.size());
    for (int i = 0; i < kPlaces; ++i) {
      const double place = std::clamp(centre + (i / (kPlaces - 1.) - 0.5) * width, low, high);
      const std::size_t below = std::ranges::upper_bound(measured_, place) - measured_.begin() - 1;
      if (place == measured_[below]) {
        sums[below] += 1;
      } else {
        const double share = (place - measured_[below]) / (measured_[below + 1] - measured_[below]);
        sums[below] += 1 - share, sums[below + 1] += share;
      }
    }
    for (double& sum : sums) sum /= kPlaces;
    return sums;
  }

 private:
  static constexpr int kPlaces = 15;
  static constexpr double kWaterVapourNanometres[] = {1400, 1880};
  static constexpr double kLeastGapNanometres = 40, kLeastGapSteps = 4;
  static constexpr double kReachIntoGap = 0.75;  // In steps.

  // Whether the step to this band skips where water vapour absorbs, or is far wider than most.
  bool is_gap_before(std::size_t band) const {
    const double low = measured_[band - 1], high = measured_[band];
    const auto is_skipped = [&](double wavelength) {
      return low < wavelength && wavelength < high;
    };
    return high - low > kLeastGapNanometres &&
           (high - low > kLeastGapSteps * step_ ||
            std::ranges::any_of(kWaterVapourNanometres, is_skipped));
  }

  Wavelengths measured_;
  double step_, wanted_step_;
};

}  // namespace rsd
