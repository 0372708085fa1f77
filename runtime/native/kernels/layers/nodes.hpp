// Superpixels as the nodes of a graph. A grid of nodes has one for each corner of its blocks.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/step_binder.hpp"

namespace rsd {

inline Call bind_node_spread(StepBinder& step) {
  const Element element = step.out.element;
  step.takes({kSuperpixels, element}, {kFloats, kSigns, kInt8});
  const Index side = step.on_superpixels(1, 0, false);
  step.check(step.in(1).stride == side * step.out.scale);
  step.check(step.in(1).channels == step.out.channels);
  return [=](const Kernels& kernels, const View* in, const View& out) {
    const Bytes corners = bytes(in[0]);
    if (element == kFloats) {
      kernels.node_spread(floats(in[1]), corners, side, out.as<float>());
    } else if (element == kSigns) {
      kernels.node_spread_signs(bytes(in[1]), corners, side, out.as<std::uint8_t>());
    } else {
      kernels.node_spread_int8(in[1].as<const std::int32_t>(), corners, side,
                               out.as<std::int32_t>());
    }
  };
}

inline Call bind_adjacency(StepBinder& step) {
  step.takes({kSuperpixels}, {kFloats});
  step.check(step.out.channels == kLinkSide * kLinkSide);
  const Index side = step.on_superpixels(1, 2, true);
  step.set_pace(Pace::kBatch);
  return [=](const Kernels& kernels, const View* in, const View& out) {
    kernels.adjacency(bytes(in[0]), side, out.as<float>());
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "integer_conv.hpp"
#include "superpixels.hpp"

namespace rsd::RSD_VARIANT {

// Gives each pixel its node's value, or `none` without a node. `lines` holds two rows.
template <class T>
void spread_grid(Planes<const T> nodes, Bytes corners, Index step, T none, T* lines,
                 Planes<T> out) {
  const Index width = line_width(out.columns, step);
  for (Index block = 0; block * step < out.rows; ++block) {
    for (Index channel = 0; channel < out.channels; ++channel) {
      spread(nodes.at(channel, block), nodes.columns, step, lines);
      spread(nodes.at(channel, block + 1), nodes.columns, step, lines + width);
      const std::uint8_t* first = corners.at(0, block * step);
      T* target = out.at(channel, block * step);
      const Index corner_stride = corners.row_stride, stride = out.row_stride;
      for_each_vector(out.columns, [=](Index column) {
        const T *above = lines + column, *below = above + width;
        const I32 node[4] = {load<I32>(above), load<I32>(above + step), load<I32>(below),
                             load<I32>(below + step)};
        for (Index row = 0; row < step; ++row) {
          const I32 corner = widen(first + row * corner_stride + column);
          I32 value = I32{} + std::int32_t(none);
          RSD_UNROLL for (int c = 0; c < 4; ++c) value = corner == c ? node[c] : value;
          store(target + row * stride + column, value);
        }
      });
    }
  }
}

void node_spread(Floats nodes, Bytes corners, Index step, MutableFloats out) {
  auto* lines = static_cast<float*>(scratch(line_floats(out.channels, out.columns, step) * 4));
  spread_grid(nodes, corners, step, 0.f, lines, out);
}

void node_spread_int8(Int8Words nodes, Bytes corners, Index step, MutableInt8Words out) {
  auto* lines = static_cast<std::int32_t*>(scratch(2 * line_width(out.columns, step) * 4));
  spread_grid(nodes, corners, step, std::int32_t(kIsUnsigned ? kTopBits : 0), lines, out);
}

// A pixel without data gets +1, the sign of the 0 that it gets in floats.
void node_spread_signs(Bytes nodes, Bytes corners, Index step, MutableBytes out) {
  const Index width = out.columns + step + kMinColumns;
  auto* lines = static_cast<std::uint8_t*>(scratch(2 * width));
  for (Index plane = 0; plane < out.channels; ++plane) {
    for (Index node_row = 0; node_row < nodes.rows; ++node_row) {
      std::uint8_t* below = lines + node_row % 2 * width;
      const std::uint8_t* above = lines + (node_row + 1) % 2 * width;
      for (Index node = 0; node < nodes.columns; ++node) {
        const Short copies = Short{} + nodes.at(plane, node_row)[node];
        for (Index i = 0; i < step; i += kMinColumns) store(below + node * step + i, copies);
      }
      for (Index next = 0; node_row > 0 && next < out.columns; next += kMinColumns) {
        const Index column = smaller(next, out.columns - kMinColumns);
        const Short node[4] = {load<Short>(above + column), load<Short>(above + column + step),
                               load<Short>(below + column), load<Short>(below + column + step)};
        for (Index row = (node_row - 1) * step; row < node_row * step; ++row) {
          const Short corner = load<Short>(corners.at(0, row) + column);
          Short value = Short(corner > 3);
          RSD_UNROLL for (std::uint8_t c = 0; c < 4; ++c) value |= Short(corner == c) & node[c];
          store(out.at(plane, row) + column, value);
        }
      }
    }
  }
}

// Plane (2 + down) x 5 + 2 + across is 1 where a node touches the one that many nodes away; the
// middle plane, where it has any pixel. The nodes are those of a window two blocks smaller.
void adjacency(Bytes corners, Index step, MutableFloats out) {
  const Index columns = corners.columns, across = columns / step + 1;
  const Index nodes = (corners.rows / step + 1) * across;
  Arena arena(((corners.rows + 5) * columns + nodes) * 4, 4);
  // Numbered so that the difference between two pixels' nodes is their link's plane.
  std::int32_t* numbers = arena.take<std::int32_t>(corners.rows * columns);
  std::int32_t* blocks = arena.take<std::int32_t>(columns);
  std::int32_t* lines = arena.take<std::int32_t>(4 * columns);
  std::int32_t* links = arena.take<std::int32_t>(nodes);
  for (Index column = 0; column < columns; ++column) blocks[column] = std::int32_t(column / step);
  for (Index node = 0; node < nodes; ++node) links[node] = 0;
  for (Index row = step - 1; row <= corners.rows - step; ++row) {
    for_each_vector(columns, [&](Index column) {
      const I32 corner = widen(corners.at(0, row) + column);
      const I32 number = (std::int32_t(row / step) + (corner >> 1)) * std::int32_t(kLinkSide) +
                         load<I32>(blocks + column) + (corner & 1);
      store(numbers + row * columns + column, corner < 4 ? number : I32{} - 1);
    });
  }
  constexpr std::int32_t kSelf = kLinkSide * kLinkSide / 2;
  for (Index block = 1; block < corners.rows / step - 1; ++block) {
    for_each_vector(columns - 2 * step, [&](Index inner) {
      I32 by_corner[4] = {};
      for (Index row = block * step; row < (block + 1) * step; ++row) {
        const std::int32_t* pixel = numbers + row * columns + step + inner;
        const I32 node = load<I32>(pixel), corner = widen(corners.at(0, row) + step + inner);
        const Index neighbours[] = {-columns, -1, 1, columns};
        I32 bits = I32{} + (1 << kSelf);
        RSD_UNROLL for (Index offset : neighbours) {
          const I32 other = load<I32>(pixel + offset);
          bits |= (other | node) >= 0 ? (I32{} + 1) << ((other - node + kSelf) & 31) : I32{};
        }
        RSD_UNROLL for (int c = 0; c < 4; ++c) by_corner[c] |= (corner == c) & bits;
      }
      RSD_UNROLL for (int c = 0; c < 4; ++c) {
        store(lines + c * columns + step + inner, by_corner[c]);
      }
    });
    for (Index c = 0; c < 4; ++c) {
      for (Index left = 1; left < across - 2; ++left) {
        std::int32_t bits = 0;
        for (Index i = 0; i < step; ++i) bits |= lines[c * columns + left * step + i];
        links[(block + c / 2) * across + left + c % 2] |= bits;
      }
    }
  }
  for (Index plane = 0; plane < out.channels; ++plane) {
    for (Index row = 0; row < out.rows; ++row) {
      const std::int32_t* bits = links + (row + 2) * across + 2;
      float* target = out.at(plane, row);
      for (Index node = 0; node < out.columns; ++node)
        target[node] = float(bits[node] >> plane & 1);
    }
  }
}

}  // namespace rsd::RSD_VARIANT
#endif
