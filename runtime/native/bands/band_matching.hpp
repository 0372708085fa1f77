// Finds a model's bands among those of a file, an array or a camera.
#pragma once

#include <cstdint>
#include <vector>

#include "bands/wavelengths.hpp"

namespace rsd {

// One band in so many may be filled. With fewer bands, neighbours say too little of each other.
constexpr std::size_t kBandsForEachFilled = 20;

// The bands that a scene has; a camera's, after binning.
struct SceneBands {
  std::size_t count;
  Wavelengths wavelengths;  // Empty if they are not known.
  std::vector<bool> is_bad;
};

// The bands of the scene that a model was trained on.
struct TrainedBands {
  std::size_t count;
  Wavelengths wavelengths;  // Empty if they are not known.
  std::vector<std::int32_t> used;
};

struct MatchOptions {
  bool resample;  // Whether to interpolate bands that are not found.
  bool may_fill;  // Whether the caller fills a few absent bands from their neighbours.
  // What a refusal calls the scene, the model, and the option that allows resampling.
  const char *scene, *model, *resample_option;
};

struct BandMatch {
  static constexpr std::int32_t kAbsent = -1;  // In `bands`: one that has no data in any pixel.

  // One part of an interpolated band: `weight` times the one at `source` in `bands`.
  struct Term {
    std::size_t band, source;
    float weight;
  };

  std::vector<std::int32_t> bands;  // The scene's that count. Without terms, they are the model's.
  std::vector<Term> terms;
};

// Matches the used bands by wavelength, or in order where either side has none. Throws a `Failure`
// if the scene lacks them. docs/inputs.md has the rules.
BandMatch match_bands(const SceneBands& scene, const TrainedBands& trained,
                      const MatchOptions& options);

}  // namespace rsd
