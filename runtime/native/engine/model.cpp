#include "engine/model.hpp"

#include <algorithm>
#include <cmath>

#include "crc32.hpp"
#include "engine/feeding.hpp"
#include "engine/words.hpp"
#include "failure.hpp"

namespace rsd {
namespace {

constexpr char kMagic[8] = "RSDPLAN";
constexpr std::int32_t kOldestVersion = 4, kFormatVersion = 6;
constexpr std::size_t kHeadBytes = 16;  // The magic, the version and the checksum.

template <class T>
std::vector<T> finite_array(Words& words) {
  std::vector<T> items = words.array<T>();
  require(std::ranges::all_of(items, [](T item) { return std::isfinite(item); }),
          "a sensor has a number that is not finite");
  return items;
}

}  // namespace

Model::Model(std::span<const std::uint8_t> bytes, const char* source) : file_bytes(bytes.size()) {
  if (bytes.size() < kHeadBytes || std::memcmp(bytes.data(), kMagic, sizeof kMagic)) {
    fail(RSDEPLOY_BAD_BUNDLE, "%s is not a plan. Use plan.bin from `rsdeploy export`.", source);
  }
  Words words(bytes.data() + sizeof kMagic, bytes.size() - sizeof kMagic);
  const std::int32_t version = words.any();
  if (version > kFormatVersion) {
    fail(RSDEPLOY_BAD_BUNDLE,
         "%s has format version %d, newer than this library reads (%d). Upgrade librsdeploy.",
         source, version, kFormatVersion);
  }
  try {
    require(version >= kOldestVersion, "it has no format version");
    require(std::uint32_t(words.any()) == crc32(bytes.subspan(kHeadBytes)),
            "it does not match its checksum");
    read(words, version);
  } catch (const std::invalid_argument& error) {
    fail(RSDEPLOY_BAD_BUNDLE, "%s is damaged: %s. Copy it again, or run `rsdeploy compile`.",
         source, error.what());
  }
}

void Model::read(Words& words, std::int32_t version) {
  rsdeploy_provenance& from = info.provenance;
  for (const char** text : {&info.digest, &foreign_stage, &from.rsdeploy_version, &from.name,
                            &from.version, &from.date, &from.labels_checksum}) {
    *text = read_text(words);
  }
  const auto figures = words.array<double>();
  require(figures.size() == 2, "its figures are incomplete");
  from.accuracy = figures[0], info.bops_per_pixel = figures[1];
  read_classes(words);
  sensors.resize(std::size_t(words.within(1, kMostInputs)));
  for (SensorModel& sensor : sensors) {
    sensor = read_sensor(words);
    if (version > 4 && words.within(0, 1)) {
      while (sensor.band_names.size() < sensor.bands) sensor.band_names.push_back(read_text(words));
    }
    sensor_infos_.push_back({sensor.name, sensor.kind, sensor.bands,
                             sensor.wavelengths.empty() ? nullptr : sensor.wavelengths.data(),
                             sensor.band_names.empty() ? nullptr : sensor.band_names.data()});
  }
  info.sensors = sensor_infos_.data(), info.sensor_count = sensors.size();
  read_plan(words);
  require(words.is_done(), "it runs on after its end");
}

void Model::read_classes(Words& words) {
  classes_.resize(std::size_t(words.within(1, 65535)));
  for (rsdeploy_class& entry : classes_) {
    const Index id = words.within(0, 65534), color = words.within(0, 0xffffff);
    entry = {read_text(words), std::uint16_t(id), std::uint8_t(color >> 16),
             std::uint8_t(color >> 8), std::uint8_t(color)};
  }
  info.classes = classes_.data(), info.class_count = classes_.size();
}

SensorModel Model::read_sensor(Words& words) {
  // Braces evaluate their items in order.
  SensorModel sensor{read_text(words),
                     read_text(words),
                     std::size_t(words.within(1, kMostBands)),
                     words.array<std::int32_t>(),
                     finite_array<double>(words),
                     finite_array<double>(words),
                     finite_array<double>(words),
                     finite_array<float>(words),
                     finite_array<float>(words),
                     finite_array<float>(words),
                     finite_array<float>(words),
                     finite_array<float>(words)};
  std::vector<bool> is_used(sensor.bands);
  for (const std::int32_t band : sensor.used) {
    require(std::size_t(band) < sensor.bands && !is_used[std::size_t(band)],
            "a band is missing, or named twice");
    is_used[std::size_t(band)] = true;
  }
  const std::size_t used = sensor.used.size();
  const auto has = [](const auto& array, std::size_t size) {
    return array.empty() || array.size() == size;
  };
  require(used && has(sensor.wavelengths, sensor.bands) && has(sensor.mean, used) &&
              sensor.deviation.size() == sensor.mean.size() && sensor.weights.size() % used == 0 &&
              sensor.offset.size() == (sensor.weights.empty() ? 0 : used) &&
              has(sensor.weight_scale, sensor.weights.size() / used) &&
              has(sensor.log_floor, used) &&
              sensor.normalisers.size() == sensor.log_floor.size() * used,
          "a sensor's arrays do not fit together");
  return sensor;
}

void Model::read_plan(Words& words) {
  const auto steps = words.array();
  if (*foreign_stage) return;
  plan = std::make_shared<Plan>(steps.data(), steps.size());
  require(std::size_t(plan->sensors) == sensors.size(), "its steps take other sensors");
  for (std::size_t i = 0; i < sensors.size(); ++i) {
    require(plan->tensors[i].channels == sensors[i].components() + 1,
            "its steps take other components");
  }
  require(std::ranges::equal(std::span(plan->numbers).first(plan->numbers.size() - 1), classes_, {},
                             {}, &rsdeploy_class::id),
          "its steps give other classes");
  info.nodata = std::uint16_t(plan->numbers.back());
  info.delay = std::size_t(LineStream::delay(*plan));
}

const char* Model::read_text(Words& words) {
  const auto letters = words.array<char>();
  return texts_.emplace_back(letters.begin(), letters.end()).c_str();
}

}  // namespace rsd
