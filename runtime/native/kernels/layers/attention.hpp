// Long- and short-range attention between the nodes of a grid, and then a ReLU or a sign.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/step_binder.hpp"

namespace rsd {

inline Call bind_graph_attention(StepBinder& step) {
  step.takes({kFloats, kFloats}, {kFloats, kSigns});
  step.set_pace(Pace::kBatch);
  const Attention layer{step.setting("keys", 1, 65536),
                        step.setting("long_range", 0, step.out.channels), step.radius()};
  step.check(step.in(0).channels == layer.keys + step.out.channels);
  step.check(step.in(1).channels == kLinkSide * kLinkSide && layer.radius >= kLinkSide / 2);
  const Element element = step.out.element;
  return [=](const Kernels& kernels, const View* in, const View& out) {
    const FloatsOrSigns target(out, element);
    kernels.graph_attention(floats(in[0]), floats(in[1]), layer, target.floats, target.signs);
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "kernels/exp.hpp"

namespace rsd::RSD_VARIANT {

// Writes one over the root of each node's degree.
RSD_INLINE void degree_scales(const Floats& links, float* scales) {
  for (Index row = 0; row < links.rows; ++row) {
    for_each_vector(links.columns, [&](Index column) {
      F32 degree = {};
      for (Index plane = 0; plane < links.channels; ++plane) {
        degree += load(links.at(plane, row) + column);
      }
      store(scales + row * links.columns + column, 1.f / root(maximum(degree, splat(1.f))));
    });
  }
}

template <Index kSide>
RSD_INLINE F32 weighted_sum(const float* corner, Index stride, const F32* weights, Index side) {
  F32 total = {};
  for (Index down = 0; down < (kSide ? kSide : side); ++down) {
    F32 line = {};
    for (Index i = 0; i < (kSide ? kSide : side); ++i) {
      line = multiply_add(*weights++, load(corner + down * stride + i), line);
    }
    total += line;
  }
  return total;
}

template <Index kCount>
RSD_INLINE F32 key_product(const F32* keys, const float* other, Index stride, Index count) {
  F32 sum = {};
  for (Index k = 0; k < (kCount ? kCount : count); ++k)
    sum = multiply_add(keys[k], load(other + k * stride), sum);
  return sum;
}

void graph_attention(Floats in, Floats links, const Attention& layer, MutableFloats out,
                     MutableBytes signs) {
  constexpr Index kNear = kLinkSide / 2, kSelf = kLinkSide * kLinkSide / 2;
  const Index radius = layer.radius, side = 2 * radius + 1, middle = side * side / 2;
  const Index outputs = in.channels - layer.keys;
  Arena arena(in.rows * in.columns * 4 + (side * side + layer.keys) * kVectorBytes, 3);
  float* scales = arena.take<float>(in.rows * in.columns);
  F32* far = arena.take<F32>(side * side);
  F32* keys = arena.take<F32>(layer.keys);
  degree_scales(links, scales);

  for (Index row = 0; row < in.rows - 2 * radius; ++row) {
    for_each_vector(in.columns - 2 * radius, [&](Index column) {
      const Index y = row + radius, x = column + radius;
      for (Index k = 0; k < layer.keys; ++k) keys[k] = load(in.at(k, y) + x);
      F32 near[kLinkSide * kLinkSide], total = splat(1.f);
      for (Index down = 0; down < side; ++down) {
        for (Index i = 0; i < side; ++i) {
          const float* other = in.at(0, row + down) + column + i;
          const F32 dot = layer.keys == 8
                              ? key_product<8>(keys, other, in.channel_stride, 0)
                              : key_product<0>(keys, other, in.channel_stride, layer.keys);
          total += far[down * side + i] =
              sigmoid(dot) * load(links.at(kSelf, row + down) + column + i);
        }
      }
      const F32 scale = load(scales + y * in.columns + x), inverse = 1.f / total;
      for (Index link = 0; link < kLinkSide * kLinkSide; ++link) {
        const Index down = link / kLinkSide - kNear, i = link % kLinkSide - kNear;
        near[link] = far[middle + down * side + i] * load(links.at(link, y) + x) * scale *
                     load(scales + (y + down) * in.columns + x + i);
      }
      near[kSelf] += scale * scale + 1.f;
      for (Index tap = 0; tap < side * side; ++tap) far[tap] *= inverse;
      far[middle] += inverse + 1.f;

      I32 bits = {};
      for (Index output = 0; output < outputs; ++output) {
        const Index channel = layer.keys + output;
        prefetch(in.at(channel, row + side - 1), column + 48);
        const bool is_far = output < layer.long_range;
        const F32 sum =
            is_far && side == 7
                ? weighted_sum<7>(in.at(channel, row) + column, in.row_stride, far, 0)
            : is_far && side != kLinkSide
                ? weighted_sum<0>(in.at(channel, row) + column, in.row_stride, far, side)
                : weighted_sum<kLinkSide>(in.at(channel, y - kNear) + x - kNear, in.row_stride,
                                          is_far ? far : near, 0);
        if (!signs.data) {
          store(out.at(output, row) + column, maximum(sum, F32{}));
          continue;
        }
        bits |= (sum >= 0.f) & (1 << output % 8);
        if (output % 8 == 7 || output == outputs - 1) {
          store_bytes(signs.at(output / 8, row) + column, bits);
          bits = I32{};
        }
      }
    });
  }
}

}  // namespace rsd::RSD_VARIANT
#endif
