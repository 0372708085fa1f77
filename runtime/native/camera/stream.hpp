// A camera's lines in, and rows of a map out: what the C interface and Python's `Stream` both run.
#pragma once

#include <memory>
#include <vector>

#include "engine/model.hpp"

namespace rsd {

class ThreadTeam;

// Each thread has a strip of the columns, and an engine of its own. Only the constructor allocates.
class CameraStream {
 public:
  // Throws a `Failure` for options that do not fit. The model must have a plan.
  CameraStream(std::shared_ptr<const Model> model, const rsdeploy_options& options,
               const Kernels& kernels);
  ~CameraStream();

  // What such a stream holds at most, with its model.
  static std::int64_t bytes_for(const Model& model, const rsdeploy_options& options);

  const Model& model() const { return *model_; }
  Index columns() const { return columns_; }
  // The lines that fit until rows are taken, and those until the engine's row numbers run out.
  Index room() const { return capacity_ - (pushed_ - taken_); }
  Index lines_left() const;

  // `count` must fit. Neither may follow `finish`.
  void push(const rsdeploy_lines* sensors, Index count);
  void finish();
  Index take(std::uint16_t* labels, float* confidence, std::size_t most_rows);
  rsdeploy_counters counters() const;  // But for `kernels`.

 private:
  struct Strip;

  void work(Strip& strip);
  void keep_row(Strip& strip, Index row);
  Index finished() const;

  std::shared_ptr<const Model> model_;
  std::int64_t bytes_;  // Without the kernels' scratch memory.
  Index columns_, capacity_, pushed_ = 0, taken_ = 0;
  float min_confidence_;
  double seconds_ = 0;
  std::vector<std::uint16_t> labels_;  // With the next, a ring of `capacity_` rows.
  std::vector<float> confidence_;
  const rsdeploy_lines* lines_ = nullptr;  // The strips' job: so many of these, or else to finish.
  Index count_ = 0;
  std::vector<std::unique_ptr<Strip>> strips_;
  std::unique_ptr<ThreadTeam> team_;
};

}  // namespace rsd
