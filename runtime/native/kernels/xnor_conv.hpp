// The 1w1a convolution: packed signs in, a count of mismatches, a threshold, packed signs out.
//
// Each byte lane is a pixel. Planes are treated as one long row, so that no vector is part empty;
// what is computed between the end of one row and the start of the next is thrown away.
#pragma once

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

constexpr int kRun = kVectorBytes == 64 ? 3 : 4;  // Vectors of pixels at a time.

// Mismatch counts outgrow a byte, so even and odd pixels are added up apart, in 16 bits.
struct Mismatches {
  I16 even, odd;

  RSD_INLINE void add(U8 counts) {
    even += I16(U16(counts) & 0xff);
    odd += I16(U16(counts) >> 8);
  }

  // Writes each pixel's count, as int16.
  RSD_INLINE void write(void* target) const {
    typedef std::int32_t Pairs __attribute__((vector_size(2 * kVectorBytes)));
    const Pairs pairs = __builtin_convertvector(even, Pairs) | __builtin_convertvector(odd, Pairs)
                                                                   << 16;
    __builtin_memcpy(target, &pairs, sizeof pairs);
  }

  // For each pixel, a byte with `bit` set if its count is at most `limit`.
  RSD_INLINE U16 within(std::int16_t limit, int bit) const {
    const std::uint16_t low = std::uint16_t(1 << bit), high = std::uint16_t(256 << bit);
    return (U16(even <= limit) & low) | (U16(odd <= limit) & high);
  }
};

#if RSD_VECTOR_BYTES > 16

// x86 has no byte popcount before Ice Lake, but it has a fast 16-entry lookup. The table for two
// outputs' weight nibbles holds popcount(input ^ weight) for both, one in each half of a byte. One
// lookup and two more instructions then do the XOR, popcount and add of eight weights.
struct PairTables {
  std::uint8_t entries[256 * 16];

  constexpr PairTables() : entries() {
    for (int i = 0; i < 256 * 16; ++i) {
      const int input = i & 15, first = i >> 4 & 15, second = i >> 8;
      entries[i] =
          std::uint8_t(__builtin_popcount(input ^ first) | __builtin_popcount(input ^ second) << 4);
    }
  }
};
alignas(64) constexpr PairTables kPairTables;

// The panel holds nibbles, padded to threes: three counts of at most 4 fit in half a byte.
RSD_INLINE Index panel_depth(Index bytes) { return round_up(2 * bytes, 3); }

RSD_INLINE void put_in_panel(U8* panel, Index byte, int v, U8 signs) {
  panel[2 * byte * kRun + v] = signs & 15;
  panel[(2 * byte + 1) * kRun + v] = U8(U16(signs) >> 4) & 15;
}

RSD_INLINE void encode_pair(std::uint16_t* codes, Index byte, unsigned first, unsigned second) {
  codes[2 * byte] = std::uint16_t(((first & 15) | (second & 15) << 4) * 16);
  codes[2 * byte + 1] = std::uint16_t(((first >> 4) | (second & 0xf0)) * 16);
}

RSD_INLINE void count_pair(const U8* panel, const std::uint16_t* codes, Index depth,
                           Mismatches (&counts)[2][kRun]) {
  for (Index start = 0; start < depth; start += 63) {
    // `both` wraps around, but taking 16 x `second` from it leaves the first count exactly.
    U8 both[kRun] = {}, second[kRun] = {};
    const Index stop = smaller(start + 63, depth);
    for (Index i = start; i < stop; i += 3) {
      U8 tables[3];
      RSD_UNROLL for (int t = 0; t < 3; ++t) {
        tables[t] = load_table(kPairTables.entries + codes[i + t]);
      }
      RSD_UNROLL for (int v = 0; v < kRun; ++v) {
        const U8* nibbles = panel + i * kRun + v;
        const U8 sum = look_up(tables[0], nibbles[0]) + look_up(tables[1], nibbles[kRun]) +
                       look_up(tables[2], nibbles[2 * kRun]);
        both[v] += sum;
        second[v] += U8(U16(sum) >> 4) & 15;
      }
    }
    RSD_UNROLL for (int v = 0; v < kRun; ++v) {
      counts[0][v].add(both[v] - (U8(U16(second[v]) << 4) & 0xf0));
      counts[1][v].add(second[v]);
    }
  }
}

#else

RSD_INLINE Index panel_depth(Index bytes) { return bytes; }

RSD_INLINE void put_in_panel(U8* panel, Index byte, int v, U8 signs) {
  panel[byte * kRun + v] = signs;
}

RSD_INLINE void encode_pair(std::uint16_t* codes, Index byte, unsigned first, unsigned second) {
  codes[byte] = std::uint16_t(first | second << 8);
}

RSD_INLINE void count_pair(const U8* panel, const std::uint16_t* codes, Index depth,
                           Mismatches (&counts)[2][kRun]) {
  for (Index start = 0; start < depth; start += 31) {
    U8 sums[2][kRun] = {};
    const Index stop = smaller(start + 31, depth);
    for (Index i = start; i < stop; ++i) {
      RSD_UNROLL for (int o = 0; o < 2; ++o) {
        const std::uint8_t weights = std::uint8_t(codes[i] >> 8 * o);
        RSD_UNROLL for (int v = 0; v < kRun; ++v) {
          sums[o][v] += count_ones(panel[i * kRun + v] ^ weights);
        }
      }
    }
    RSD_UNROLL for (int o = 0; o < 2; ++o) {
      RSD_UNROLL for (int v = 0; v < kRun; ++v) counts[o][v].add(sums[o][v]);
    }
  }
}

#endif

// The sum of n products is n - 2 x mismatches, so "sum >= threshold" bounds the mismatches.
RSD_INLINE std::int16_t mismatch_limit(Index products, float threshold) {
  const float limit = (float(products) - threshold) / 2;
  return std::int16_t(limit >= float(products) ? products : limit >= 0 ? Index(limit) : -1);
}

// Calls finish(target, length). The target has planes of `length` with rows as wide as the input's:
// of packed signs, or with kCounts of each output's mismatches, as int16.
template <bool kCounts, class Finish>
RSD_INLINE void compare_signs(Bytes in, const PackedConv& conv, const float* thresholds,
                              Finish finish) {
  constexpr Index kPixels = kRun * kVectorBytes, kTargetBytes = kCounts ? 16 : 1;
  const Index planes = ceil_div(conv.outputs, 8), shrink = (conv.size - 1) * conv.dilation;
  const Index bytes = conv.size * conv.size * in.channels, depth = panel_depth(bytes);
  const Index pairs = planes * 4, width = in.columns;
  const Index length = round_up((in.rows - shrink) * width - shrink, kPixels);
  const Index plane_size = round_up(in.rows * width + kPixels, 64);

  Arena arena(in.channels * plane_size + planes * length * kTargetBytes + depth * kPixels +
                  pairs * (depth + 2) * 2 + bytes * Index(sizeof(Index)),
              6);
  std::uint8_t* source = arena.take<std::uint8_t>(in.channels * plane_size);
  std::uint8_t* target = arena.take<std::uint8_t>(planes * length * kTargetBytes);
  U8* panel = arena.take<U8>(depth * kRun);
  std::uint16_t* codes = arena.take<std::uint16_t>(pairs * depth);
  std::int16_t* limits = arena.take<std::int16_t>(pairs * 2);
  Index* offsets = arena.take<Index>(bytes);

  __builtin_memset(panel, 0, std::size_t(depth * kPixels));
  __builtin_memset(codes, 0, std::size_t(pairs * depth * 2));
  const auto weight = [&](Index output, Index byte) {
    return output < conv.outputs ? conv.weights[output * bytes + byte] : 0u;
  };
  for (Index byte = 0; byte < bytes; ++byte) {
    const Index tap = byte / in.channels;
    offsets[byte] = byte % in.channels * plane_size +
                    (tap / conv.size * width + tap % conv.size) * conv.dilation;
    for (Index pair = 0; pair < pairs; ++pair) {
      encode_pair(codes + pair * depth, byte, weight(2 * pair, byte), weight(2 * pair + 1, byte));
    }
  }
  const Index products = conv.size * conv.size * conv.inputs;
  for (Index output = 0; !kCounts && output < pairs * 2; ++output) {
    limits[output] = output < conv.outputs ? mismatch_limit(products, thresholds[output]) : -1;
  }
  for (Index plane = 0; plane < in.channels; ++plane) {
    std::uint8_t* next = source + plane * plane_size;
    for (Index row = 0; row < in.rows; ++row, next += width) {
      __builtin_memcpy(next, in.at(plane, row), std::size_t(width));
    }
    __builtin_memset(next, 0, std::size_t(plane_size - in.rows * width));
  }

  for (Index first = 0; first < length; first += kPixels) {
    for (Index byte = 0; byte < bytes; ++byte) {
      RSD_UNROLL for (int v = 0; v < kRun; ++v) {
        put_in_panel(panel, byte, v, load<U8>(source + offsets[byte] + first + v * kVectorBytes));
      }
    }
    for (Index plane = 0; plane < planes; ++plane) {
      U16 signs[kRun] = {};
      for (int bit = 0; bit < 8; bit += 2) {
        const Index output = plane * 8 + bit;
        Mismatches counts[2][kRun] = {};
        count_pair(panel, codes + output / 2 * depth, depth, counts);
        RSD_UNROLL for (int v = 0; v < kRun; ++v) {
          if constexpr (kCounts) {
            std::uint8_t* place = target + 2 * (output * length + first + v * kVectorBytes);
            counts[0][v].write(place);
            counts[1][v].write(place + 2 * length);
          } else {
            signs[v] |= counts[0][v].within(limits[output], bit) |
                        counts[1][v].within(limits[output + 1], bit + 1);
          }
        }
      }
      if constexpr (!kCounts) {
        RSD_UNROLL for (int v = 0; v < kRun; ++v) {
          store(target + plane * length + first + v * kVectorBytes, signs[v]);
        }
      }
    }
  }
  finish(target, length);
}

void xnor_conv(Bytes in, const PackedConv& conv, const float* thresholds, MutableBytes out) {
  compare_signs<false>(in, conv, thresholds, [=](const std::uint8_t* signs, Index length) {
    for (Index plane = 0; plane < out.channels; ++plane) {
      for (Index row = 0; row < out.rows; ++row) {
        __builtin_memcpy(out.at(plane, row), signs + plane * length + row * in.columns,
                         std::size_t(out.columns));
      }
    }
  });
}

// The sums themselves, times a scale plus a bias.
void xnor_sums(Bytes in, const PackedConv& conv, const float* scale, const float* bias,
               MutableFloats out) {
  const std::int32_t products = std::int32_t(conv.size * conv.size * conv.inputs);
  compare_signs<true>(in, conv, nullptr, [=](const void* target, Index length) {
    for (Index output = 0; output < out.channels; ++output) {
      const F32 gain = splat(scale[output]), shift = splat(bias[output]);
      for (Index row = 0; row < out.rows; ++row) {
        const auto* counts =
            static_cast<const std::int16_t*>(target) + output * length + row * in.columns;
        for_each_vector(out.columns, [&](Index column) {
          // Not fused, so that it rounds as PyTorch and ONNX Runtime do.
          store(out.at(output, row) + column,
                to_float(products - 2 * widen(counts + column)) * gain + shift);
        });
      }
    }
  });
}

}  // namespace rsd::RSD_VARIANT
