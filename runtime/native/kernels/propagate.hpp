// Label propagation: each pixel's strongest edges, and the beliefs that flow along them.
#pragma once

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

// Each lane is a pixel, and keeps its cheapest edges in order as it goes through the offsets.
void cheapest_edges(Floats in, const EdgeSearch& search, MutableFloats costs,
                    Planes<std::int32_t> chosen) {
  const Index reach = (in.rows - costs.rows) / 2, stride = in.channel_stride;
  for (Index row = 0; row < costs.rows; ++row) {
    for_each_vector(costs.columns, [&](Index column) {
      const float* centre = in.at(0, row + reach) + column + reach;
      F32 best[kEdges];
      I32 which[kEdges] = {};
      RSD_UNROLL for (int k = 0; k < kEdges; ++k) best[k] = splat(kUnlinked);
      for (Index index = 0; index < search.offsets; ++index) {
        const Index down = search.places[2 * index], across = search.places[2 * index + 1];
        const float *first = centre, *second = centre + down * in.row_stride + across;
        F32 total{}, scale{}, has_first{}, has_second{};
        for (Index sensor = 0; sensor < search.sensors; ++sensor) {
          F32 squares{};
          for (Index c = 0; c < search.components[sensor]; ++c, first += stride, second += stride) {
            const F32 difference = load(first) - load(second);
            squares = multiply_add(difference, difference, squares);
          }
          const F32 both = load(first) * load(second);  // The sensor's mask follows its components.
          total += both * squares, scale += both * search.scales[sensor];
          has_first += load(first), has_second += load(second);
          first += stride, second += stride;
        }
        // Pixels without a common sensor are as alike as adjacent ones usually are.
        F32 cost = scale > 0 ? total / (scale > 0 ? scale : splat(1)) : splat(1);
        cost += float(down * down + across * across) / search.spatial;
        cost = has_first * has_second > 0 ? cost : splat(kUnlinked);
        I32 place = I32{} + std::int32_t(index);
        RSD_UNROLL for (int k = 0; k < kEdges; ++k) {
          const I32 wins = cost < best[k], former = which[k];
          const F32 loser = wins ? best[k] : cost;
          best[k] = wins ? cost : best[k], which[k] = wins ? place : former;
          cost = loser, place = wins ? former : place;
        }
      }
      RSD_UNROLL for (int k = 0; k < kEdges; ++k) {
        store(costs.at(k, row) + column, best[k]);
        store(chosen.at(k, row) + column, which[k]);
      }
    });
  }
}

// One step for each pixel that has edges: out += step x (what it hears - its echo).
RSD_INLINE void add_influence(const Influence& in, const float* beliefs, float* out) {
  const Index width = in.width, classes = in.classes;
  float* around = static_cast<float*>(scratch(4 * width));
  for (Index pixel = 0; pixel < in.pixels; ++pixel) {
    const Index begin = in.starts[pixel], end = in.starts[pixel + 1];
    if (begin == end) continue;
    float degree = 0;
    for (Index part = 0; part < classes; part += kLanes) {
      F32 sum{};
      degree = 0;
      for (Index edge = begin; edge < end; ++edge) {
        const float weight = in.weights[edge];
        sum = multiply_add(splat(weight), load(beliefs + in.others[edge] * width + part), sum);
        degree += weight * weight;
      }
      store(around + part, sum);
    }
    const float* belief = beliefs + pixel * width;
    for (Index part = 0; part < classes; part += kLanes) {
      F32 heard{}, echoed{};
      for (Index c = 0; c < classes; ++c) {
        heard = multiply_add(splat(around[c]), load(in.influence + c * width + part), heard);
        echoed = multiply_add(splat(belief[c]), load(in.echo + c * width + part), echoed);
      }
      float* target = out + pixel * width + part;
      store(target, load(target) + in.steps[pixel] * (heard - degree * echoed));
    }
  }
}

// The rest of a step: out = beliefs + step x (prior - beliefs). The prior is a row of a table.
RSD_INLINE void relax(const Influence& in, const float* priors, const std::int32_t* rows,
                      const float* beliefs, float* out) {
  for (Index pixel = 0; pixel < in.pixels; ++pixel) {
    for (Index part = 0; part < in.classes; part += kLanes) {
      const F32 belief = load(beliefs + pixel * in.width + part),
                prior = load(priors + rows[pixel] * in.width + part);
      store(out + pixel * in.width + part, belief + in.steps[pixel] * (prior - belief));
    }
  }
}

void propagate(const Influence* parts, Index count, const float* priors, const std::int32_t* rows,
               Index iterations, float* beliefs, float* spare) {
  for (Index iteration = 0; iteration < iterations; ++iteration) {
    relax(parts[0], priors, rows, beliefs, spare);
    for (Index part = 0; part < count; ++part) add_influence(parts[part], beliefs, spare);
    float* former = beliefs;
    beliefs = spare, spare = former;
  }
}

}  // namespace rsd::RSD_VARIANT
