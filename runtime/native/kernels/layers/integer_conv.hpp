// Convolutions of 8-bit values with 8-bit weights. Their sums are exact, in any order.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include <memory>
#include "engine/convolution.hpp"
#include "engine/integer_weights.hpp"

namespace rsd {

inline Call bind_integer_conv(StepBinder& step) {
  const auto [size, dilation] = KernelShape(step);
  Index quads = 0;
  for (const Tensor& part : step.inputs) step.check(part.element == kInt8), quads += part.planes();
  step.gives({kFloats, kSigns});
  const Index outputs = step.out.channels, count = step.count;
  const Element element = step.out.element;
  const auto weights = std::make_shared<IntegerWeights>(
      step.array<std::int8_t>("weights", {outputs, size, size, quads, 4}),
      step.array<std::int32_t>("bias", {outputs}),
      element == kFloats ? step.array("scale", {outputs}) : nullptr, outputs, size, dilation,
      quads);
  return [=](const Kernels& kernels, const View* in, const View& out) {
    Int8Words runs[kMostInputs];
    for (Index i = 0; i < count; ++i) runs[i] = in[i].as<const std::int32_t>();
    const FloatsOrSigns target(out, element);
    kernels.integer_conv(runs, count, weights->conv, target.floats, target.signs);
  };
}

inline Call bind_quantise(StepBinder& step) {
  const Tensor input = step.in(0);
  step.takes({input.element == kSigns ? kSigns : kFloats}, {kInt8});
  step.check(step.out.channels == input.channels && !step.radius());
  return [=](const Kernels& kernels, const View* in, const View& out) {
    kernels.quantise(channels_of(in[0], input), out.as<std::int32_t>());
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "simd.hpp"

namespace rsd::RSD_VARIANT {

// x86 multiplies unsigned bytes with signed ones, so there a value is stored with 128 added.
constexpr bool kIsUnsigned = kVectorBytes > 16;
constexpr std::uint32_t kTopBits = 0x80808080;

// Adds the products of each word's four bytes. The newer instructions are given as assembly, so
// that the compiler uses them nowhere else.
template <bool kHasDot>
RSD_INLINE I32 add_products(I32 sum, I32 values, I32 weights) {
#if RSD_VECTOR_BYTES == 64
  if constexpr (kHasDot) {
    asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(values), "v"(weights));
    return sum;
  }
  const __m512i pairs = _mm512_maddubs_epi16(__m512i(values), __m512i(weights));
  return sum + I32(_mm512_madd_epi16(pairs, _mm512_set1_epi16(1)));
#elif RSD_VECTOR_BYTES == 32
  const __m256i pairs = _mm256_maddubs_epi16(__m256i(values), __m256i(weights));
  return sum + I32(_mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
#elif defined(RSD_NEON)
  if constexpr (kHasDot) {
    asm(".arch armv8.2-a+dotprod\n\tsdot %0.4s, %1.16b, %2.16b"
        : "+w"(sum)
        : "w"(values), "w"(weights));
    return sum;
  }
  const int8x16_t a = int8x16_t(values), b = int8x16_t(weights);
  return vpadalq_s16(sum,
                     vpaddq_s16(vmull_s8(vget_low_s8(a), vget_low_s8(b)), vmull_high_s8(a, b)));
#else
  typedef std::int16_t Halves __attribute__((vector_size(kVectorBytes)));
  typedef std::uint16_t UnsignedHalves __attribute__((vector_size(kVectorBytes)));
  const auto low = [](I32 words) { return Halves(UnsignedHalves(words) << 8) >> 8; };
  const I32 pairs =
      I32(low(values) * low(weights) + (Halves(values) >> 8) * (Halves(weights) >> 8));
  return sum + (I32(Bits(pairs) << 16) >> 16) + (pairs >> 16);
#endif
}

// The nearest step plus 128, in the lowest byte; of two that are as near, the even one.
RSD_INLINE Bits nearest_step(F32 values) {
  constexpr float kLargest = 127 / kStepsInOne, kRounder = 12582912 + 128;  // Of 1.5 x 2^23.
  const F32 kept = maximum(minimum(values, splat(kLargest)), splat(-kLargest));
  return Bits(add_exact_product(kept, splat(kStepsInOne), splat(kRounder)));
}

void quantise(const Channels& in, MutableInt8Words out) {
  const Index last = in.count - 1;  // It fills the spare bytes, whose weights are 0.
  for (Index row = 0; row < out.rows; ++row) {
    for (Index quad = 0; quad < out.channels; ++quad) {
      std::int32_t* target = out.at(quad, row);
      const auto put = [=](Index column, Bits word) {
        store(target + column, kIsUnsigned ? word : word ^ kTopBits);
      };
      if (in.signs.data) {
        constexpr auto kOne = std::uint32_t(kStepsInOne);
        const std::uint8_t* signs = in.signs.at(quad / 2, row);
        for_each_vector(out.columns, [=](Index column) {
          const Bits four = Bits(widen(signs + column)) >> int(quad % 2 * 4) & 15;
          put(column, (four * 0x204081 & 0x01010101) * 2 * kOne + (kTopBits - kOne * 0x01010101));
        });
        continue;
      }
      const float* source[4];
      for (int i = 0; i < 4; ++i) source[i] = in.floats.at(smaller(4 * quad + i, last), row);
      for_each_vector(out.columns, [&](Index column) {
        Bits word = nearest_step(load(source[3] + column));
        RSD_UNROLL for (int i = 2; i >= 0; --i) {
          word = select(Bits{} + 255, nearest_step(load(source[i] + column)), word << 8);
        }
        put(column, word);
      });
    }
  }
}

// Vectors of pixels, and outputs, whose sums stay in registers.
constexpr int kIntegerVectors = kRegisters == 32 ? 3 : 2, kIntegerOutputs = kRegisters / 4;

template <bool kHasDot>
RSD_INLINE void integer_row(const std::int32_t* const* sources, Index source_count,
                            const IntegerConv& conv, Index row, MutableFloats out,
                            MutableBytes signs) {
  const Index columns = signs.data ? signs.columns : out.columns;
  const std::int32_t* bias = kIsUnsigned ? conv.unsigned_bias : conv.bias;
  for (Index next = 0; next < columns; next += kIntegerVectors * kLanes) {
    Index at[kIntegerVectors];
    for (int v = 0; v < kIntegerVectors; ++v) at[v] = smaller(next + v * kLanes, columns - kLanes);
    // More streams than the hardware follows by itself.
    for (Index source = 0; source < source_count; ++source) {
      RSD_UNROLL for (Index i = 0; i < kIntegerVectors * kLanes; i += 16)
          prefetch(sources[source], next + 96 + i);
    }
    for (Index eight = 0; eight * 8 < conv.outputs; ++eight) {
      const IntegerTerm *begin = conv.terms + conv.starts[eight],
                        *end = conv.terms + conv.starts[eight + 1];
      I32 bits[kIntegerVectors] = {};
      RSD_UNROLL for (int first = 0; first < 8; first += kIntegerOutputs) {
        I32 sums[kIntegerOutputs][kIntegerVectors];
        RSD_UNROLL for (int o = 0; o < kIntegerOutputs; ++o) {
          RSD_UNROLL for (I32& sum : sums[o]) sum = I32{} + bias[eight * 8 + first + o];
        }
        for (const IntegerTerm* term = begin; term != end; ++term) {
          I32 values[kIntegerVectors];
          RSD_UNROLL for (int v = 0; v < kIntegerVectors; ++v) {
            values[v] = load<I32>(sources[term->source] + at[v]);
          }
          RSD_UNROLL for (int o = 0; o < kIntegerOutputs; ++o) {
            const I32 weights = I32{} + term->weights[first + o];
            RSD_UNROLL for (int v = 0; v < kIntegerVectors; ++v) {
              sums[o][v] = add_products<kHasDot>(sums[o][v], values[v], weights);
            }
          }
        }
        RSD_UNROLL for (int o = 0; o < kIntegerOutputs; ++o) {
          const Index output = eight * 8 + first + o;
          RSD_UNROLL for (int v = 0; v < kIntegerVectors; ++v) {
            if (signs.data) {
              bits[v] = sums[o][v] >= 0 ? bits[v] | 1 << (first + o) : bits[v];
            } else if (output < conv.outputs) {
              store(out.at(output, row) + at[v], to_float(sums[o][v]) * conv.scale[output]);
            }
          }
        }
      }
      for (int v = 0; signs.data && v < kIntegerVectors; ++v) {
        store_bytes(signs.at(eight, row) + at[v], bits[v]);
      }
    }
  }
}

// A spare output's bias must be negative, so that its bit is 0.
void integer_conv(const Int8Words* runs, Index run_count, const IntegerConv& conv,
                  MutableFloats out, MutableBytes signs) {
  Index quads = 0;
  for (Index run = 0; run < run_count; ++run) quads += runs[run].channels;
  const Index taps = conv.size * conv.size;
  auto* sources = static_cast<const std::int32_t**>(scratch(taps * quads * Index(sizeof(void*))));
  for (Index row = 0; row < (signs.data ? signs.rows : out.rows); ++row) {
    const std::int32_t** next = sources;
    for (Index tap = 0; tap < taps; ++tap) {
      const Index down = tap / conv.size * conv.dilation, across = tap % conv.size * conv.dilation;
      for (const Int8Words* run = runs; run != runs + run_count; ++run) {
        for (Index quad = 0; quad < run->channels; ++quad) {
          *next++ = run->at(quad, row + down) + across;
        }
      }
    }
    if (kRegisters == 32 && conv.has_dot) {
      integer_row<true>(sources, taps * quads, conv, row, out, signs);
    } else {
      integer_row<false>(sources, taps * quads, conv, row, out, signs);
    }
  }
}

}  // namespace rsd::RSD_VARIANT
#endif
