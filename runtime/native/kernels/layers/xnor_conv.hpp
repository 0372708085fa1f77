// The 1w1a convolution: packed signs in, a population count, a threshold, packed signs out.
//
// The count is bit-sliced, so an instruction serves as many pixels as a vector has bits, and the
// XOR with a weight costs nothing. If a pixel's inputs have T bits set, and S of them lie under the
// W weights that are +1, then W - (2S - T) inputs differ from their weights. With S taken under the
// weights that are -1, it is W + (2S - T). All outputs share T, and each counts the smaller subset.
//
// Planes are treated as one long row, so that no vector is part empty; what is computed between the
// end of one row and the start of the next is thrown away. That row is cut into eight runs, one for
// each bit of a byte, so that a pixel's neighbours are whole bytes away.
#pragma once

#ifndef RSD_VARIANT  // The engine's steps.
#include "engine/convolution.hpp"

namespace rsd {

inline Call bind_xnor_conv(StepBinder& step) {
  step.takes({kSigns}, {kSigns});
  step.set_pace(Pace::kBatch);
  const Slide slide(step);
  const PackedConv conv = packed_weights(step, slide);
  const float* thresholds = step.array("thresholds", {conv.outputs});
  return [=](const Kernels& kernels, const View* in, const View& out) {
    slide.for_each(in[0], out, [&](const View& signs, const View& target) {
      kernels.xnor_conv(bytes(signs), conv, thresholds, target.as<std::uint8_t>());
    });
  };
}

inline Call bind_xnor_sums(StepBinder& step) {
  step.takes({kSigns}, {kFloats});
  step.set_pace(Pace::kBatch);
  const Slide slide(step);
  const PackedConv conv = packed_weights(step, slide);
  const float *scale = step.array("scale", {conv.outputs}),
              *bias = step.array("bias", {conv.outputs});
  return [=](const Kernels& kernels, const View* in, const View& out) {
    slide.for_each(in[0], out, [&](const View& signs, const View& target) {
      kernels.xnor_sums(bytes(signs), conv, scale, bias, target.as<float>());
    });
  };
}

}  // namespace rsd

#else  // The kernels, compiled once for each variant.
#include "kernels/bitslice.hpp"

namespace rsd::RSD_VARIANT {

// For each byte, the places of its set bits, and how many there are.
struct SetBits {
  Place places[256][8];
  std::uint8_t counts[256];

  constexpr SetBits() : places(), counts() {
    for (int byte = 0; byte < 256; ++byte) {
      for (int bit = 0; bit < 8; ++bit) {
        if (byte >> bit & 1) places[byte][counts[byte]++] = bit * kVectorBytes;
      }
    }
  }
};
constexpr SetBits kSetBits;

// The inputs that one output counts.
struct Counted {
  Subset subset;
  Index positive;  // W
  bool is_under_negative;
};

// A convolution's inputs and weights, laid out for counting. With B digits, an output's *score* is
// 2S - T + 2^B - 1, which is never negative. Only half of it is counted out: S + (~T) / 2.
class SlicedConv {
 public:
  // `target_planes` are reserved for the caller, with rows as wide as the input's.
  RSD_INLINE SlicedConv(Bytes in, const PackedConv& conv, Index target_planes) : conv_(conv) {
    const Index shrink = (conv.size - 1) * conv.dilation, taps = conv.size * conv.size;
    planes_ = in.channels, width_ = in.columns, products = taps * conv.inputs;
    run = round_up(ceil_div((in.rows - shrink) * width_ - shrink, 8), kVectorBytes);
    span_ = round_up(run + shrink * width_ + shrink, kVectorBytes);
    while (products >> digits) ++digits;
    const Index slots = taps * planes_ * 8, most_places = round_up(products / 2, kAddends) + 8;
    const Index places = conv.outputs * most_places + products + 2 * kAddends;
    const Index groups = ceil_div(products, kAddends);
    Arena arena(target_planes * 8 * run + (planes_ * 8 + 1) * span_ + 7 * run +
                    (slots + groups + 2) * kVectorBytes + places * Index(sizeof(Place)) +
                    conv.outputs * Index(sizeof(Counted)),
                7);
    target = arena.take<std::uint8_t>(target_planes * 8 * run);
    sliced_ = arena.take<std::uint8_t>(planes_ * 8 * span_);
    panel_ = arena.take<Bits>(slots + 1);
    carries_ = arena.take<Bits>(groups + 1);
    counted = arena.take<Counted>(conv.outputs);
    panel_[slots] = Bits{};
    slice(in, arena.take<std::uint8_t>(7 * run + span_));
    choose_subsets(arena.take<Place>(places));
  }

  // Turns to the vector of pixels that starts at this byte of each run.
  RSD_INLINE void move_to(Index first) {
    Bits* slot = panel_;
    for (Index tap = 0; tap < conv_.size * conv_.size; ++tap) {
      const Index shift = (tap / conv_.size * width_ + tap % conv_.size) * conv_.dilation;
      const std::uint8_t* source = sliced_ + first + shift;
      for (Index plane = 0, span = span_; plane < planes_; ++plane, source += 8 * span) {
        RSD_UNROLL for (int bit = 0; bit < 8; ++bit)* slot++ = load<Bits>(source + bit * span);
      }
    }
    const Bits zero[kMostDigits] = {};
    Bits total[kMostDigits];
    add_subset(panel_, everything_, zero, digits, carries_, total);
    Bits carry = is_odd = ~total[0];
    for (int digit = 0; digit < digits; ++digit) {
      const Bits half = digit + 1 < digits ? ~total[digit + 1] : Bits{};
      halves_[0][digit] = half, halves_[1][digit] = half ^ carry;
      carry &= half;
    }
  }

  // Half of an output's score, rounded down or up.
  RSD_INLINE void half_score(Index output, bool round_upward, Bits* half) const {
    add_subset(panel_, counted[output].subset, halves_[round_upward], digits, carries_, half);
  }

  // Stores eight vectors as the bits of one of the target's planes.
  RSD_INLINE void store_plane(Bits (&bits)[8], Index plane, Index first) const {
    transpose_bits(bits);
    RSD_UNROLL for (int i = 0; i < 8; ++i) store(target + (plane * 8 + i) * run + first, bits[i]);
  }

  RSD_INLINE const std::uint8_t* target_row(Index plane, Index row) const {
    return target + plane * 8 * run + row * width_;
  }

  // The score at which an output has this many mismatches.
  RSD_INLINE Index score_of(Index output, Index mismatches) const {
    const Index excess = mismatches - counted[output].positive;
    return (Index(1) << digits) - 1 + (counted[output].is_under_negative ? excess : -excess);
  }

  Index products, run;
  int digits = kLowDigits;
  std::uint8_t* target;
  Counted* counted;
  Bits is_odd;  // Of every output's score.

 private:
  RSD_INLINE void slice(Bytes in, std::uint8_t* line) {
    const Index area = in.rows * width_;
    __builtin_memset(line + area, 0, std::size_t(7 * run + span_ - area));
    for (Index plane = 0; plane < planes_; ++plane) {
      for (Index row = 0; row < in.rows; ++row) {
        __builtin_memcpy(line + row * width_, in.at(plane, row), std::size_t(width_));
      }
      std::uint8_t* channels = sliced_ + plane * 8 * span_;
      for (Index first = 0, step = run, span = span_; first < span; first += kVectorBytes) {
        Bits square[8];
        RSD_UNROLL for (int i = 0; i < 8; ++i) square[i] = load<Bits>(line + i * step + first);
        transpose_bits(square);
        RSD_UNROLL for (int i = 0; i < 8; ++i) store(channels + i * span + first, square[i]);
      }
    }
  }

  RSD_INLINE void choose_subsets(Place* next) {
    const Index bytes = conv_.size * conv_.size * planes_;
    everything_ = list(next, [](Index) { return 255; });
    for (Index output = 0; output < conv_.outputs; ++output) {
      const std::uint8_t* weights = conv_.weights + output * bytes;
      Index positive = 0;
      for_each_byte(
          [&](Index byte, int used) { positive += kSetBits.counts[weights[byte] & used]; });
      const int flip = 2 * positive > products ? 255 : 0;
      const Subset subset = list(next, [=](Index byte) { return weights[byte] ^ flip; });
      counted[output] = {subset, positive, flip != 0};
    }
  }

  // Lists the inputs whose bits are set in chosen(byte), and moves `next` past them.
  template <class Chosen>
  RSD_INLINE Subset list(Place*& next, Chosen chosen) const {
    typedef Place Eight __attribute__((vector_size(8 * sizeof(Place))));
    constexpr Index kPlacesOfByte = 8 * kVectorBytes;
    Place* const places = next;
    Index count = 0;
    for_each_byte([&](Index byte, int used) {
      const int bits = chosen(byte) & used;
      Eight eight;
      __builtin_memcpy(&eight, kSetBits.places[bits], sizeof eight);
      eight += Place(byte * kPlacesOfByte);
      __builtin_memcpy(places + count, &eight, sizeof eight);
      count += kSetBits.counts[bits];
    });
    const Place of_zeros = Place(conv_.size * conv_.size * planes_ * kPlacesOfByte);
    while (count % kAddends) places[count++] = of_zeros;
    next += count;
    return {places, count / kAddends};
  }

  // Calls visit(byte, used) for each byte of an output's weights, with the bits that are inputs.
  template <class Visit>
  RSD_INLINE void for_each_byte(Visit visit) const {
    const Index planes = planes_, bytes = conv_.size * conv_.size * planes;
    const int last = 255 >> (planes * 8 - conv_.inputs);
    for (Index byte = 0; byte < bytes;) {
      for (Index plane = 1; plane <= planes; ++plane) visit(byte++, plane < planes ? 255 : last);
    }
  }

  PackedConv conv_;
  Index planes_, width_, span_;
  std::uint8_t* sliced_;  // (channels, span_): each one's eight runs, with the pixels after them
  Bits *panel_, *carries_;
  Subset everything_;
  Bits halves_[2][kMostDigits];
};

// The sum of n products is n - 2 x mismatches, so "sum >= threshold" bounds the mismatches.
RSD_INLINE Index most_mismatches(Index products, float threshold) {
  const float limit = (float(products) - threshold) / 2;
  return limit >= float(products) ? products : limit >= 0 ? Index(limit) : -1;
}

RSD_INLINE Bits signs_of(const SlicedConv& sliced, Index output, float threshold) {
  // Under negative weights the score grows with the mismatches, so the test is turned around.
  const bool is_turned = sliced.counted[output].is_under_negative;
  const Index least =
      sliced.score_of(output, most_mismatches(sliced.products, threshold) + is_turned);
  const Bits turn = is_turned ? ~Bits{} : Bits{};
  if (least <= 0) return ~turn;
  const Index least_half = (least + 1) >> 1;
  if (least_half >> sliced.digits) return turn;
  Bits half[kMostDigits];
  sliced.half_score(output, least & 1, half);
  return at_least(half, sliced.digits, least_half) ^ turn;
}

void xnor_conv(Bytes in, const PackedConv& conv, const float* thresholds, MutableBytes out) {
  SlicedConv sliced(in, conv, out.channels);
  for (Index first = 0; first < sliced.run; first += kVectorBytes) {
    sliced.move_to(first);
    for (Index plane = 0; plane < out.channels; ++plane) {
      Bits signs[8];
      for (Index bit = 0, output = plane * 8; bit < 8; ++bit, ++output) {
        signs[bit] = output < conv.outputs ? signs_of(sliced, output, thresholds[output]) : Bits{};
      }
      sliced.store_plane(signs, plane, first);
    }
  }
  for (Index plane = 0; plane < out.channels; ++plane) {
    for (Index row = 0; row < out.rows; ++row) {
      __builtin_memcpy(out.at(plane, row), sliced.target_row(plane, row), std::size_t(out.columns));
    }
  }
}

// The sums themselves, times a scale plus a bias.
void xnor_sums(Bytes in, const PackedConv& conv, const float* scale, const float* bias,
               MutableFloats out) {
  SlicedConv sliced(in, conv, 2 * conv.outputs);  // The low and the high byte of each score.
  for (Index first = 0; first < sliced.run; first += kVectorBytes) {
    sliced.move_to(first);
    for (Index output = 0; output < conv.outputs; ++output) {
      Bits score[1 + kMostDigits] = {sliced.is_odd};
      sliced.half_score(output, false, score + 1);
      for (int byte = 0; byte < 2; ++byte) {
        Bits bits[8];
        RSD_UNROLL for (int i = 0; i < 8; ++i) bits[i] = score[8 * byte + i];
        sliced.store_plane(bits, 2 * output + byte, first);
      }
    }
  }
  for (Index output = 0; output < conv.outputs; ++output) {
    const F32 gain = splat(scale[output]), shift = splat(bias[output]);
    const auto perfect = std::int32_t(sliced.score_of(output, 0));
    const auto products = std::int32_t(sliced.products);
    const bool grows = sliced.counted[output].is_under_negative;
    for (Index row = 0; row < out.rows; ++row) {
      const std::uint8_t* low = sliced.target_row(2 * output, row);
      const std::uint8_t* high = sliced.target_row(2 * output + 1, row);
      for_each_vector(out.columns, [&](Index column) {
        const I32 score = widen(low + column) | widen(high + column) << 8;
        const I32 mismatches = grows ? score - perfect : perfect - score;
        // Not fused, so that it rounds as PyTorch and ONNX Runtime do.
        store(out.at(output, row) + column, to_float(products - 2 * mismatches) * gain + shift);
      });
    }
  }
}

}  // namespace rsd::RSD_VARIANT
#endif
