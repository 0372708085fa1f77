// From one camera's lines to the model's bands, and to their components.
#pragma once

#include "bands/intake.hpp"
#include "camera/dark_and_white.hpp"

namespace rsd {

// Returns the camera with its bands and binning filled in and checked. `given` may be null.
rsdeploy_camera with_defaults(const SensorModel& sensor, const rsdeploy_camera* given);

// It serves one thread at a time, and only its constructor allocates. The sensor must outlive it.
class Camera {
 public:
  // It reads `columns` from `first` on, in lines of `width`.
  Camera(const SensorModel& sensor, const rsdeploy_camera* given, const Kernels& kernels,
         Index first, Index columns, Index width);

  // Returns about the memory that such a camera holds.
  static std::int64_t bytes_for(const SensorModel& sensor, const rsdeploy_camera* given,
                                Index columns);

  // Writes a line's used bands, with NaN for no data.
  void measure(const rsdeploy_lines& lines, Index line, MutableFloats out);
  // Writes a line's components and then its mask. The sensor must have a projection.
  void project(const rsdeploy_lines& lines, Index line, MutableFloats out);
  // Calls every kernel that a line may need, so that `scratch` grows no more.
  void warm_up();

  // Counts the pixels so far whose gaps were filled, in the line's columns from `first` to `end`.
  std::int64_t filled_pixels(Index first, Index end) const;

 private:
  Spectra read_piece(const rsdeploy_lines& lines, Index line, Index start);

  const Kernels kernels_;
  const Index first_column_;
  LineReader reader_;
  Intake intake_;
  std::vector<std::int64_t> filled_;  // For each column.
  bool goes_back_ = false;
};

}  // namespace rsd
