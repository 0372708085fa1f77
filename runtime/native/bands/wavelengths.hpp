// What a list of wavelengths says of a sensor: the spacing of its bands, and the dates of a stack.
#pragma once

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>
#include <vector>

namespace rsd {

using Wavelengths = std::vector<double>;  // In nanometres.

// Calibration moves a band by about so much from one flight to the next.
constexpr double kDriftNanometres = 5;
// No band stands in for one that is further away than this share of its wavelength. The near
// infrared bands of Landsat 5 and 8 are 4% apart, and Landsat's blue and green bands 13%.
constexpr double kBroadBandShare = 0.05;

// The places of the values, from the least to the greatest. Equal values keep their order.
inline std::vector<std::size_t> ascending(const std::vector<double>& values) {
  std::vector<std::size_t> order(values.size());
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](std::size_t a, std::size_t b) {
    return values[a] < values[b] || (values[a] == values[b] && a < b);
  });
  return order;
}

inline double median(const std::vector<double>& values) {
  const auto order = ascending(values);
  return (values[order[(values.size() - 1) / 2]] + values[order[values.size() / 2]]) / 2;
}

// The median step between neighbouring wavelengths.
inline double spacing(const Wavelengths& wavelengths) {
  const auto order = ascending(wavelengths);
  std::vector<double> steps;
  for (std::size_t i = 1; i < order.size(); ++i) {
    const double step = wavelengths[order[i]] - wavelengths[order[i - 1]];
    if (step > 0) steps.push_back(step);
  }
  return steps.empty() ? kDriftNanometres : median(steps);
}

// For each band, the distance to the nearest other band; infinite for a lone one.
inline std::vector<double> neighbour_distances(const Wavelengths& wavelengths) {
  const auto order = ascending(wavelengths);
  std::vector<double> distances(order.size(), INFINITY);
  for (std::size_t i = 1; i < order.size(); ++i) {
    const double step = wavelengths[order[i]] - wavelengths[order[i - 1]];
    distances[order[i]] = step;
    distances[order[i - 1]] = std::min(distances[order[i - 1]], step);
  }
  return distances;
}

// Whether the first few wavelengths from `start` on come again at `band`. They need not be equal,
// as two dates may be from sister satellites.
inline bool starts_again(const Wavelengths& wavelengths, std::size_t start, std::size_t band) {
  const std::size_t compared = std::min({std::size_t(3), band - start, wavelengths.size() - band});
  if (compared < 2) return false;
  const double first_step = std::abs(wavelengths[start + 1] - wavelengths[start]);
  const double tolerance = std::min(first_step / 4, 2 * kDriftNanometres);
  for (std::size_t i = 0; i < compared; ++i) {
    if (!(std::abs(wavelengths[band + i] - wavelengths[start + i]) < tolerance)) return false;
  }
  return true;
}

// The bands of each date of a stack. One date follows the other, or each band has all its dates
// side by side. A few repeated wavelengths, as where two detectors overlap, are no second date.
inline std::vector<std::vector<std::size_t>> bands_by_date(const Wavelengths& wavelengths) {
  std::vector<std::vector<std::size_t>> in_turn(1), by_repeats;
  std::map<double, std::size_t> times_seen;
  for (std::size_t band = 0; band < wavelengths.size(); ++band) {
    if (band && starts_again(wavelengths, in_turn.back().front(), band)) in_turn.emplace_back();
    in_turn.back().push_back(band);
    const std::size_t date = times_seen[wavelengths[band]]++;
    if (date == by_repeats.size()) by_repeats.emplace_back();
    by_repeats[date].push_back(band);
  }
  const bool most_repeat = by_repeats.size() > 1 && 2 * by_repeats[1].size() > times_seen.size();
  return in_turn.size() == 1 && most_repeat ? by_repeats : in_turn;
}

}  // namespace rsd
