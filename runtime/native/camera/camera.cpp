#include "camera/camera.hpp"

#include <numeric>

namespace rsd {
namespace {

constexpr Index kPiece = LineReader::kPiece;

Intake intake_for(const SensorModel& sensor, const Kernels& kernels, const LineReader& reader,
                  bool resample) {
  const BandMatch match =
      match_bands(reader.bands, {sensor.bands, sensor.wavelengths, sensor.used},
                  {resample, can_fill(sensor), sensor.name, "the bundle", "`resample`"});
  SampleMeaning meaning{reader.meaning.nodata, {}, {}};
  for (const std::int32_t band : match.bands) {
    const bool is_absent = band == BandMatch::kAbsent;
    meaning.scale.push_back(is_absent ? 0 : reader.meaning.scale[band]);
    meaning.offset.push_back(is_absent ? NAN : reader.meaning.offset[band]);
  }
  return {sensor, kernels, Index(reader.bands.count), match, meaning};
}

}  // namespace

rsdeploy_camera with_defaults(const SensorModel& sensor, const rsdeploy_camera* given) {
  rsdeploy_camera camera = given ? *given : rsdeploy_camera{};
  if (!camera.binning) camera.binning = 1;
  if (!camera.bands) camera.bands = sensor.bands * std::min(camera.binning, kMostBands + 1);
  if (camera.bands > kMostBands || camera.bands % camera.binning) {
    fail(RSDEPLOY_BAD_ARGUMENT,
         "The %s lines have %zu bands, and a binning of %zu. They may have up to %zu, in whole "
         "bins.",
         sensor.name, camera.bands, camera.binning, kMostBands);
  }
  return camera;
}

Camera::Camera(const SensorModel& sensor, const rsdeploy_camera* given, const Kernels& kernels,
               Index first, Index columns, Index width)
    : kernels_(kernels),
      first_column_(first),
      reader_(sensor.name, with_defaults(sensor, given), first, columns, width),
      intake_(intake_for(sensor, kernels, reader_, given && given->resample)),
      filled_(std::size_t(columns)) {}

std::int64_t Camera::bytes_for(const SensorModel& sensor, const rsdeploy_camera* given,
                               Index columns) {
  const rsdeploy_camera camera = with_defaults(sensor, given);
  const auto bands = std::int64_t(camera.bands), used = std::int64_t(sensor.used.size());
  const bool has_references = camera.dark || camera.white;
  const int copies = 1 + (has_references || camera.binning > 1) + (camera.resample != 0);
  const std::int64_t pixel = (4 * copies + 2) * bands + 6 * used + 12 * (sensor.components() + 2);
  return pixel * kPiece + (8 * sensor.components() + 64) * (bands + used) +
         (has_references * 16 * bands + 8) * columns + std::int64_t(camera.adaptation_size);
}

Spectra Camera::read_piece(const rsdeploy_lines& lines, Index line, Index start) {
  intake_.filled_pixels = &filled_[start];
  return reader_.read(kernels_, lines, line, start,
                      std::min(kPiece, Index(filled_.size()) - start));
}

void Camera::measure(const rsdeploy_lines& lines, Index line, MutableFloats out) {
  for (Index start = 0; start < out.columns; start += kPiece) {
    intake_.measure(read_piece(lines, line, start), out.data + start, out.channel_stride);
  }
}

void Camera::project(const rsdeploy_lines& lines, Index line, MutableFloats out) {
  // Back and forth, so that a line starts with the references that are still in the cache.
  goes_back_ = !goes_back_;
  for (Index done = 0; done < out.columns; done += kPiece) {
    const Index start = goes_back_ ? (out.columns - 1) / kPiece * kPiece - done : done;
    intake_.project(read_piece(lines, line, start), nullptr, out.data + start, out.channel_stride);
  }
}

void Camera::warm_up() {
  const float whole = 1, fraction = 0.5f;  // A projection takes another kernel for each.
  const std::int16_t word = 1;
  for (const rsdeploy_lines lines : {rsdeploy_lines{&whole, RSDEPLOY_FLOAT32, 0, 0, 0},
                                     rsdeploy_lines{&fraction, RSDEPLOY_FLOAT32, 0, 0, 0},
                                     rsdeploy_lines{&word, RSDEPLOY_INT16, 0, 0, 0}}) {
    for (const bool interleaved : {false, true}) {
      Spectra piece = read_piece(lines, 0, 0);
      piece.interleaved = interleaved;
      intake_.warm_up(piece);
    }
  }
}

std::int64_t Camera::filled_pixels(Index first, Index end) const {
  const auto counts = std::span(filled_).subspan(first - first_column_, end - first);
  return std::accumulate(counts.begin(), counts.end(), std::int64_t(0));
}

}  // namespace rsd
