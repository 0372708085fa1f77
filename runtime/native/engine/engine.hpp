// Runs a plan on a window row by row, and computes each row of each tensor once.
//
// A tensor keeps only a ring of its last rows. A row is computed when a later step asks for it, so
// that it is still in the cache when it is used. Results come in batches of rows, and depend
// neither on the batch nor on the window.
#pragma once

#include <chrono>
#include <limits>
#include <memory>
#include <vector>

#include "engine/plan.hpp"

namespace rsd {

// Where a row of the map goes. Each may be left without data.
struct MapRow {
  std::uint8_t* bytes = nullptr;  // Class numbers, as these or as words.
  std::uint16_t* words = nullptr;
  float* confidence = nullptr;
  float* probabilities = nullptr;
  Index class_stride = 0;  // Of the probabilities.
  float* familiarity = nullptr;
};

// Each is a part of the one before. The unseen ones got no class.
struct PixelCounts {
  std::int64_t with_data = 0, unfamiliar = 0, unseen = 0;
};

// Adds its own lifetime to a total of seconds.
class Stopwatch {
 public:
  explicit Stopwatch(double& total) : total_(total) {}
  ~Stopwatch() { total_ += std::chrono::duration<double>(Clock::now() - start_).count(); }

 private:
  using Clock = std::chrono::steady_clock;
  double& total_;
  Clock::time_point start_ = Clock::now();
};

// It serves one thread at a time. Only its constructor allocates, and the kernels' `scratch`.
class Engine {
 public:
  static constexpr Index kEndless = std::numeric_limits<Index>::max() / 2;

  // For windows of up to so many columns. A batch is rounded up to the plan's lattice.
  Engine(std::shared_ptr<const Plan> plan, const Kernels& kernels, Index most_columns,
         Index batch_rows);

  // Returns the memory that such an engine holds.
  static std::int64_t bytes_for(const Plan& plan, Index most_columns, Index batch_rows);

  const Plan& plan() const { return *plan_; }
  const Kernels& kernels() const { return kernels_; }
  Index batch_rows() const { return batch_rows_; }

  // Begins a window. Its size is rounded up, to `rows()` and `columns()`.
  void start(Index rows, Index columns);
  // Gives the length of an endless window. It must be no less than the rows finished so far.
  void end_at(Index rows);
  // After `start`: a storable step's whole output, which is then not computed.
  void give(Index tensor, const View& whole);
  Index rows() const { return rows_; }
  Index columns() const { return columns_; }

  // Input rows start the plan's margin above the window, and extend as far on every side.
  Index rows_taken() const { return rings_[0].made; }
  Index rows_to_take() const { return rows_ + 2 * plan_->margin - rows_taken(); }
  // Returns the next input row, to be filled with the sensor's components and then its mask.
  MutableFloats input_row(Index sensor) const;
  // Takes the rows that were filled. Returns how many rows that finishes: the last so many before
  // `rows_finished`.
  Index take_row();
  // Does the same without a row, for what is left after `end_at`.
  Index advance();
  Index rows_finished() const { return clock_ > 0 ? clock_ : 0; }
  // Writes the first columns of a row that the last `take_row` finished. Each such row must be
  // decided, in order, but for those after the scene's end.
  void decide(Index row, Index columns, const MapRow& target, PixelCounts& counts);

  // The time of each of the plan's stages, and last that of deciding.
  std::vector<double> seconds;
  // Whether pixels that are unlike all that training saw get a class too.
  bool classify_all = false;

 private:
  struct Ring {
    Index rows = 1, longest_read = 1;  // Rows after the last repeat the first, for such a read.
    Index phase = 0, pitch = 0;
    std::uint8_t* memory = nullptr;
    Index made = 0, repeated_until = 0;
    View given{};
  };

  Engine(const Plan& plan, Index most_columns, Index batch_rows);
  void find_early_steps();
  void size_rings();
  Index rows_in_call(Index tensor) const;
  Index count_row();
  std::int64_t lay_out(std::uint8_t* memory);
  void rewind();
  void run_batch();
  void make(Index tensor, Index end);
  bool matters(Index tensor, Span rows) const;
  Index place_of(const Ring& ring, Index row) const;
  View rows_of(Index tensor, Span rows);
  Floats output_row(const Operand& output, Index row);
  View read(const Operand& operand, Span rows, Span columns);

  std::shared_ptr<const Plan> owner_;
  const Plan* plan_;
  Kernels kernels_{};
  Index most_columns_, batch_rows_;
  bool is_sizing_ = false;  // Then the schedule is played without any kernel.
  std::vector<Ring> rings_;
  std::vector<std::pair<Index, Index>> early_;  // Tensors, and how many rows they lag the input.
  std::vector<Index> row_by_row_;  // Where the steps that go by rows hand over to those by batches.
  std::unique_ptr<std::uint8_t, void (*)(void*)> memory_{nullptr, nullptr};
  std::vector<View> views_;
  std::vector<std::uint8_t> has_data_;  // A ring, by input row.
  std::vector<std::int32_t> best_;
  std::vector<float> floats_, unsigned_familiarity_;
  Index rows_ = 0, columns_ = 0, clock_ = 0, batch_end_ = 0, last_with_data_ = 0;
};

}  // namespace rsd
