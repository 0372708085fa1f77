// SLIC superpixels on a lattice.
//
// Seeds start on the corners of step x step blocks. A pixel belongs to one of its block's four
// corners: 0 and 1 above, 2 and 3 below. A seed depends on the four blocks around it alone, so each
// pass drops one block on every side, and what remains does not depend on the window.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/step_binder.hpp"

namespace rsd {

inline Call bind_nearest_corners(StepBinder& step) {
  step.takes({kFloats}, {kSuperpixels});
  const Index side = step.on_superpixels(1, 0, false);
  return [=](const Kernels& kernels, const View* in, const View& out) {
    kernels.join_nearest_corners(floats(in[0]), side, out.as<std::uint8_t>());
  };
}

// The inputs are the values, and last their superpixels.
inline Call bind_node_mean(StepBinder& step) {
  const Index count = step.count, last = count - 1, channels = step.float_channels(last);
  step.gives({kFloats});
  step.check(channels > 0 && step.in(last).element == kSuperpixels);
  step.check(step.out.channels == channels || step.out.channels == channels + 2);
  const Index side = step.on_superpixels(count, 1, true);
  step.set_pace(Pace::kNodeRow);
  return [=](const Kernels& kernels, const View* in, const View& out) {
    Floats above[kMostInputs], below[kMostInputs];
    std::transform(in, in + last, above, floats);
    std::transform(in + count, in + count + last, below, floats);
    const BlockRows rows{above, below, last, {bytes(in[last]), bytes(in[count + last])}};
    kernels.average_nodes(rows, side, out.as<float>());
  };
}

// The inputs are the guides, their mask, and the seeds.
inline Call bind_nearest_seeds(StepBinder& step) {
  const Index guides = step.count - 2, side = step.on_superpixels(step.count - 1, 0, false);
  step.check(guides > 0 && step.in(-2).element == kFloats && step.in(-1).element == kFloats);
  step.check(step.in(-1).stride == side * step.out.scale);
  step.check(step.in(-1).channels == step.float_channels(guides) + 2);
  step.gives({kSuperpixels});
  const float compactness = step.float_setting("compactness");
  return [=](const Kernels& kernels, const View* in, const View& out) {
    Floats runs[kMostInputs];
    std::transform(in, in + guides, runs, floats);
    kernels.join_nearest_seeds(runs, guides, floats(in[guides]), floats(in[guides + 1]), side,
                               compactness, out.as<std::uint8_t>());
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "kernels/transpose.hpp"

namespace rsd::RSD_VARIANT {

// An empty seed lies this far away, so that no pixel joins it.
constexpr float kFar = 1e15f;

// Room for a row of pixels, a block more, and vectors that run past its end.
RSD_INLINE Index line_width(Index columns, Index step) {
  return round_up(columns + step, kLanes) + 2 * kLanes;
}

// The floats that either step of SLIC needs as `lines`.
RSD_INLINE Index line_floats(Index channels, Index columns, Index step) {
  return 2 * (channels + 3) * line_width(columns, step);
}

// Sums kCount planes down each column of two blocks, for the node on its left and on its right.
// Without `values`, it sums 1 and each pixel's distance below the nodes.
template <int kCount>
RSD_INLINE void sum_columns(const Floats* const* values, Index first, const Bytes* corners,
                            Index step, float* lines, Index width) {
  for_each_vector(corners->columns, [&](Index column) {
    F32 left[kCount] = {}, right[kCount] = {};
    for (int block = 0; block < 2; ++block) {
      const std::uint8_t* corner = corners[block].data + column;
      const float* pixel = values ? values[block]->at(first, 0) + column : nullptr;
      const Index plane = values ? values[block]->channel_stride : 0;
      for (Index row = 0; row < step; ++row) {
        const I32 joined = widen(corner + row * corners[block].row_stride);
        prefetch(corner, row * corners[block].row_stride + 64);
        const F32 is_left = joined == 2 - 2 * block ? splat(1.f) : F32{};
        const F32 is_right = joined == 3 - 2 * block ? splat(1.f) : F32{};
        RSD_UNROLL for (int i = 0; i < kCount; ++i) {
          const F32 value = values ? load(pixel + row * values[block]->row_stride + i * plane)
                            : i    ? splat(float(row + (block - 1) * step) + 0.5f)
                                   : splat(1.f);
          if (values) prefetch(pixel, row * values[block]->row_stride + i * plane + 32);
          left[i] = add_exact_product(value, is_left, left[i]);
          right[i] = add_exact_product(value, is_right, right[i]);
        }
      }
    }
    RSD_UNROLL for (int i = 0; i < kCount; ++i) {
      store(lines + 2 * i * width + column, left[i]);
      store(lines + (2 * i + 1) * width + column, right[i]);
    }
  });
}

// From such a pair of lines to each node's total, at the start of the first. The order of the
// additions does not depend on the vectors' width.
inline void total_by_node(float* line, Index width, Index nodes, Index step) {
  for (Index i = 0; i < nodes * step; i += kLanes) {
    store(line + i, load(line + i + step) + load(line + width + i));
  }
  for (; step % 2 == 0; step /= 2) {
    for (Index i = 0; 2 * i < nodes * step; i += kLanes) {
      const F32 a = load(line + 2 * i), b = load(line + 2 * i + kLanes);
      store(line + i, every_second<0>(a, b, kEachLane) + every_second<1>(a, b, kEachLane));
    }
  }
  for (Index node = 0; step > 1 && node < nodes; ++node) {
    float sum = line[node * step];
    for (Index i = 1; i < step; ++i) sum += line[node * step + i];
    line[node] = sum;
  }
}

// Each pixel centre's place within its block.
RSD_INLINE void fill_places(float* across, Index columns, Index step) {
  for (Index i = 0; i < step; ++i) across[i] = float(i) + 0.5f;
  for (Index done = step; done < columns; done *= 2) {
    __builtin_memcpy(across + done, across, std::size_t(smaller(done, columns - done)) * 4);
  }
}

// Each node's mean, or 0 without pixels. Two channels more make it a seed, with its offset from its
// corner; an empty seed is `kFar`.
void average_nodes(const BlockRows& in, Index step, MutableFloats out) {
  constexpr int kGroup = 4;
  const Index columns = in.corners->columns, width = line_width(columns, step), nodes = out.columns;
  auto* lines = static_cast<float*>(scratch(line_floats(out.channels, columns, step) * 4));
  Index channels = 0;
  for (Index run = 0; run < in.runs; ++run) channels += in.above[run].channels;
  const bool is_seed = out.channels > channels;
  for (Index line = 0; line < 2 * (channels + 3); ++line) {
    __builtin_memset(lines + line * width + columns, 0, std::size_t(width - columns) * 4);
  }
  float *counts = lines, *sums = lines + 4 * width, *sideways = sums + 2 * channels * width;
  sum_columns<2>(nullptr, 0, in.corners, step, counts, width);
  if (is_seed) {
    fill_places(sideways, columns, step);
    for (Index i = 0; i < columns; i += kLanes) {
      const F32 across = load(sideways + i);
      store(sideways + i, across * load(counts + i));
      store(sideways + width + i, (across - float(step)) * load(counts + width + i));
    }
  }
  total_by_node(counts, width, nodes, step);
  const auto put = [&](float* line, Index channel) {
    total_by_node(line, width, nodes, step);
    for (Index i = 0; i < nodes; i += kLanes) {
      const F32 count = load(counts + i);
      store(line + i, count > 0.f ? load(line + i) / count : splat(is_seed ? kFar : 0.f));
    }
    __builtin_memcpy(out.at(channel, 0), line, std::size_t(nodes) * 4);
  };
  Index channel = 0;
  for (Index run = 0; run < in.runs; ++run) {
    const Floats* const values[] = {in.above + run, in.below + run};
    for (Index first = 0; first < values[0]->channels;) {
      const Index rest = values[0]->channels - first,
                  count = rest >= kGroup ? kGroup : 2 - rest % 2;
      if (count == kGroup) sum_columns<kGroup>(values, first, in.corners, step, sums, width);
      if (count == 2) sum_columns<2>(values, first, in.corners, step, sums, width);
      if (count == 1) sum_columns<1>(values, first, in.corners, step, sums, width);
      for (Index i = 0; i < count; ++i) put(sums + 2 * i * width, channel++);
      first += count;
    }
  }
  if (is_seed) put(sideways, channels), put(counts + 2 * width, channels + 1);
}

// Repeats each of a row of seeds `step` times, so that pixels find their seeds by column.
template <class T>
RSD_INLINE void spread(const T* seeds, Index count, Index step, T* line) {
  typedef T Eight __attribute__((vector_size(kVectorBytes < 32 ? kVectorBytes : 32)));
  for (Index seed = 0; seed < count; ++seed) {
    const Eight copies = seeds[seed] - Eight{};
    for (Index i = 0; i < step; i += Index(sizeof copies) / 4) {
      __builtin_memcpy(line + seed * step + i, &copies, sizeof copies);
    }
  }
}

RSD_INLINE void write_corners(const float* valid, I32 corners, std::uint8_t* target) {
  store_bytes(target, load(valid) > 0.f ? corners : I32{} + kNoSegment);
}

void join_nearest_corners(Floats valid, Index step, MutableBytes out) {
  auto* across = static_cast<float*>(scratch(line_width(out.columns, step) * 4));
  const float half = float(step) / 2;
  fill_places(across, out.columns, step);
  for (Index row = 0; row < out.rows; ++row) {
    const I32 left = I32{} + (float(row % step) + 0.5f > half ? 2 : 0);
    const float* mask = valid.at(0, row);
    std::uint8_t* target = out.at(0, row);
    for_each_vector(out.columns, [=](Index column) {
      write_corners(mask + column, load(across + column) > half ? left + 1 : left, target + column);
    });
  }
}

// With a kCount, so many guides' seeds stay at hand down a block; with 0 there may be any number.
template <int kCount>
RSD_INLINE void nearest_in_blocks(const Floats* runs, Index run_count, Index channels, Floats valid,
                                  const float* lines, Index width, Index step, float weight,
                                  MutableBytes out) {
  const Index planes = channels + 2;
  const float* guides[kCount + 1];
  Index strides[kCount + 1];
  for (Index run = 0, next = 0; kCount && run < run_count; ++run) {
    for (Index channel = 0; channel < runs[run].channels; ++channel, ++next) {
      guides[next] = runs[run].at(channel, 0), strides[next] = runs[run].row_stride;
    }
  }
  for_each_vector(out.columns, [&](Index column) {
    const auto seed = [=](int corner, Index plane) {
      return load(lines + (corner / 2 * planes + plane) * width + corner % 2 * step + column);
    };
    const F32 across = load(lines + 2 * planes * width + column);
    F32 x[4], y[4], held[kCount + 1][4];
    RSD_UNROLL for (int c = 0; c < 4; ++c) {
      x[c] = across - float(c % 2 * step) - seed(c, channels), y[c] = seed(c, channels + 1);
      RSD_UNROLL for (int i = 0; i < kCount; ++i) held[i][c] = seed(c, i);
    }
    for (Index row = 0; row < step; ++row) {
      F32 distance[4];
      RSD_UNROLL for (int c = 0; c < 4; ++c) {
        const F32 down = float(row - c / 2 * step) + 0.5f - y[c];
        distance[c] = multiply_add(x[c], x[c], down * down) * weight;
      }
      const auto add = [&](F32 value, auto centre) {
        RSD_UNROLL for (int c = 0; c < 4; ++c) {
          const F32 gap = value - centre(c);
          distance[c] = multiply_add(gap, gap, distance[c]);
        }
      };
      RSD_UNROLL for (int i = 0; i < kCount; ++i) {
        add(load(guides[i] + row * strides[i] + column), [&](int c) { return held[i][c]; });
      }
      for (Index run = 0, plane = 0; !kCount && run < run_count; ++run) {
        for (Index channel = 0; channel < runs[run].channels; ++channel, ++plane) {
          add(load(runs[run].at(channel, row) + column), [&](int c) { return seed(c, plane); });
        }
      }
      I32 corner = {};
      RSD_UNROLL for (int c = 1; c < 4; ++c) {
        corner = distance[c] < distance[0] ? I32{} + c : corner;
        distance[0] = minimum(distance[c], distance[0]);
      }
      write_corners(valid.at(0, row) + column, corner, out.at(0, row) + column);
    }
  });
}

// Works on one row of blocks, between two rows of seeds.
void join_nearest_seeds(const Floats* runs, Index count, Floats valid, Floats seeds, Index step,
                        float compactness, MutableBytes out) {
  auto* lines = static_cast<float*>(scratch(line_floats(seeds.channels, out.columns, step) * 4));
  const Index width = line_width(out.columns, step), planes = seeds.channels;
  for (Index line = 0; line < 2 * planes; ++line) {
    spread(seeds.at(line % planes, line / planes), seeds.columns, step, lines + line * width);
  }
  fill_places(lines + 2 * planes * width, out.columns, step);
  const float weight = compactness * compactness / float(step * step);
  if (planes == 4)
    return nearest_in_blocks<2>(runs, count, 2, valid, lines, width, step, weight, out);
  if (planes == 5)
    return nearest_in_blocks<3>(runs, count, 3, valid, lines, width, step, weight, out);
  nearest_in_blocks<0>(runs, count, planes - 2, valid, lines, width, step, weight, out);
}

}  // namespace rsd::RSD_VARIANT
#endif
