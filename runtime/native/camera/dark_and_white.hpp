// Reads a camera's lines, of any type and strides, and applies its references and binning.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <optional>
#include <vector>

#include "aligned.hpp"
#include "camera/adapter.hpp"

namespace rsd {

// It reads a piece of a line at a time, which then stays in the cache through all later steps.
class LineReader {
 public:
  static constexpr Index kPiece = 96;

  // For `columns` from `first` on, in lines of `width`. `camera` has its bands and binning.
  LineReader(const char* sensor, const rsdeploy_camera& camera, Index first, Index columns,
             Index width)
      : bands_(Index(camera.bands)),
        binning_(Index(camera.binning)),
        first_(first),
        columns_(columns),
        converts_(camera.dark || camera.white || binning_ > 1),
        nodata_(camera.has_nodata ? float(camera.nodata) : NAN),
        raw_(std::size_t(bands_ * kPiece)),
        floats_(converts_ ? raw_.size() : 0) {
    const auto scale = each_band(sensor, "scale", camera.scale, 1);
    const auto offset = each_band(sensor, "offset", camera.offset, 0);
    describe_bands(sensor, camera);
    meaning = {nodata_, scale, offset};
    if (converts_) {
      meaning = {NAN, std::vector(bands.count, 1.), std::vector(bands.count, 0.)};
      if (camera.dark || camera.white) keep_references(camera, width);
      if (camera.scale || camera.offset) {
        scale_.assign(scale.begin(), scale.end()), offset_.assign(offset.begin(), offset.end());
      }
    }
    if (camera.adaptation) {
      const auto* file = static_cast<const std::uint8_t*>(camera.adaptation);
      adapter_.emplace(std::span(file, camera.adaptation_size), bands, meaning, kPiece);
    }
  }

  // A piece of its columns: `start` is a multiple of `kPiece`. It lasts until the next call.
  Spectra read(const Kernels& kernels, const rsdeploy_lines& lines, Index line, Index start,
               Index count) {
    const auto* corner = static_cast<const char*>(lines.data) + line * lines.line_stride +
                         (first_ + start) * lines.pixel_stride;
    const bool interleaved =
        bands_ > 1 && std::abs(lines.band_stride) < std::abs(lines.pixel_stride);
    const Layout layout = interleaved
                              ? Layout{count, bands_, lines.pixel_stride, lines.band_stride}
                              : Layout{bands_, count, lines.band_stride, lines.pixel_stride};
    Spectra piece{raw_.data(), Sample::kFloat32, bands_, count, interleaved, meaning.nodata};
    const auto take = [&]<class Given, class Kept>(Given, Kept, Sample type) {
      constexpr auto kSize = Index(sizeof(Kept));
      const bool is_array = std::is_same_v<Given, Kept> && layout.stride == kSize &&
                            layout.run_stride % kSize == 0 &&
                            reinterpret_cast<std::uintptr_t>(corner) % kSize == 0;
      piece.type = type;
      if (converts_ && is_array) {  // It needs no copy.
        piece.data = corner;
        return convert<Kept>(kernels, piece, layout, layout.run_stride / kSize, start);
      }
      gather<Given, Kept>(corner, layout);
      if (converts_) convert<Kept>(kernels, piece, layout, layout.length, start);
    };
    if (lines.type == RSDEPLOY_UINT8) take(std::uint8_t(), std::uint8_t(), Sample::kUint8);
    if (lines.type == RSDEPLOY_INT8) take(std::int8_t(), std::int16_t(), Sample::kInt16);
    if (lines.type == RSDEPLOY_UINT16) take(std::uint16_t(), std::uint16_t(), Sample::kUint16);
    if (lines.type == RSDEPLOY_INT16) take(std::int16_t(), std::int16_t(), Sample::kInt16);
    if (lines.type == RSDEPLOY_FLOAT32) take(float(), float(), Sample::kFloat32);
    if (adapter_) (*adapter_)(kernels, piece, converts_ ? floats_.data() : raw_.data());
    return piece;
  }

  // Of what `read` gives.
  SceneBands bands;
  SampleMeaning meaning;

 private:
  // Runs are bands or pixels, whichever lie further apart. Strides are those of the given lines.
  struct Layout {
    Index runs, length, run_stride, stride;
  };
  struct References {
    Aligned<float> dark, span;
  };

  std::vector<double> each_band(const char* sensor, const char* name, const double* given,
                                double otherwise) const {
    if (!given) return std::vector(std::size_t(bands_), otherwise);
    if (!std::all_of(given, given + bands_, [](double value) { return std::abs(value) < 1e38; })) {
      fail(RSDEPLOY_BAD_ARGUMENT, "A value in `%s` of %s is not finite. Correct it.", name, sensor);
    }
    return {given, given + bands_};
  }

  void describe_bands(const char* sensor, const rsdeploy_camera& camera) {
    const auto count = std::size_t(bands_ / binning_);
    const auto wavelengths = each_band(sensor, "wavelengths", camera.wavelengths, 0);
    bands = {count, std::vector<double>(camera.wavelengths ? count : 0), std::vector<bool>(count)};
    for (Index band = 0; band < bands_; ++band) {
      const auto bin = std::size_t(band / binning_);
      if (camera.wavelengths) bands.wavelengths[bin] += wavelengths[band] / double(binning_);
      if (camera.bad_bands && camera.bad_bands[band]) bands.is_bad[bin] = true;
    }
  }

  void keep_references(const rsdeploy_camera& camera, Index width) {
    const auto dark_at = [&](Index place) { return camera.dark ? camera.dark[place] : 0; };
    const auto span_at = [&](Index place) {
      const float span = camera.white ? camera.white[place] - dark_at(place) : 1;
      return span > 0 ? span : NAN;  // A dead element has no data.
    };
    Index alive = 0;
    while (alive < bands_ * width && std::isnan(span_at(alive))) ++alive;
    if (alive == bands_ * width) {
      fail(RSDEPLOY_BAD_ARGUMENT, "The white reference is nowhere above the dark one. Swap them.");
    }
    for (const bool interleaved : {false, true}) {
      auto& [dark, span] = references_[interleaved];
      dark.resize(std::size_t(bands_ * columns_)), span.resize(dark.size());
      for (Index band = 0; band < bands_; ++band) {
        for (Index column = 0; column < columns_; ++column) {
          const Index i = column % kPiece, start = column - i;
          const Index count = std::min(kPiece, columns_ - start);
          const Index kept = start * bands_ + (interleaved ? i * bands_ + band : band * count + i);
          const Index given = band * width + first_ + column;
          dark[kept] = dark_at(given), span[kept] = span_at(given);
        }
      }
    }
  }

  template <class Given, class Kept>
  void gather(const char* corner, const Layout& layout) {
    auto* target = reinterpret_cast<char*>(raw_.data());
    for (Index run = 0; run < layout.runs; ++run, target += layout.length * sizeof(Kept)) {
      const char* source = corner + run * layout.run_stride;
      if (layout.stride == sizeof(Kept) && sizeof(Given) == sizeof(Kept)) {
        std::memcpy(target, source, layout.length * sizeof(Kept));
        continue;
      }
      for (Index i = 0; i < layout.length; ++i) {
        Given given;
        std::memcpy(&given, source + i * layout.stride, sizeof given);
        const Kept kept = given;
        std::memcpy(target + i * sizeof kept, &kept, sizeof kept);
      }
    }
  }

  // Calibrates, scales and bins the piece, which then holds measurements. Its runs are
  // `run_step` samples apart.
  template <class T>
  void convert(const Kernels& kernels, Spectra& piece, const Layout& layout, Index run_step,
               Index start) {
    const auto* raw = static_cast<const T*>(piece.data);
    const auto& [dark, span] = references_[piece.interleaved];
    const Index length = layout.length;
    const float nodata = nodata_;
    if (!dark.empty()) {
      kernels.calibrate(raw, piece.type, run_step, &dark[start * bands_], &span[start * bands_],
                        {floats_.data(), 1, layout.runs, length, 0, length});
    }
    const bool has_nodata = nodata != 0 && !std::isnan(nodata);
    for (Index run = 0; (dark.empty() || !scale_.empty() || has_nodata) && run < layout.runs;
         ++run) {
      const T* __restrict in = raw + run * run_step;
      float* __restrict out = floats_.data() + run * length;
      for (Index i = 0; dark.empty() && i < length; ++i) out[i] = float(in[i]);
      if (!scale_.empty() && piece.interleaved) {
        for (Index i = 0; i < length; ++i) out[i] = out[i] * scale_[i] + offset_[i];
      } else if (!scale_.empty()) {
        for (Index i = 0; i < length; ++i) out[i] = out[i] * scale_[run] + offset_[run];
      }
      if (has_nodata) {
        for (Index i = 0; i < length; ++i) out[i] = float(in[i]) == nodata ? NAN : out[i];
      }
    }
    const Index pixel_step = piece.interleaved ? bands_ : 1;
    const Index band_step = piece.interleaved ? 1 : piece.pixels;
    for (Index pixel = 0; nodata == 0 && pixel < piece.pixels; ++pixel) {
      const T* first = raw + pixel * (piece.interleaved ? run_step : 1);
      Index zeros = 0;
      while (zeros < bands_ && first[zeros * (piece.interleaved ? 1 : run_step)] == 0) ++zeros;
      for (Index band = 0; zeros == bands_ && band < bands_; ++band) {
        floats_[pixel * pixel_step + band * band_step] = NAN;
      }
    }
    if (binning_ > 1) bin(piece.pixels * bands_ / binning_ / band_step, band_step);
    piece.data = floats_.data(), piece.type = Sample::kFloat32, piece.bands = Index(bands.count);
  }

  // In place. Each of so many runs becomes the mean of `binning_` that follow each other.
  void bin(Index runs, Index length) {
    for (Index run = 0; run < runs; ++run) {
      float* out = floats_.data() + run * length;
      const float* in = floats_.data() + run * binning_ * length;
      for (Index i = 0; i < length; ++i) {
        float sum = in[i];
        for (Index part = 1; part < binning_; ++part) sum += in[part * length + i];
        out[i] = sum / float(binning_);
      }
    }
  }

  Index bands_, binning_, first_, columns_;
  bool converts_;  // Otherwise samples keep their type, and so get a projection's exact sums.
  float nodata_;
  Aligned<float> raw_, floats_;
  std::vector<float> scale_, offset_;
  References references_[2];  // Piece after piece, each by bands and by pixels.
  std::optional<Adapter> adapter_;
};

}  // namespace rsd
