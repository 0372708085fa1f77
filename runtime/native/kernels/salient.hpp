// A small graph for each pixel, from masked sums over the window around it.
#pragma once

#include "exp.hpp"

namespace rsd::RSD_VARIANT {

RSD_INLINE F32 dot(const F32* a, Index a_stride, const F32* b, Index b_stride, Index count) {
  F32 sum = {};
  for (Index i = 0; i < count; ++i) sum = multiply_add(a[i * a_stride], b[i * b_stride], sum);
  return sum;
}

// `attended` = softmax(T T') T, for T of (features, nodes). `scores` holds a row.
RSD_INLINE void attend(const F32* table, Index features, Index nodes, F32* scores, F32* attended) {
  for (Index c = 0; c < features; ++c) {
    F32 top = splat(-__builtin_inff()), total = {};
    for (Index d = 0; d < features; ++d) {
      scores[d] = dot(table + c * nodes, 1, table + d * nodes, 1, nodes);
      top = maximum(top, scores[d]);
    }
    for (Index d = 0; d < features; ++d) total += scores[d] = exp_negative(scores[d] - top);
    const F32 inverse = 1.f / total;
    for (Index n = 0; n < nodes; ++n) {
      attended[c * nodes + n] = dot(scores, 1, table + n, nodes, features) * inverse;
    }
  }
}

void salient_graph(Floats in, Floats valid, const Salient& layer, MutableFloats out) {
  const Index nodes = layer.nodes, features = in.channels - nodes, side = 2 * layer.radius + 1;
  const Index area = in.rows * in.columns, taps = side * side, size = features * nodes;
  Arena arena(
      nodes * area * 4 + (2 * size + nodes * (nodes + taps + 1) + taps + features) * kVectorBytes,
      8);
  float* masks = arena.take<float>(nodes * area);
  F32 *table = arena.take<F32>(size), *attended = arena.take<F32>(size);
  F32 *gates = arena.take<F32>(nodes * taps), *values = arena.take<F32>(taps);
  F32 *relations = arena.take<F32>(nodes * nodes), *weighted = arena.take<F32>(nodes);
  F32* scores = arena.take<F32>(features);
  for (Index n = 0; n < nodes; ++n) {
    for (Index row = 0; row < in.rows; ++row) {
      for_each_vector(in.columns, [&](Index column) {
        store(masks + n * area + row * in.columns + column,
              sigmoid(load(in.at(features + n, row) + column)) * load(valid.at(0, row) + column));
      });
    }
  }

  for (Index row = 0; row < out.rows; ++row) {
    for_each_vector(out.columns, [&](Index column) {
      const auto gather = [&](const float* plane, Index stride, F32* window) {
        for (Index down = 0; down < side; ++down) {
          for (Index i = 0; i < side; ++i) {
            *window++ = load(plane + (row + down) * stride + column + i);
          }
        }
      };
      gather(valid.data, valid.row_stride, values);
      F32 count = {};
      for (Index tap = 0; tap < taps; ++tap) count += values[tap];
      const F32 scale = float(side) / maximum(count, splat(1.f));
      for (Index n = 0; n < nodes; ++n) gather(masks + n * area, in.columns, gates + n * taps);
      for (Index c = 0; c < features; ++c) {
        gather(in.at(c, 0), in.row_stride, values);
        for (Index n = 0; n < nodes; ++n) {
          table[c * nodes + n] = dot(values, 1, gates + n * taps, 1, taps) * scale;
        }
      }
      attend(table, features, nodes, scores, attended);
      for (Index i = 0; i < size; ++i) store(out.at(i, row) + column, attended[i]);
      if (!layer.weights) return;

      for (Index n = 0; n < nodes; ++n) {
        for (Index m = 0; m <= n; ++m) {
          relations[n * nodes + m] = relations[m * nodes + n] =
              sigmoid(dot(table + n, nodes, table + m, nodes, features));
        }
      }
      for (Index c = 0; c < features; ++c) {
        for (Index n = 0; n < nodes; ++n) {
          F32 weight = splat(layer.bias[c]);
          for (Index d = 0; d < features; ++d) {
            weight = multiply_add(splat(layer.weights[c * features + d]), attended[d * nodes + n],
                                  weight);
          }
          weighted[n] = weight * attended[c * nodes + n];
        }
        for (Index m = 0; m < nodes; ++m) {
          store(out.at(size + c * nodes + m, row) + column,
                dot(weighted, 1, relations + m * nodes, 1, nodes));
        }
      }
    });
  }
}

}  // namespace rsd::RSD_VARIANT
