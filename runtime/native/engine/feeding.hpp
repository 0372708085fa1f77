// Feeds an engine a window of a scene, or a camera's lines, mirrored beyond the scene's edges.
#pragma once

#include <algorithm>
#include <cstring>
#include <span>

#include "engine/engine.hpp"

namespace rsd {

// The row or column that stands for a place: mirrored about the edge pixels for `depth` pixels, and
// constant beyond.
inline Index mirrored(Index place, Index size, Index depth) {
  if (0 <= place && place < size) return place;
  const Index period = std::max(2 * size - 2, Index(1));
  const Index folded = std::abs(std::clamp(place, -depth, size - 1 + depth)) % period;
  return std::min(folded, period - folded);
}

// Projected pixels, and where in the scene they start.
struct Piece {
  Floats planes;
  Index top, left;
};

// Copies a row of the scene into an input row, whose first column is the scene's column `start`.
inline void paste_row(MutableFloats target, Index start, std::span<const Piece> pieces, Index row) {
  for (const auto& [planes, top, left] : pieces) {
    require(planes.channels == target.channels, "a sensor has the wrong number of components");
    const Index first = std::max(left, start),
                end = std::min(left + planes.columns, start + target.columns);
    if (row < top || row >= top + planes.rows || first >= end) continue;
    for (Index plane = 0; plane < target.channels; ++plane) {
      std::memcpy(target.at(plane, 0) + (first - start),
                  planes.at(plane, row - top) + (first - left),
                  std::size_t(end - first) * sizeof(float));
    }
  }
}

// Makes it the row of a sensor that is missing.
inline void clear_row(MutableFloats target) {
  for (Index plane = 0; plane < target.channels; ++plane) {
    std::fill_n(target.at(plane, 0), target.columns, 0.f);
  }
}

// Fills the columns of such a row that lie outside the scene.
inline void mirror_row(MutableFloats target, Index start, Index scene_columns, Index depth) {
  const Index end = start + target.columns;
  const auto mirror = [&](Index first, Index last) {
    for (Index column = first; column < last; ++column) {
      const Index source = std::clamp(mirrored(column, scene_columns, depth), start, end - 1);
      for (Index plane = 0; plane < target.channels; ++plane) {
        target.at(plane, 0)[column - start] = target.at(plane, 0)[source - start];
      }
    }
  };
  mirror(start, 0), mirror(std::max(scene_columns, start), end);
}

// A scene of unknown length. Calls on_row(row) for each finished one, to `decide` it in the engine.
class LineStream {
 public:
  static constexpr Index kBatchRows = 16;

  // It classifies `columns` from `left` on, in lines of `width`. `left` lies on the plan's lattice.
  LineStream(std::shared_ptr<const Plan> plan, const Kernels& kernels, Index left, Index columns,
             Index width)
      : engine(plan, kernels, columns, kBatchRows),
        left_(left),
        width_(width),
        kept_(plan->margin + 1) {
    engine.start(Engine::kEndless, columns);
    first_ = std::max(left - plan->margin, Index(0));
    columns_ = std::min(left + engine.columns() + plan->margin, width) - first_;
    for (Index sensor = 0; sensor < plan->sensors; ++sensor) {
      lines_.emplace_back(
          std::size_t(kept_ * plan->tensors[std::size_t(sensor)].channels * columns_));
    }
  }

  void restart() { engine.start(Engine::kEndless, engine.columns()), received_ = 0; }

  // The most lines that follow a line before its row is finished.
  static Index delay(const Plan& plan) {
    return plan.margin + round_up(kBatchRows, plan.lattice) - 1;
  }

  // The next line from `first_column` on, to be filled with the sensor's components and its mask.
  MutableFloats line(Index sensor) { return kept_line(sensor, received_); }
  Index first_column() const { return first_; }

  template <class OnRow>
  void take_line(OnRow on_row) {
    // The rows above the scene mirror its first ones, and so must wait for them.
    if (++received_ < kept_) return;
    while (engine.rows_taken() < received_ + engine.plan().margin) feed(on_row);
  }

  template <class OnRow>
  void finish(OnRow on_row) {
    if (!received_) return;
    engine.end_at(received_);
    while (engine.rows_to_take() > 0) feed(on_row);
    hand_over(engine.advance(), on_row);
  }

  Engine engine;

 private:
  MutableFloats kept_line(Index sensor, Index row) {
    const Index planes = engine.plan().tensors[std::size_t(sensor)].channels;
    float* first = lines_[std::size_t(sensor)].data() + row % kept_ * planes * columns_;
    return {first, planes, 1, columns_, columns_, 0};
  }

  template <class OnRow>
  void feed(OnRow on_row) {
    const Index margin = engine.plan().margin;
    const Index row = mirrored(engine.rows_taken() - margin, received_, margin);
    for (Index sensor = 0; sensor < engine.plan().sensors; ++sensor) {
      const MutableFloats kept = kept_line(sensor, row);
      const Piece piece{{kept.data, kept.channels, 1, columns_, columns_, 0}, row, first_};
      paste_row(engine.input_row(sensor), left_ - margin, {&piece, 1}, row);
      mirror_row(engine.input_row(sensor), left_ - margin, width_, margin);
    }
    hand_over(engine.take_row(), on_row);
  }

  template <class OnRow>
  void hand_over(Index count, OnRow on_row) {
    const Index end = engine.rows_finished();
    for (Index done = end - count; done < std::min(end, received_); ++done) on_row(done);
  }

  Index left_, width_, kept_, first_, columns_, received_ = 0;
  std::vector<std::vector<float>> lines_;  // For each sensor, a ring of the last lines.
};

}  // namespace rsd
