// SLIC superpixels on a lattice.
//
// Seeds start on the corners of step x step blocks. A pixel belongs to one of its block's four
// corners: 0 and 1 above, 2 and 3 below. A seed depends on the four blocks around it alone, so each
// pass drops one block on every side, and what remains does not depend on the window.
#pragma once

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

// An empty seed lies this far away, so that no pixel joins it.
constexpr float kFar = 1e15f;

// A window of whole blocks. Seed (i, j) is the corner below and right of block (i, j).
struct Lattice {
  Index step, rows, columns;

  RSD_INLINE Index seed_rows() const { return rows / step - 1; }
  RSD_INLINE Index seed_columns() const { return columns / step - 1; }
  RSD_INLINE Index seeds() const { return seed_rows() * seed_columns(); }
};

// Sums value(row, column, corner) over each seed's pixels. `lines` holds six rows of floats.
template <class Value>
RSD_INLINE void sum_by_seed(Lattice lattice, Bytes corners, Value value, float* lines,
                            float* sums) {
  const Index step = lattice.step, columns = lattice.columns, across = lattice.seed_columns();
  float *left = lines, *right = lines + columns, *merged = lines + 4 * columns;
  float *next_left = lines + 2 * columns, *next_right = lines + 3 * columns;
  for (Index block = 0; block * step < lattice.rows; ++block) {
    for_each_vector(columns, [&](Index column) {
      F32 by_corner[4] = {};
      for (Index row = block * step; row < (block + 1) * step; ++row) {
        const I32 corner = widen(corners.at(0, row) + column);
        RSD_UNROLL for (int c = 0; c < 4; ++c) {
          by_corner[c] = corner == c ? by_corner[c] + value(row, column, c) : by_corner[c];
        }
      }
      if (block > 0) {
        store(merged + column, load(left + column) + by_corner[0]);
        store(merged + columns + column, load(right + column) + by_corner[1]);
      }
      store(next_left + column, by_corner[2]);
      store(next_right + column, by_corner[3]);
    });
    float* const spare = left;
    left = next_left, right = next_right, next_left = spare, next_right = spare + columns;
    if (block == 0) continue;
    for (Index seed = 0; seed < across; ++seed) {
      const float* from_left = merged + columns + seed * step;
      const float* from_right = merged + (seed + 1) * step;
      float sum = 0;
      for (Index i = 0; i < step; ++i) sum += from_left[i] + from_right[i];
      sums[(block - 1) * across + seed] = sum;
    }
  }
}

// Repeats each of a row of seeds `step` times, so that pixels find their seeds by column.
RSD_INLINE void spread(const float* seeds, Index count, Index step, float* line) {
  for (Index seed = 0; seed < count; ++seed) {
    for (Index i = 0; i < step; i += kLanes) store(line + seed * step + i, splat(seeds[seed]));
  }
}

RSD_INLINE void count_members(Lattice lattice, Bytes corners, float* lines, float* counts) {
  sum_by_seed(
      lattice, corners, [](Index, Index, int) { return splat(1.f); }, lines, counts);
}

RSD_INLINE void average(float* sums, const float* counts, Index seeds, float empty) {
  for (Index seed = 0; seed < seeds; ++seed) {
    sums[seed] = counts[seed] > 0 ? sums[seed] / counts[seed] : empty;
  }
}

RSD_INLINE void sum_channel(Lattice lattice, Bytes corners, const float* plane, Index stride,
                            float* lines, float* sums) {
  sum_by_seed(
      lattice, corners,
      [=](Index row, Index column, int) { return load(plane + row * stride + column); }, lines,
      sums);
}

class Slic {
 public:
  RSD_INLINE Slic(Floats in, Floats valid, Index step, float compactness)
      : in_(in), valid_(valid), lattice_{step, in.rows, in.columns}, width_(in.columns + kLanes) {
    spatial_weight_ = compactness * compactness / float(step * step);
    const Index seeds = lattice_.seeds(), planes = in.channels + 2;
    const Index floats = (planes + 1) * seeds + (2 * planes + 7) * width_ + in.rows;
    Arena arena(floats * 4 + in.rows * in.columns, 7);
    counts_ = arena.take<float>(seeds);
    centres_ = arena.take<float>(planes * seeds);
    lines_ = arena.take<float>(6 * width_);
    spread_ = arena.take<float>(2 * planes * width_);
    across_ = arena.take<float>(width_);
    down_ = arena.take<float>(in.rows);
    corners_ = {
        arena.take<std::uint8_t>(in.rows * in.columns), 1, in.rows, in.columns, 0, in.columns};
    for (Index i = 0; i < in.columns; ++i) across_[i] = float(i % step) + 0.5f;
    for (Index i = 0; i < in.rows; ++i) down_[i] = float(i % step) + 0.5f;
  }

  RSD_INLINE void join_nearest_corners() {
    const float half = float(lattice_.step) / 2;
    for (Index row = 0; row < lattice_.rows; ++row) {
      const I32 left = I32{} + (down_[row] > half ? 2 : 0);
      for_each_vector(lattice_.columns, [&](Index column) {
        write(row, column, load(across_ + column) > half ? left + 1 : left);
      });
    }
  }

  // Moves each seed to its pixels' mean: the features, then the offset from its lattice corner.
  RSD_INLINE void move_seeds() {
    const Bytes corners{corners_.data, 1, lattice_.rows, lattice_.columns, 0, corners_.row_stride};
    const Index seeds = lattice_.seeds(), channels = in_.channels;
    const float step = float(lattice_.step), *across = across_, *down = down_;
    count_members(lattice_, corners, lines_, counts_);
    for (Index channel = 0; channel < channels; ++channel) {
      sum_channel(lattice_, corners, in_.at(channel, 0), in_.row_stride, lines_,
                  centres_ + channel * seeds);
    }
    sum_by_seed(
        lattice_, corners,
        [=](Index, Index column, int c) { return load(across + column) - float(c % 2) * step; },
        lines_, centres_ + channels * seeds);
    sum_by_seed(
        lattice_, corners,
        [=](Index row, Index, int c) { return splat(down[row] - float(c / 2) * step); }, lines_,
        centres_ + (channels + 1) * seeds);
    for (Index plane = 0; plane < channels + 2; ++plane) {
      average(centres_ + plane * seeds, counts_, seeds, kFar);
    }
  }

  RSD_INLINE void join_nearest_seeds() {
    const Index step = lattice_.step, seeds = lattice_.seeds(), across = lattice_.seed_columns();
    const Index planes = in_.channels + 2;
    drop_outer_blocks();
    for (Index seed_row = 0; seed_row <= lattice_.rows / step; ++seed_row) {
      float* below = spread_ + seed_row % 2 * planes * width_;
      const float* above = spread_ + (seed_row + 1) % 2 * planes * width_;
      for (Index plane = 0; plane < planes; ++plane) {
        spread(centres_ + plane * seeds + seed_row * across, across, step, below + plane * width_);
      }
      for (Index row = (seed_row - 1) * step; seed_row > 0 && row < seed_row * step; ++row) {
        for_each_vector(lattice_.columns, [&](Index column) {
          write(row, column, nearest(row, column, above, below));
        });
      }
    }
  }

  RSD_INLINE void copy_to(MutableBytes out) const {
    for (Index row = 0; row < out.rows; ++row) {
      __builtin_memcpy(out.at(0, row), corners_.at(0, row), std::size_t(out.columns));
    }
  }

 private:
  RSD_INLINE void drop_outer_blocks() {
    const Index step = lattice_.step;
    in_.data = in_.at(0, step) + step;
    valid_.data = valid_.at(0, step) + step;
    lattice_.rows -= 2 * step;
    lattice_.columns -= 2 * step;
  }

  RSD_INLINE I32 nearest(Index row, Index column, const float* above, const float* below) const {
    const Index step = lattice_.step, channels = in_.channels;
    const float* seeds[4] = {above + column, above + column + step, below + column,
                             below + column + step};
    F32 distance[4];
    RSD_UNROLL for (int c = 0; c < 4; ++c) {
      const F32 x =
          load(across_ + column) - float(c % 2 * step) - load(seeds[c] + channels * width_);
      const F32 y = down_[row] - float(c / 2 * step) - load(seeds[c] + (channels + 1) * width_);
      distance[c] = multiply_add(x, x, y * y) * spatial_weight_;
    }
    for (Index channel = 0; channel < channels; ++channel) {
      const F32 value = load(in_.at(channel, row) + column);
      RSD_UNROLL for (int c = 0; c < 4; ++c) {
        const F32 gap = value - load(seeds[c] + channel * width_);
        distance[c] = multiply_add(gap, gap, distance[c]);
      }
    }
    I32 corner = {};
    RSD_UNROLL for (int c = 1; c < 4; ++c) {
      corner = distance[c] < distance[0] ? I32{} + c : corner;
      distance[0] = minimum(distance[c], distance[0]);
    }
    return corner;
  }

  RSD_INLINE void write(Index row, Index column, I32 corner) {
    store_bytes(corners_.at(0, row) + column,
                load(valid_.at(0, row) + column) > 0.f ? corner : I32{} + kNoSegment);
  }

  Floats in_, valid_;
  Lattice lattice_;
  Index width_;
  float spatial_weight_;
  float *counts_, *centres_, *lines_, *spread_;
  float *across_, *down_;  // A pixel centre's place within its block.
  MutableBytes corners_;
};

// The output is `iterations` blocks smaller than the inputs on every side.
void segment(Floats in, Floats valid, Index step, Index iterations, float compactness,
             MutableBytes corners) {
  Slic slic(in, valid, step, compactness);
  slic.join_nearest_corners();
  for (Index iteration = 0; iteration < iterations; ++iteration) {
    slic.move_seeds();
    slic.join_nearest_seeds();
  }
  slic.copy_to(corners);
}

}  // namespace rsd::RSD_VARIANT
