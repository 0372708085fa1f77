#include "bands/intake.hpp"

#include <cstring>
#include <numeric>

namespace rsd {
namespace {

// Calls visit(samples), with a pointer of their type.
template <class Visit>
auto with_type(const Spectra& in, Visit visit) {
  if (in.type == Sample::kUint8) return visit(static_cast<const std::uint8_t*>(in.data));
  if (in.type == Sample::kInt16) return visit(static_cast<const std::int16_t*>(in.data));
  if (in.type == Sample::kUint16) return visit(static_cast<const std::uint16_t*>(in.data));
  return visit(static_cast<const float*>(in.data));
}

TrainedValues trained_values(const SensorModel& sensor) {
  if (!can_fill(sensor)) return {};
  TrainedValues trained{sensor.mean, sensor.deviation, {}};
  for (const std::int32_t band : sensor.used) {
    trained.places.push_back(sensor.wavelengths.empty() ? band : sensor.wavelengths[band]);
  }
  return trained;
}

}  // namespace

bool can_fill(const SensorModel& sensor) {
  return !std::strcmp(sensor.kind, "spectra") && !sensor.mean.empty() && sensor.used.size() > 1;
}

Intake::Intake(const SensorModel& sensor, const Kernels& kernels, Index stored_bands,
               BandMatch match, SampleMeaning meaning)
    : sensor_(sensor),
      kernels_(kernels),
      used_(Index(sensor.used.size())),
      match_(std::move(match)),
      meaning_(std::move(meaning)),
      filler_(trained_values(sensor),
              match_.terms.empty() ? meaning_.offset : std::vector<double>(),
              std::vector<double>(sensor.used.size(), meaning_.nodata)),
      values_(std::size_t(used_ * kPiece)),
      unmixed_(match_.terms.empty() ? 0 : match_.bands.size() * kPiece),
      components_(std::size_t(planes() * kPiece)) {
  if (sensor.weights.empty()) return;
  std::vector<std::int32_t> every(sensor.used.size());
  std::iota(every.begin(), every.end(), 0);
  on_values_ = projector(used_, every, {sensor.offset.begin(), sensor.offset.end()}, sensor.weights,
                         sensor.weight_scale);
  const bool is_linear = sensor.log_floor.empty() && !std::ranges::count(meaning_.scale, 0.);
  if (is_linear) fold_meaning_into_projection(stored_bands);
}

Projector Intake::projector(Index stored_bands, const std::vector<std::int32_t>& bands,
                            const std::vector<double>& offset, const std::vector<float>& weights,
                            const std::vector<float>& weight_scale) const {
  const std::vector<float> rounded(offset.begin(), offset.end());
  // One for floats also takes every other type.
  return {kernels_,
          {nullptr, Sample::kFloat32, stored_bands, 0, false, NAN},
          {bands.data(), rounded.data(), weights.data(), Index(bands.size()), sensor_.components()},
          weight_scale.empty() ? nullptr : weight_scale.data(),
          offset.data()};
}

// The resampling, the scale and the offset move into the layer, so the samples stay as they are.
void Intake::fold_meaning_into_projection(Index stored_bands) {
  const std::size_t inputs = match_.bands.size(), used = sensor_.used.size();
  const auto components = std::size_t(sensor_.components());
  std::vector<double> centre(sensor_.offset.begin(), sensor_.offset.end());
  std::vector<double> mixed(sensor_.weights.begin(), sensor_.weights.end());
  if (!match_.terms.empty()) {
    std::vector<double> totals(inputs), remainder(used);
    centre.assign(inputs, 0), mixed.assign(components * inputs, 0);
    for (const auto [band, source, weight] : match_.terms) {
      centre[source] += double(sensor_.offset[band]) * weight, totals[source] += weight;
      for (std::size_t k = 0; k < components; ++k) {
        mixed[k * inputs + source] += double(sensor_.weights[k * used + band]) * weight;
      }
    }
    for (std::size_t i = 0; i < inputs; ++i) centre[i] /= totals[i];
    for (std::size_t band = 0; band < used; ++band) remainder[band] = -sensor_.offset[band];
    for (const auto [band, source, weight] : match_.terms)
      remainder[band] += weight * centre[source];
    for (std::size_t k = 0; k < components; ++k) {
      const float* weights = &sensor_.weights[k * used];
      mixing_bias_.push_back(
          float(std::inner_product(weights, weights + used, remainder.begin(), 0.)));
    }
  }
  const std::vector<double>& scale = meaning_.scale;
  std::vector<double> offset(inputs);
  std::vector<float> weights(mixed.size()), weight_scale;
  for (std::size_t i = 0; i < inputs; ++i) {
    // An offset of whole counts, as Sentinel-2 has, stays exact: the sums are those without it.
    const double counts = meaning_.offset[i] / scale[i];
    offset[i] = std::abs(counts - std::round(counts)) < 1e-3
                    ? float(centre[i] / scale[i]) - std::round(counts)
                    : float((centre[i] - meaning_.offset[i]) / scale[i]);
  }
  for (std::size_t i = 0; i < mixed.size(); ++i) weights[i] = float(mixed[i] * scale[i % inputs]);
  if (match_.terms.empty() &&
      std::ranges::count(scale, scale[0]) == used_) {  // Weights stay whole.
    for (const float step : sensor_.weight_scale) weight_scale.push_back(float(step * scale[0]));
  }
  on_stored_ = projector(stored_bands, match_.bands, offset, weights, weight_scale);
}

void Intake::measure(Spectra in, float* out, Index stride) {
  for (Index first = 0; first < in.pixels; first += kPiece) {
    const Index count = std::min(kPiece, in.pixels - first);
    measure_piece(in, {first, first + count}, nullptr);
    for (Index band = 0; band < used_; ++band) {
      std::copy_n(&values_[band * count], count, out + band * stride + first);
    }
  }
}

void Intake::project(Spectra in, const bool* hidden, float* out, Index stride) {
  in.nodata = meaning_.nodata;
  float* valid = out + sensor_.components() * stride;
  if (on_stored_) {
    (*on_stored_)(in, out, stride);
    for (Index k = 0; k < Index(mixing_bias_.size()); ++k) {
      for (Index i = 0; i < in.pixels; ++i) out[k * stride + i] += mixing_bias_[k] * valid[i];
    }
  }
  // That kernel gives up a pixel at its first missing band. Such pixels are measured first.
  for (Index first = 0; first < in.pixels; first += kPiece) {
    const Index count = std::min(kPiece, in.pixels - first);
    if (on_stored_ && !may_complete_any(in, {first, first + count}, valid)) continue;
    measure_piece(in, {first, first + count}, hidden);
    project_values(count);
    for (Index plane = 0; plane < planes(); ++plane) {
      float* target = out + plane * stride + first;
      for (Index i = 0; i < count; ++i) {
        if (!on_stored_ || valid[first + i] == 0) target[i] = components_[plane * kPiece + i];
      }
    }
  }
  for (Index plane = 0; hidden && plane < planes(); ++plane) {
    float* target = out + plane * stride;
    for (Index i = 0; i < in.pixels; ++i) target[i] = hidden[i] ? 0 : target[i];
  }
}

void Intake::warm_up(Spectra in) {
  in.pixels = std::min(in.pixels, kPiece);
  if (on_stored_) (*on_stored_)(in, components_.data(), kPiece);
  for (const float value : {1.f, 0.5f}) {  // Whole numbers and fractions take other kernels.
    std::ranges::fill(values_, value);
    project_values(kPiece);
  }
}

// Scenes have wide empty margins, and a few bands are enough to pass over those.
bool Intake::may_complete_any(const Spectra& in, Span pixels, const float* valid) const {
  const bool zero_is_nodata = in.nodata == 0;
  if (!zero_is_nodata && !filler_.is_active()) return false;
  std::int32_t incomplete = 0;
  for (Index pixel = pixels.first; pixel < pixels.end; ++pixel) incomplete += valid[pixel] == 0;
  const Index pixel_step = in.interleaved ? in.bands : 1,
              band_step = in.interleaved ? 1 : in.pixels;
  return incomplete && with_type(in, [&](const auto* raw) {
           for (std::size_t i = 0; i < match_.bands.size(); i += zero_is_nodata ? 1 : 4) {
             const auto* band = raw + match_.bands[i] * band_step;
             std::int32_t has_value = 0;
             for (Index pixel = pixels.first; pixel < pixels.end; ++pixel) {
               const auto value = float(band[pixel * pixel_step]);
               has_value |= (valid[pixel] == 0) & (value != in.nodata) & (value == value);
             }
             if (has_value) return true;
           }
           return false;
         });
}

// Fills `values_`, as (used bands, pixels).
void Intake::measure_piece(const Spectra& in, Span pixels, const bool* hidden) {
  const Index count = pixels.end - pixels.first;
  float* stored = match_.terms.empty() ? values_.data() : unmixed_.data();
  with_type(in, [&](const auto* raw) { scale_samples(raw, in, pixels, stored); });
  if (!match_.terms.empty()) std::fill_n(values_.data(), used_ * count, 0.f);
  for (const auto [band, source, weight] : match_.terms) {
    float* sum = values_.data() + band * count;
    for (Index i = 0; i < count; ++i) sum[i] += weight * stored[source * count + i];
  }
  for (Index i = 0; hidden && i < count; ++i) {
    for (Index band = 0; hidden[pixels.first + i] && band < used_; ++band)
      values_[band * count + i] = NAN;
  }
  filler_(values_.data(), count, [&](Index pixel) {
    if (filled_pixels) ++filled_pixels[pixels.first + pixel];
  });
}

template <class T>
void Intake::scale_samples(const T* raw, const Spectra& in, Span pixels, float* out) const {
  const Index count = pixels.end - pixels.first, step = in.interleaved ? in.bands : 1;
  const auto bands = Index(match_.bands.size());
  const bool zero_is_nodata = meaning_.nodata == 0;
  const float nodata = zero_is_nodata ? NAN : meaning_.nodata;
  std::int32_t has_value[kPiece] = {};
  for (Index band = 0; band < bands; ++band) {
    // An absent band reads the first, and its offset makes that NaN.
    const Index place = std::max(match_.bands[band], 0) * (in.interleaved ? 1 : in.pixels);
    const T* source = raw + place + pixels.first * step;
    const auto scale = float(meaning_.scale[band]), offset = float(meaning_.offset[band]);
    float* row = out + band * count;
    for (Index i = 0; i < count; ++i) row[i] = float(source[i * step]);
    for (Index i = 0; i < count; ++i) {
      const float value = row[i] * scale + offset;
      const bool is_sound = (value - value == 0) & (row[i] != nodata);
      has_value[i] |= is_sound & (row[i] != 0), row[i] = is_sound ? value : NAN;
    }
  }
  for (Index i = 0; zero_is_nodata && i < count; ++i) {
    for (Index band = 0; !has_value[i] && band < bands; ++band) out[band * count + i] = NAN;
  }
}

// Fills `components_` from `values_`.
void Intake::project_values(Index count) {
  if (!sensor_.log_floor.empty()) {
    kernels_.scale_radar({values_.data(), used_, 1, count, count, 0},
                         {sensor_.log_floor.data(), sensor_.normalisers.data()});
  }
  (*on_values_)({values_.data(), Sample::kFloat32, used_, count, false, NAN}, components_.data(),
                kPiece);
}

}  // namespace rsd
