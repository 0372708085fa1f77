// A small graph for each pixel, from masked sums over the window around it.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/step_binder.hpp"

namespace rsd {

inline Call bind_salient_graph(StepBinder& step) {
  step.takes({kFloats, kFloats}, {kFloats});
  step.set_pace(Pace::kBatch);
  const Index nodes = step.setting("nodes", 1, std::min(step.in(0).channels - 1, Index(256)));
  const Index features = step.in(0).channels - nodes;
  const bool relates = step.has_array("weights");
  step.check(step.out.channels == (1 + relates) * features * nodes && step.radius() <= 64);
  const Salient layer{relates ? step.array("weights", {features, features}) : nullptr,
                      relates ? step.array("bias", {features}) : nullptr, nodes, step.radius()};
  return [=](const Kernels& kernels, const View* in, const View& out) {
    kernels.salient_graph(floats(in[0]), floats(in[1]), layer, out.as<float>());
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "kernels/exp.hpp"

namespace rsd::RSD_VARIANT {

RSD_INLINE F32 dot(const F32* a, Index a_stride, const F32* b, Index b_stride, Index count) {
  F32 sum = a[0] * b[0];
  for (Index i = 1; i < count; ++i) sum = multiply_add(a[i * a_stride], b[i * b_stride], sum);
  return sum;
}

// The graphs of a vector of pixels. Sizes that are 0 here are known only when it runs.
template <Index kFeatures, Index kNodes>
class SalientGraphs {
 public:
  RSD_INLINE SalientGraphs(Floats in, Floats valid, const Salient& layer)
      : in_(in), valid_(valid), layer_(layer), side_(2 * layer.radius + 1) {
    const Index size = features() * nodes(),
                count = nodes() * (nodes() + 1) + features() * features();
    Arena arena(
        nodes() * in.rows * in.columns * 4 + ((side_ + 2) * (size + 1) + count) * kVectorBytes, 7);
    masks_ = arena.take_planes<float>(nodes(), in.rows, in.columns);
    lines_ = arena.take<F32>(side_ * (size + 1));
    table_ = arena.take<F32>(size + 1), attended_ = arena.take<F32>(size);
    relations_ = arena.take<F32>(nodes() * nodes()), weighted_ = arena.take<F32>(nodes());
    scores_ = arena.take<F32>(features() * features());
  }

  RSD_INLINE void run(MutableFloats out) {
    for (Index n = 0; n < nodes(); ++n) {
      for (Index row = 0; row < in_.rows; ++row) {
        const float *logits = in_.at(features() + n, row), *valid = valid_.at(0, row);
        float* mask = masks_.at(n, row);
        for_each_vector(in_.columns, [=](Index column) {
          store(mask + column, sigmoid(load(logits + column)) * load(valid + column));
        });
      }
    }
    for_each_vector(out.columns, [&](Index column) {
      for (Index row = 0; row < in_.rows; ++row) {
        sum_across(row, column);
        if (row < side_ - 1) continue;
        sum_down(row - side_ + 1);
        attend();
        float* target = out.at(0, row - side_ + 1) + column;
        const auto put = [=, stride = out.channel_stride](Index channel, F32 value) {
          store(target + channel * stride, value);
          prefetch(target, channel * stride + 32);
        };
        for (Index i = 0; i < features() * nodes(); ++i) put(i, attended_[i]);
        if (layer_.weights) relate(put);
      }
    });
  }

 private:
  RSD_INLINE Index nodes() const { return kNodes ? kNodes : layer_.nodes; }
  RSD_INLINE Index features() const { return kFeatures ? kFeatures : in_.channels - nodes(); }
  RSD_INLINE F32* line(Index row) const {
    return lines_ + row % side_ * (features() * nodes() + 1);
  }

  // One row's share of the windows: each feature under each mask, and last the valid pixels.
  RSD_INLINE void sum_across(Index row, Index column) {
    F32 *sums = line(row), count = {};
    for (Index i = 0; i < side_; ++i) count += load(valid_.at(0, row) + column + i);
    sums[features() * nodes()] = count;
    const float* masks = masks_.at(0, row) + column;
    const Index stride = masks_.channel_stride, side = side_;
    constexpr Index kGroup = kNodes ? kNodes : 1;
    for (Index c = 0; c < features(); ++c) {
      const float* values = in_.at(c, row) + column;
      prefetch(values, 32);
      for (Index first = 0; first < nodes(); first += kGroup) {
        F32 group[kGroup] = {};
        for (Index i = 0; i < side; ++i) {
          const F32 value = load(values + i);
          RSD_UNROLL for (Index n = 0; n < kGroup; ++n) {
            group[n] = multiply_add(value, load(masks + (first + n) * stride + i), group[n]);
          }
        }
        RSD_UNROLL for (Index n = 0; n < kGroup; ++n) sums[c * nodes() + first + n] = group[n];
      }
    }
  }

  RSD_INLINE void sum_down(Index top) {
    const Index size = features() * nodes();
    F32* __restrict table = table_;
    for (Index i = 0; i <= size; ++i) table[i] = F32{};
    for (Index row = top; row < top + side_; ++row) {
      const F32* __restrict sums = line(row);
      RSD_UNROLL for (Index i = 0; i <= size; ++i) table[i] += sums[i];
    }
    const F32 scale = float(side_) / maximum(table[size], splat(1.f));
    for (Index i = 0; i < size; ++i) table[i] *= scale;
  }

  // softmax(T T') T, for the table T of (features, nodes).
  RSD_INLINE void attend() {
    const Index count = features(), width = nodes();
    const F32* __restrict table = table_;
    F32* __restrict scores = scores_, * __restrict attended = attended_;
    for (Index c = 0; c < count; ++c) {
      for (Index d = 0; d <= c; ++d) {
        scores[c * count + d] = scores[d * count + c] =
            dot(table + c * width, 1, table + d * width, 1, width);
      }
    }
    for (Index c = 0; c < count; ++c, scores += count) {
      F32 top = scores[0], total = {};
      for (Index d = 1; d < count; ++d) top = maximum(top, scores[d]);
      for (Index d = 0; d < count; ++d) total += scores[d] = exp_negative(scores[d] - top);
      const F32 inverse = 1.f / total;
      for (Index n = 0; n < width; ++n)
        attended[c * width + n] = dot(scores, 1, table + n, width, count) * inverse;
    }
  }

  // The graph convolution of the attended nodes.
  template <class Put>
  RSD_INLINE void relate(Put put) {
    const Index count = features(), width = nodes();
    const F32* __restrict table = table_, * __restrict attended = attended_;
    F32* __restrict relations = relations_, * __restrict weighted = weighted_;
    for (Index n = 0; n < width; ++n) {
      for (Index m = 0; m <= n; ++m) {
        relations[n * width + m] = relations[m * width + n] =
            sigmoid(dot(table + n, width, table + m, width, count));
      }
    }
    for (Index c = 0; c < count; ++c) {
      for (Index n = 0; n < width; ++n) {
        F32 weight = splat(layer_.bias[c]);
        for (Index d = 0; d < count; ++d) {
          weight =
              multiply_add(splat(layer_.weights[c * count + d]), attended[d * width + n], weight);
        }
        weighted[n] = weight * attended[c * width + n];
      }
      for (Index m = 0; m < width; ++m)
        put((count + c) * width + m, dot(weighted, 1, relations + m * width, 1, width));
    }
  }

  Floats in_, valid_;
  Salient layer_;
  Index side_;
  MutableFloats masks_;
  F32* lines_;  // A ring of the last rows' sums.
  F32 *table_, *attended_, *relations_, *weighted_, *scores_;
};

void salient_graph(Floats in, Floats valid, const Salient& layer, MutableFloats out) {
  if (layer.nodes == 4 && in.channels == 12) return SalientGraphs<8, 4>(in, valid, layer).run(out);
  SalientGraphs<0, 0>(in, valid, layer).run(out);
}

}  // namespace rsd::RSD_VARIANT
#endif
