#include "bands/band_matching.hpp"

#include "bands/band_resampling.hpp"
#include "failure.hpp"

namespace rsd {
namespace {

constexpr std::int32_t kAbsent = BandMatch::kAbsent;
constexpr double kSmallShiftNanometres = 1;

// For each of the model's bands of one date, its place among the scene's; or `kAbsent`.
using Pairing = std::vector<std::int32_t>;

// The median step from each needed wavelength to the nearest that there is; 0 if over `most`.
double common_shift(const Wavelengths& has, const Wavelengths& needs, double most) {
  std::vector<double> shifts;
  for (const double needed : needs) {
    const auto distance = [&](double wavelength) { return std::abs(wavelength - needed); };
    shifts.push_back(std::ranges::min(has, {}, distance) - needed);
  }
  const double shift = median(shifts);
  return std::abs(shift) <= most ? shift : 0;
}

// Gives each needed band the nearest free one, if that is within tolerance(needed, found). The
// closest pairs go first, and equal wavelengths pair in their order. A common shift is allowed for,
// or else the bands of two overlapping detectors would take each other's pairs.
template <class Tolerance>
Pairing pair_nearest(const Wavelengths& has, const Wavelengths& needs, double most_shift,
                     Tolerance tolerance) {
  const double shift = common_shift(has, needs, most_shift);
  std::vector<bool> is_taken(has.size());
  const auto nearest_free = [&](double needed) {
    std::pair<double, std::size_t> best{INFINITY, 0};
    for (std::size_t band = 0; band < has.size(); ++band) {
      if (!is_taken[band]) best = std::min(best, {std::abs(has[band] - needed - shift), band});
    }
    return best;
  };
  std::vector<double> distances;
  for (const double wavelength : needs) distances.push_back(nearest_free(wavelength).first);
  Pairing pairing(needs.size(), kAbsent);
  for (const std::size_t needed : ascending(distances)) {
    const std::size_t found = nearest_free(needs[needed]).second;
    if (is_taken[found] || std::abs(has[found] - needs[needed]) > tolerance(needed, found))
      continue;
    is_taken[found] = true, pairing[needed] = std::int32_t(found);
  }
  return pairing;
}

// Pairs bands that are far closer to each other than to their neighbours. So broad bands, such as
// those of two Landsats, may differ by more than narrow ones.
Pairing pair_same_bands(const Wavelengths& has, const Wavelengths& needs) {
  const double usual_step = std::min(spacing(has), spacing(needs));
  const auto has_steps = neighbour_distances(has), needs_steps = neighbour_distances(needs);
  const double most_shift = std::min(kSmallShiftNanometres, usual_step / 4);
  return pair_nearest(has, needs, most_shift, [&](std::size_t needed, std::size_t found) {
    const double step = std::min(has_steps[found], needs_steps[needed]);
    const double tolerance = std::isinf(step) ? kDriftNanometres : std::max(usual_step, step) / 4;
    return std::min(tolerance, kBroadBandShare * needs[needed]);
  });
}

// Pairs the bands of one sensor that was calibrated again, and maybe delivered with a few more or
// fewer bands, as EnMAP is. All are absent if this is another sensor.
Pairing pair_drifted_bands(const Wavelengths& has, const Wavelengths& needs) {
  const double drift = std::clamp(spacing(needs) / 2, kDriftNanometres, 2 * kDriftNanometres);
  const Pairing none(needs.size(), kAbsent);
  if (has.size() != needs.size()) {
    const auto [fewer, more] = std::minmax({has.size(), needs.size()});
    if (more - fewer > more / kBandsForEachFilled) return none;
    return pair_nearest(has, needs, drift, [&](std::size_t, std::size_t) { return drift; });
  }
  const auto has_order = ascending(has), needs_order = ascending(needs);
  Pairing pairing(needs.size());
  for (std::size_t rank = 0; rank < has.size(); ++rank) {
    if (std::abs(has[has_order[rank]] - needs[needs_order[rank]]) > drift) return none;
    pairing[needs_order[rank]] = std::int32_t(has_order[rank]);
  }
  return pairing;
}

// For each used band of the model, the scene's bands that make it and their weights. An absent
// band has none.
using Recipe = std::vector<std::pair<std::int32_t, float>>;
using Recipes = std::vector<Recipe>;

std::size_t count_absent(const Recipes& recipes) {
  return std::size_t(std::ranges::count(recipes, Recipe()));
}

// Matches one date of the model with one date of the scene.
class DateMatcher {
 public:
  // Both lists count all bands of their side. `used` has places in `trained_bands`.
  DateMatcher(const SceneBands& scene, const std::vector<std::size_t>& scene_bands,
              const TrainedBands& trained, const std::vector<std::size_t>& trained_bands,
              const std::vector<std::size_t>& used)
      : scene_(scene), scene_bands_(scene_bands), used_(used) {
    for (const std::size_t band : scene_bands) has_.push_back(scene.wavelengths[band]);
    for (const std::size_t band : trained_bands) needs_.push_back(trained.wavelengths[band]);
    for (const std::size_t place : used) wanted_.push_back(needs_[place]);
    for (const std::size_t place : ascending(has_)) {
      if (scene.is_bad[scene_bands[place]]) continue;
      good_bands_.push_back(std::int32_t(scene_bands[place])), good_.push_back(has_[place]);
    }
  }

  Recipes match(const MatchOptions& options) const {
    if (good_.empty()) {
      fail(RSDEPLOY_BAD_ARGUMENT, "All bands of %s are marked as bad. Correct the list.",
           options.scene);
    }
    const std::size_t most_absent = options.may_fill ? used_.size() / kBandsForEachFilled : 0;
    const Recipes same = picked(pair_same_bands(has_, needs_));
    if (!count_absent(same)) return same;
    const Recipes drifted = picked(pair_drifted_bands(has_, needs_));
    const Recipes& best = count_absent(drifted) < count_absent(same) ? drifted : same;
    if (count_absent(best) <= (options.resample ? 0 : most_absent)) return best;
    const Recipes resampled = interpolated();
    if (count_absent(resampled) > most_absent) refuse_uncovered(resampled, options);
    if (options.resample) return resampled;
    fail(RSDEPLOY_BAD_ARGUMENT,
         "%s has other bands than %s needs: no good band lies at %g nm. To interpolate from other "
         "wavelengths, use %s; or train on this sensor.",
         options.scene, options.model, furthest_absent(same), options.resample_option);
  }

 private:
  Recipes picked(const Pairing& pairing) const {
    Recipes recipes(used_.size());
    for (std::size_t i = 0; i < used_.size(); ++i) {
      if (pairing[used_[i]] == kAbsent) continue;
      const std::size_t band = scene_bands_[std::size_t(pairing[used_[i]])];
      if (!scene_.is_bad[band]) recipes[i].emplace_back(std::int32_t(band), 1.f);
    }
    return recipes;
  }

  Recipes interpolated() const {
    const Resampler resampler(good_, wanted_);
    Recipes recipes(used_.size());
    for (std::size_t i = 0; i < used_.size(); ++i) {
      const auto weights = resampler.weights(wanted_[i]);
      for (std::size_t good = 0; good < weights.size(); ++good) {
        if (float(weights[good]) > 0) recipes[i].emplace_back(good_bands_[good], weights[good]);
      }
      std::ranges::sort(recipes[i]);
    }
    return recipes;
  }

  // The wavelength of the absent band that is furthest from any good one.
  double furthest_absent(const Recipes& recipes) const {
    std::pair<double, double> furthest{-1, 0};
    for (std::size_t i = 0; i < recipes.size(); ++i) {
      if (!recipes[i].empty()) continue;
      double distance = INFINITY;
      for (const double good : good_) distance = std::min(distance, std::abs(good - wanted_[i]));
      furthest = std::max(furthest, {distance, wanted_[i]});
    }
    return furthest.second;
  }

  [[noreturn]] void refuse_uncovered(const Recipes& recipes, const MatchOptions& options) const {
    const double wavelength = furthest_absent(recipes);
    const auto above = std::ranges::upper_bound(good_, wavelength);
    if (above == good_.begin() || above == good_.end()) {
      fail(RSDEPLOY_BAD_ARGUMENT,
           "%s has other bands than %s needs: they cover %g to %g nm, and none lies at %g nm. "
           "Train with --bands on the range that both have.",
           options.scene, options.model, good_.front(), good_.back(), wavelength);
    }
    fail(RSDEPLOY_BAD_ARGUMENT,
         "%s has other bands than %s needs: %g nm lies in their gap from %g to %g nm, which is "
         "too wide to interpolate. Train with --bands on the ranges that both have.",
         options.scene, options.model, wavelength, above[-1], *above);
  }

  const SceneBands& scene_;
  const std::vector<std::size_t>& scene_bands_;
  const std::vector<std::size_t>& used_;
  Wavelengths has_, needs_, wanted_;  // Of the scene's bands, the model's, and its used ones.
  Wavelengths good_;                  // Of the scene's good bands, ascending.
  std::vector<std::int32_t> good_bands_;
};

// Dates keep their position. A scene of one date also serves a model that uses one of several.
Recipes match_by_wavelength(const SceneBands& scene, const TrainedBands& trained,
                            const MatchOptions& options) {
  const auto scene_dates = bands_by_date(scene.wavelengths);
  const auto trained_dates = bands_by_date(trained.wavelengths);
  std::vector<std::int32_t> place_in_model(trained.count, kAbsent);
  for (std::size_t i = 0; i < trained.used.size(); ++i) {
    place_in_model[std::size_t(trained.used[i])] = std::int32_t(i);
  }
  std::map<std::size_t, std::vector<std::size_t>> used_of_date;
  for (std::size_t date = 0; date < trained_dates.size(); ++date) {
    for (std::size_t place = 0; place < trained_dates[date].size(); ++place) {
      if (place_in_model[trained_dates[date][place]] != kAbsent)
        used_of_date[date].push_back(place);
    }
  }
  const bool is_lone_date = scene_dates.size() == 1 && used_of_date.size() == 1;
  const bool lacks_dates = !is_lone_date && used_of_date.rbegin()->first >= scene_dates.size();
  const bool has_spare_dates =
      used_of_date.size() == trained_dates.size() && scene_dates.size() > trained_dates.size();
  if (lacks_dates || has_spare_dates) {
    fail(RSDEPLOY_BAD_ARGUMENT,
         "The wavelengths of %s are those of %zu %s, but %s was trained on %zu. %s", options.scene,
         scene_dates.size(), scene_dates.size() == 1 ? "date" : "dates or scenes", options.model,
         trained_dates.size(),
         trained_dates.size() == 1 ? "Map each by itself." : "Stack as many, in the same order.");
  }
  Recipes recipes(trained.used.size());
  for (const auto& [date, used] : used_of_date) {
    const auto& bands = trained_dates[date];
    const DateMatcher matcher(scene, scene_dates[is_lone_date ? 0 : date], trained, bands, used);
    const Recipes found = matcher.match(options);
    for (std::size_t i = 0; i < used.size(); ++i) {
      recipes[std::size_t(place_in_model[bands[used[i]]])] = found[i];
    }
  }
  return recipes;
}

BandMatch match_in_order(const SceneBands& scene, const TrainedBands& trained,
                         const MatchOptions& options) {
  if (scene.count != trained.count) {
    fail(RSDEPLOY_BAD_ARGUMENT,
         "%s has %zu bands, but %s needs %zu, and %s has no wavelengths to match them by. Give the "
         "bands that it was trained on, of one scene.",
         options.scene, scene.count, options.model, trained.count,
         scene.wavelengths.empty() ? "it" : "the training scene");
  }
  for (const std::int32_t band : trained.used) {
    if (!scene.is_bad[std::size_t(band)]) continue;
    fail(RSDEPLOY_BAD_ARGUMENT,
         "Band %d of %s is marked as bad, but %s needs it. Train on a scene that marks it too, or "
         "correct the list.",
         band + 1, options.scene, options.model);
  }
  return {trained.used, {}};
}

}  // namespace

BandMatch match_bands(const SceneBands& scene, const TrainedBands& trained,
                      const MatchOptions& options) {
  if (scene.wavelengths.empty() || trained.wavelengths.empty()) {
    return match_in_order(scene, trained, options);
  }
  Recipes recipes = match_by_wavelength(scene, trained, options);
  BandMatch match;
  for (Recipe& recipe : recipes) {
    if (recipe.empty()) recipe.emplace_back(kAbsent, 1.f);
    for (const auto& [band, weight] : recipe) match.bands.push_back(band);
  }
  if (match.bands.size() == recipes.size()) return match;
  std::ranges::sort(match.bands);
  match.bands.erase(std::unique(match.bands.begin(), match.bands.end()), match.bands.end());
  for (std::size_t i = 0; i < recipes.size(); ++i) {
    for (const auto& [band, weight] : recipes[i]) {
      const auto source = std::ranges::lower_bound(match.bands, band) - match.bands.begin();
      match.terms.push_back({i, std::size_t(source), weight});
    }
  }
  return match;
}

}  // namespace rsd
