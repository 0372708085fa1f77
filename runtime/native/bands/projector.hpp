// A projection, made ready for one kind of samples.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <vector>

#include "aligned.hpp"
#include "engine/plan.hpp"

namespace rsd {

// It serves one thread at a time, and only its constructor allocates.
class Projector {
 public:
  // The samples will have the type and the bands of `like`. `weight_scale` may be null. Otherwise
  // each component's weights are whole multiples of its scale, and a pixel of 16-bit numbers gets
  // exact sums, whatever type holds them.
  Projector(const Kernels& kernels, const Spectra& like, const Projection& projection,
            const float* weight_scale, const double* unrounded_offset = nullptr)
      : kernels_(kernels),
        bands_(projection.bands, projection.bands + projection.inputs),
        is_used_(std::size_t(like.bands)),
        offset_(projection.offset, projection.offset + projection.inputs),
        weights_(projection.weights,
                 projection.weights + projection.inputs * projection.components),
        components_(projection.components),
        is_diagonal_(projection.inputs == components_) {
    require(projection.inputs > 0, "a projection needs a band");
    for (const std::int32_t band : bands_) {
      require(band >= 0 && band < like.bands && !is_used_[std::size_t(band)],
              "a band is missing, or named twice");
      is_used_[std::size_t(band)] = 1;
    }
    for (Index i = 0; is_diagonal_ && i < Index(weights_.size()); ++i) {
      is_diagonal_ = weights_[std::size_t(i)] == 0 || i % (components_ + 1) == 0;
    }
    if (!weight_scale) return;
    std::vector<double> offset(offset_.begin(), offset_.end());
    if (unrounded_offset) std::copy_n(unrounded_offset, offset.size(), offset.begin());
    signed_ = whole_weights(weight_scale, offset, 0);
    unsigned_ = whole_weights(weight_scale, offset, 32768);
    if (like.type == Sample::kUint8 || like.type == Sample::kFloat32) {
      words_.resize(std::size_t(kConverted * like.bands));
      fits_.resize(kConverted), exact_.resize(std::size_t(kConverted * (components_ + 1)));
    }
  }

  // Writes the components and then the mask, `stride` apart.
  void operator()(const Spectra& in, float* out, Index stride) const {
    if (in.type == Sample::kInt16 && signed_.fits) return multiply(in, signed_, out, stride);
    if (in.type == Sample::kUint16 && unsigned_.fits) return multiply(in, unsigned_, out, stride);
    const bool converts = !words_.empty() && signed_.fits;
    Index first = 0;
    while (converts && first < in.pixels && project_whole(in, first, signed_, out, stride))
      first += kConverted;
    if (first >= in.pixels) return;
    kernels_.project(in,
                     {bands_.data(), offset_.data(), weights_.data(), Index(bands_.size()),
                      components_, is_diagonal_},
                     out, stride);
    for (first = 0; converts && first < in.pixels; first += kConverted) {
      if (!project_whole(in, first, signed_, out, stride) && unsigned_.fits) {
        project_whole(in, first, unsigned_, out, stride);
      }
    }
  }

 private:
  static constexpr Index kConverted = 192;

  // The arrays of a `PairProjection`, for samples that count as `shift` less.
  struct WholeWeights {
    bool fits = false;  // Whether no sum can leave 32 bits.
    float shift = 0;
    std::vector<std::int32_t> pairs, used, centre;
    std::vector<float> scale, bias;
  };

  WholeWeights whole_weights(const float* weight_scale, const std::vector<double>& offset,
                             float shift) const {
    const auto pairs = (is_used_.size() + 1) / 2, components = std::size_t(components_);
    WholeWeights whole;
    whole.shift = shift, whole.pairs.resize(pairs * components), whole.used.resize(pairs);
    for (std::size_t k = 0; k < components; ++k) {
      double centre = 0, total = 0, reach = 0;
      for (std::size_t input = 0; input < bands_.size(); ++input) {
        const double weight =
            std::round(double(weights_[k * bands_.size() + input]) / weight_scale[k]);
        centre += weight * offset[input], total += weight;
        reach += std::abs(weight) * (32768 + std::abs(offset[input] - shift));
        if (!(reach < 2147483000 && std::abs(weight) < 32768)) return {};
        const auto pair = std::size_t(bands_[input] / 2);
        const int half = bands_[input] % 2 * 16;
        whole.pairs[pair * components + k] |=
            std::int32_t((std::uint32_t(std::int32_t(weight)) & 0xffff) << half);
        whole.used[pair] |= std::int32_t(0xffffu << half);
      }
      whole.centre.push_back(std::int32_t(std::round(centre) - total * shift));
      whole.scale.push_back(weight_scale[k]),
          whole.bias.push_back(float((std::round(centre) - centre) * weight_scale[k]));
    }
    whole.fits = true;
    return whole;
  }

  void multiply(const Spectra& in, const WholeWeights& whole, float* out, Index stride) const {
    kernels_.project_pairs(in,
                           {whole.pairs.data(), whole.used.data(), whole.centre.data(),
                            whole.scale.data(), whole.bias.data(), components_, has_dot_},
                           out, stride);
  }

  // Writes those of some pixels that hold only 16-bit numbers. Returns whether all did.
  bool project_whole(const Spectra& in, Index first, const WholeWeights& whole, float* out,
                     Index stride) const {
    const Index count = std::min(kConverted, in.pixels - first);
    if (in.type == Sample::kFloat32 && !may_be_whole(in, first, count)) return false;
    kernels_.as_words(in, first, count, is_used_.data(), whole.shift, words_.data(), fits_.data());
    const Index fitting = std::count(fits_.begin(), fits_.begin() + count, 1);
    if (!fitting) return false;
    const Spectra words{words_.data(), Sample::kInt16, in.bands,
                        count,         in.interleaved, in.nodata - whole.shift};
    if (fitting == count) return multiply(words, whole, out + first, stride), true;
    multiply(words, whole, exact_.data(), kConverted);
    for (Index plane = 0; plane <= components_; ++plane) {
      for (Index i = 0; i < count; ++i) {
        if (fits_[std::size_t(i)])
          out[plane * stride + first + i] = exact_[std::size_t(plane * kConverted + i)];
      }
    }
    return false;
  }

  // One band tells most reflectance apart.
  bool may_be_whole(const Spectra& in, Index first, Index count) const {
    const Index band = bands_[bands_.size() / 2], step = in.interleaved ? in.bands : 1;
    const float* value =
        static_cast<const float*>(in.data) + first * step + band * (in.interleaved ? 1 : in.pixels);
    for (Index i = 0; i < count; ++i, value += step) {
      if (std::abs(*value) < 65536 && *value == float(std::int32_t(*value))) return true;
    }
    return false;
  }

  Kernels kernels_;
  std::vector<std::int32_t> bands_, is_used_;
  std::vector<float> offset_, weights_;
  Index components_;
  bool is_diagonal_;  // A user's network gets the bands themselves.
  WholeWeights signed_, unsigned_;
  bool has_dot_ = has_dot_product();
  mutable Aligned<std::int16_t> words_;
  mutable std::vector<std::int32_t> fits_;
  mutable std::vector<float> exact_;
};

}  // namespace rsd
