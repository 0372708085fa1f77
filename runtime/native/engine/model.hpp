// The checked contents of a bundle's `plan.bin`. docs/formats.md has its bytes.
#pragma once

#include <list>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "engine/plan.hpp"
#include "rsdeploy.h"

namespace rsd {

constexpr std::size_t kMostBands = 20000;

// Arrays after `wavelengths` describe the used bands. Those that the sensor lacks are empty.
struct SensorModel {
  const char *name, *kind;
  std::size_t bands;
  std::vector<std::int32_t> used;
  std::vector<double> wavelengths, mean, deviation;
  std::vector<float> offset, weights, weight_scale;  // Its projection.
  std::vector<float> log_floor, normalisers;         // The scaling of radar bands.
  std::vector<const char*> band_names = {};          // For all bands, used or not.

  Index components() const { return Index(weights.size() / used.size()); }
};

class Words;

class Model {
 public:
  // Throws a `Failure`, whose message calls the bytes `source`.
  Model(std::span<const std::uint8_t> bytes, const char* source);
  Model(const Model&) = delete;  // `info` points into it.

  rsdeploy_info info{};
  std::vector<SensorModel> sensors;
  std::shared_ptr<const Plan> plan;  // Null if there is a `foreign_stage`.
  const char* foreign_stage;         // The first that the engine cannot run, or "".
  std::size_t file_bytes;

 private:
  void read(Words& words, std::int32_t version);
  void read_classes(Words& words);
  SensorModel read_sensor(Words& words);
  void read_plan(Words& words);
  const char* read_text(Words& words);

  std::list<std::string> texts_;
  std::vector<rsdeploy_sensor> sensor_infos_;
  std::vector<rsdeploy_class> classes_;
};

}  // namespace rsd
