// From a sensor's stored samples to the model's bands, and on to their components.
//
// Files, arrays and cameras all reach the engine through here, so they give the same map.
#pragma once

#include <optional>

#include "bands/band_matching.hpp"
#include "bands/gap_filler.hpp"
#include "bands/projector.hpp"
#include "engine/model.hpp"

namespace rsd {

// What stored samples mean: each band's are measurements after `scale` and `offset`.
struct SampleMeaning {
  float nodata;  // NaN where there is none. A 0 means no data only where no band has a value.
  std::vector<double> scale, offset;
};

// Returns whether a few missing bands of this sensor may be filled from their neighbours.
bool can_fill(const SensorModel& sensor);

// It serves one thread at a time, and only its constructor allocates. The sensor must outlive it.
class Intake {
 public:
  // Samples will have `stored_bands`. `meaning` describes those of `match`, in that order.
  Intake(const SensorModel& sensor, const Kernels& kernels, Index stored_bands, BandMatch match,
         SampleMeaning meaning);

  // Writes the used bands, `stride` apart, with NaN for no data.
  void measure(Spectra in, float* out, Index stride);
  // Writes the components and then the mask. `hidden` may be null, or marks pixels without data.
  void project(Spectra in, const bool* hidden, float* out, Index stride);
  // Calls every kernel that such samples may need, so that `scratch` grows no more.
  void warm_up(Spectra in);

  Index planes() const { return sensor_.components() + 1; }
  const GapFiller& filler() const { return filler_; }

  // If it is not null, each pixel of the next samples that is filled adds 1 to its place here.
  std::int64_t* filled_pixels = nullptr;

 private:
  static constexpr Index kPiece = 96;

  Projector projector(Index stored_bands, const std::vector<std::int32_t>& bands,
                      const std::vector<double>& offset, const std::vector<float>& weights,
                      const std::vector<float>& weight_scale) const;
  void fold_meaning_into_projection(Index stored_bands);
  bool may_complete_any(const Spectra& in, Span pixels, const float* valid) const;
  void measure_piece(const Spectra& in, Span pixels, const bool* hidden);
  template <class T>
  void scale_samples(const T* raw, const Spectra& in, Span pixels, float* out) const;
  void project_values(Index count);

  const SensorModel& sensor_;
  const Kernels kernels_;
  const Index used_;
  const BandMatch match_;
  const SampleMeaning meaning_;
  GapFiller filler_;
  std::vector<float> values_, unmixed_, components_;  // For one piece of the pixels.
  std::optional<Projector> on_values_, on_stored_;
  std::vector<float> mixing_bias_;  // What each component of `on_stored_` still lacks.
};

}  // namespace rsd
