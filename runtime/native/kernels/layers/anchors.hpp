// One step of graph convolution between each pixel and its nearest anchors.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/step_binder.hpp"

namespace rsd {

inline Call bind_link_anchors(StepBinder& step) {
  step.takes({kFloats}, {kFloats});
  const Index channels = step.out.channels, links = step.setting("links", 1, kMaxLinks);
  const Index count = step.setting("count", links + 1, 65536);
  step.check(step.in(0).channels == channels && !step.radius());
  const Anchors anchors{step.array("keys", {count, channels}),
                        step.array("bias", {count}),
                        step.array("messages", {channels, count}),
                        count,
                        links,
                        step.float_setting("self_weight")};
  return [=](const Kernels& kernels, const View* in, const View& out) {
    kernels.link_anchors(floats(in[0]), anchors, out.as<float>());
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "kernels/matmul.hpp"

namespace rsd::RSD_VARIANT {

// Turns a vector's scores into weights: each one's lead over the best anchor that is not linked.
template <int kLinks>
RSD_INLINE F32 weigh_anchors(F32* scores, Index count) {
  F32 best[kLinks + 1];
  RSD_UNROLL for (F32& score : best) score = splat(-__builtin_inff());
  for (Index anchor = 0; anchor < count; ++anchor) {
    F32 score = scores[anchor * kPanel];
    RSD_UNROLL for (F32& kept : best) {
      const F32 lower = minimum(kept, score);
      kept = maximum(kept, score);
      score = lower;
    }
  }
  for (Index anchor = 0; anchor < count; ++anchor) {
    scores[anchor * kPanel] = maximum(scores[anchor * kPanel] - best[kLinks], F32{});
  }
  F32 total = splat(1e-3f);
  RSD_UNROLL for (int link = 0; link < kLinks; ++link) total += best[link] - best[kLinks];
  return 1.f / total;
}

// Picks the instance for `links`, whose best scores stay in registers.
template <int kLinks = kMaxLinks>
RSD_INLINE F32 weigh_anchors(F32* scores, Index count, Index links) {
  if constexpr (kLinks > 1) {
    if (links < kLinks) return weigh_anchors<kLinks - 1>(scores, count, links);
  }
  return weigh_anchors<kLinks>(scores, count);
}

void link_anchors(Floats in, const Anchors& anchors, MutableFloats out) {
  Arena arena((in.channels + anchors.count) * kPanel * kVectorBytes, 2);
  F32* panel = arena.take<F32>(in.channels * kPanel);
  F32* scores = arena.take<F32>(anchors.count * kPanel);
  const float self_weight = anchors.self_weight;

  for_each_group<kPanel>(out.rows, out.columns, [&](const Spot* spots) {
    fill_panel(in, spots, panel);
    multiply(panel, in.channels, anchors.keys, anchors.bias, anchors.count,
             [&](Index anchor, int v, F32 sum) { scores[anchor * kPanel + v] = sum; });
    F32 scale[kPanel];
    float* target[kPanel];
    for (int v = 0; v < kPanel; ++v) {
      scale[v] = weigh_anchors(scores + v, anchors.count, anchors.links);
      target[v] = out.at(0, spots[v].row) + spots[v].column;
    }
    const Index stride = out.channel_stride;
    multiply(scores, anchors.count, anchors.messages, nullptr, in.channels,
             [&](Index channel, int v, F32 sum) {
               store(target[v] + channel * stride,
                     multiply_add(sum, scale[v], panel[channel * kPanel + v] * self_weight));
               prefetch(target[v], channel * stride + 2 * kPanel * kLanes);
             });
  });
}

}  // namespace rsd::RSD_VARIANT
#endif
