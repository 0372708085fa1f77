// A model as the engine takes it: steps that each call one kernel. docs/formats.md has its bytes.
#pragma once

#include <functional>
#include <span>
#include <stdexcept>
#include <vector>

#include "kernels.hpp"

namespace rsd {

// What a tensor holds. `plan.bin` stores these numbers.
enum class Element : std::int32_t {
  kFloats = 0,
  kSigns = 1,        // Eight channels in a byte.
  kSuperpixels = 2,  // A byte for each pixel: the corner of its block whose seed it joined.
  kInt8 = 3,         // Four channels in a word.
};

inline void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

inline Index round_up(Index value, Index unit) { return (value + unit - 1) / unit * unit; }

// Some rows of a tensor. Strides count bytes.
struct View {
  std::uint8_t* data;
  Index planes, rows, columns, plane_stride, row_stride;

  template <class T>
  Planes<T> as() const {
    constexpr auto kSize = Index(sizeof(T));
    return {reinterpret_cast<T*>(data), planes, rows, columns, plane_stride / kSize,
            row_stride / kSize};
  }

  View some_planes(Index first, Index count) const {
    return {data + first * plane_stride, count, rows, columns, plane_stride, row_stride};
  }
};

struct Tensor {
  Element element;
  Index channels;
  Index stride;      // 1 for pixels. A grid has a node on each corner of blocks of this side.
  Index scale = 1;   // `kCoarse` for coarse pixels, and for nodes made of them.
  Index margin = 0;  // How far it extends beyond the window. All three count the scene's pixels.

  Index spacing() const { return stride > 1 ? stride : scale; }
  Index planes_of(Index count) const {
    const Index in_plane = element == Element::kSigns ? 8 : element == Element::kInt8 ? 4 : 1;
    return (count + in_plane - 1) / in_plane;
  }
  Index planes() const { return planes_of(channels); }
  Index element_bytes() const {
    return element == Element::kFloats || element == Element::kInt8 ? 4 : 1;
  }
  // Its rows or columns over a window of so many pixels, which may be negative while starting up.
  Index extent(Index pixels) const {
    const Index with_margin = pixels + 2 * margin;
    return with_margin < 0 ? 0 : with_margin / spacing() + (stride > 1);
  }
};

// Some channels of a tensor. Only those of floats may start after the first.
struct Operand {
  Index tensor, first, channels;
};

// How many rows a step computes in one call.
enum class Pace {
  kRow,
  kBlock,    // A row of the blocks of its lattice
  kNodeRow,  // One row of nodes. It gets all inputs' blocks above it, and then all below it.
  kFewRows,  // The kernel has a cost for each call, but a batch of its output would fill the cache
  kBatch,    // As many as there may be: the kernel has a cost for each call
};

// Its inputs extend the step's reach beyond its output.
using Call = std::function<void(const Kernels&, const View* inputs, const View& output)>;

class StepBinder;

// A row of kernels.inc. Spaces part the names of the settings, and of the arrays.
struct Operation {
  Index number;
  const char *name, *settings, *arrays;
  Call (*bind)(StepBinder&);
};

std::span<const Operation> operations();

struct Step {
  Index operation;
  Index stage;       // Whose time it counts as.
  bool is_storable;  // Whether a scene's precomputed operators hold its output.
  Index reach, lattice;
  std::vector<Operand> inputs;
  std::vector<std::int32_t> settings;
  std::vector<std::vector<std::uint8_t>> arrays;

  Pace pace = Pace::kRow;
  bool is_on_superpixels = false, changes_scale = false;
  Index block = 1;  // The lattice, in the output's pixels.
  Call call;

  // The rows of one call, unless the batch decides them.
  Index rows_per_call() const { return pace == Pace::kBlock ? block : 1; }
  bool follows_batch() const { return pace == Pace::kFewRows || pace == Pace::kBatch; }
};

constexpr Index kMostInputs = 64, kMostSensorSets = 256;

// Checks a step against its tensors, so that its kernel cannot overrun, and fills in how it runs
// and its output's scale.
void bind_step(Step& step, const std::vector<Tensor>& tensors, Tensor& output);

// Some rows, or some columns.
struct Span {
  Index first, end;
};

class Words;

// The first tensors are the sensors': components and then a mask. Each step makes the next one.
class Plan {
 public:
  // Throws std::invalid_argument for bytes that are no sound plan.
  Plan(const std::uint8_t* bytes, std::size_t size);
  // The steps of one stage alone. Its inputs stand in for the sensors, and it decides no class.
  Plan(std::vector<Tensor> inputs, const std::uint8_t* bytes, std::size_t size);
  Plan(const Plan&) = delete;  // Calls point into the steps' arrays.

  const Step& maker_of(Index tensor) const { return steps[std::size_t(tensor - sensors)]; }
  // Returns the rows, or the columns, of an input that some of a tensor's need.
  Span input_span(Index tensor, const Operand& input, Span output) const;
  // Whether a pixel gets a class from these sensors. Bit i stands for sensor i.
  bool suffices(std::uint64_t present) const;

  Index sensors, stages = 1;
  std::vector<Tensor> tensors;
  std::vector<Step> steps;
  Operand scores, familiarity;
  float temperature;
  std::vector<std::int32_t> numbers;  // Of each class, and last the one for no data.
  Index margin = 0;                   // Of the sensors' tensors.
  Index lattice = 1;                  // A window's edges must lie on multiples of it.
  Index least_columns = kMinColumns;  // Of a window.

 private:
  std::vector<std::uint64_t> sensor_sets_;  // Those that suffice, besides all sensors together.

  void read_steps(Words& words);
  void read_sensor_sets(Words& words);
  void find_margins();
};

}  // namespace rsd
