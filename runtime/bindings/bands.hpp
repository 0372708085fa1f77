// Python bindings of band matching, gap filling and projecting.
#pragma once

#include "arguments.hpp"
#include "bands/intake.hpp"

namespace rsd {

// A path may be long, and need not be UTF-8. So a refusal has blanks for Python to fill in.
inline auto find_bands(Wavelengths wavelengths, std::vector<bool> is_bad, std::size_t trained_count,
                       Wavelengths trained_wavelengths, std::vector<std::int32_t> used,
                       bool resample, bool may_fill) {
  const auto fit = [](const Wavelengths& values, std::size_t count) {
    return (values.empty() || values.size() == count) &&
           std::ranges::all_of(values, [](double value) { return std::isfinite(value); });
  };
  const auto exists = [&](std::int32_t band) { return std::size_t(band) < trained_count; };
  require(fit(wavelengths, is_bad.size()) && fit(trained_wavelengths, trained_count) &&
              !used.empty() && std::ranges::all_of(used, exists),
          "The wavelengths of {scene} or of {model} are not a number for each band. Correct them.");
  const BandMatch match =
      match_bands({is_bad.size(), wavelengths, is_bad}, {trained_count, trained_wavelengths, used},
                  {resample, may_fill, "{scene}", "{model}", "--resample"});
  std::vector<std::tuple<std::size_t, std::size_t, float>> terms;
  for (const auto [band, source, weight] : match.terms) terms.emplace_back(band, source, weight);
  return std::pair(match.bands, terms);
}

using Numbers = std::vector<double>;

// Works in place, on (used bands, pixels). Returns how often each band was filled.
inline auto fill_gaps(Contiguous<2> values, Numbers mean, Numbers deviation, Numbers places,
                      Numbers zeros, Numbers nodata) {
  const std::size_t bands = values.shape(0);
  require(mean.size() == bands && deviation.size() == bands && places.size() == bands &&
              nodata.size() == zeros.size(),
          "the arrays' shapes do not match");
  GapFiller filler({mean, deviation, places}, zeros, nodata);
  nb::gil_scoped_release released;
  filler(values.data(), extent(values, 1), [](Index) {});
  return filler.fills;
}

// An intake that keeps its model alive. For resampling, `mixing` is (used bands, `bands`).
class BoundIntake {
 public:
  BoundIntake(std::shared_ptr<const Model> model, std::size_t sensor, const Kernels& kernels,
              Index stored, std::vector<std::int32_t> bands, std::optional<Weights<2>> mixing,
              float nodata, Numbers scale, Numbers offset)
      : stored_bands(stored), model_(std::move(model)) {
    const SensorModel& trained = model_->sensors.at(sensor);
    const std::size_t count = bands.size(), used = mixing ? mixing->shape(0) : count;
    require(!trained.weights.empty() && used == trained.used.size() && scale.size() == count &&
                offset.size() == count && (!mixing || mixing->shape(1) == count) &&
                std::ranges::all_of(bands, [=](Index band) { return 0 <= band && band < stored; }),
            "the samples do not match the sensor");
    BandMatch match{bands, {}};
    for (std::size_t i = 0; mixing && i < mixing->size(); ++i) {
      if (const float weight = mixing->data()[i])
        match.terms.push_back({i / count, i % count, weight});
    }
    require(!mixing || !match.terms.empty(), "no band has a weight");
    intake.emplace(trained, kernels, stored, match, SampleMeaning{nodata, scale, offset});
  }

  void project(Raw raw, std::optional<Weights<1, bool>> hidden, Table<float> out) {
    const Spectra in = spectra_of(raw);
    require(in.bands == stored_bands && extent(out, 0) == intake->planes() &&
                extent(out, 1) == in.pixels && (in.pixels == 1 || out.stride(1) == 1) &&
                (!hidden || extent(*hidden, 0) == in.pixels),
            "the arrays' shapes do not match");
    nb::gil_scoped_release released;
    intake->project(in, hidden ? hidden->data() : nullptr, out.data(), out.stride(0));
  }

  const Index stored_bands;
  std::optional<Intake> intake;

 private:
  std::shared_ptr<const Model> model_;
};

inline void bind_bands(nb::module_& module) {
  module.def("find_bands", find_bands);
  bind(module, "fill_gaps", fill_gaps, "values", "mean", "deviation", "places", "zeros", "nodata");
  module.attr("BANDS_FOR_EACH_FILLED") = kBandsForEachFilled;
  nb::class_<BoundIntake>(module, "Intake")
      .def(
          nb::init<std::shared_ptr<const Model>, std::size_t, const Kernels&, Index,
                   std::vector<std::int32_t>, std::optional<Weights<2>>, float, Numbers, Numbers>())
      .def("project", &BoundIntake::project, exactly("raw"), nb::arg("hidden"), exactly("out"))
      .def_prop_ro("fills", [](const BoundIntake& bound) { return bound.intake->filler().fills; });
}

}  // namespace rsd
