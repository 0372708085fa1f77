// From 16-bit samples to components, in exact sums of 16-bit products.
#pragma once

#include "project.hpp"

namespace rsd::RSD_VARIANT {

typedef std::uint16_t HalfWords __attribute__((vector_size(kVectorBytes / 2)));
typedef std::int16_t Pairs __attribute__((vector_size(kVectorBytes)));

// Sums of the products of each word's two halves. They wrap around, which `centre` undoes.
template <bool kHasDot>
struct PairSum {
#if defined(RSD_NEON)
  static constexpr int kOutputs = 4;
  int32x4_t low, high;

  RSD_INLINE void add(Bits values, Bits weights) {
    low = vmlal_s16(low, vget_low_s16(Pairs(values)), vget_low_s16(Pairs(weights)));
    high = vmlal_high_s16(high, Pairs(values), Pairs(weights));
  }
  RSD_INLINE Bits total() const { return Bits(vpaddq_s32(low, high)); }
#else
  static constexpr int kOutputs = kRegisters == 32 ? 6 : 3;
  Bits sum;

  RSD_INLINE void add(Bits values, Bits weights) {
#if RSD_VECTOR_BYTES == 64
    if constexpr (kHasDot) {
      asm("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(values), "v"(weights));
    } else {
      sum += Bits(_mm512_madd_epi16(__m512i(values), __m512i(weights)));
    }
#elif RSD_VECTOR_BYTES == 32
    sum += Bits(_mm256_madd_epi16(__m256i(values), __m256i(weights)));
#else
    sum += Bits((I32(values << 16) >> 16) * (I32(weights << 16) >> 16));
    sum += Bits((I32(values) >> 16) * (I32(weights) >> 16));
#endif
  }
  RSD_INLINE Bits total() const { return sum; }
#endif
};

// Fills a panel of (pairs, kPanel) with the pixels from `first` on, or with zeros past the last.
RSD_INLINE void gather_pairs(const Spectra& in, const std::int32_t* used, Index first,
                             Bits* panel) {
  const auto* raw = static_cast<const std::uint16_t*>(in.data);
  const Index bands = in.bands, pairs = ceil_div(bands, 2), samples = bands * in.pixels;
  const auto load_pairs = [=](Index start) {
    Bits words = {};
    if (__builtin_expect(start + 2 * kLanes <= samples, 1)) return load<Bits>(raw + start);
    if (start < samples) __builtin_memcpy(&words, raw + start, std::size_t(samples - start) * 2);
    return words;
  };
  if (!in.interleaved && first + kChunk <= in.pixels) {
    const Index stride = in.pixels;
    for (Index pair = 0; pair < pairs; ++pair, panel += kPanel) {
      const std::uint16_t* low = raw + 2 * pair * stride + first;
      const std::uint16_t* high = 2 * pair + 1 < bands ? low + stride : low;
      prefetch(low, 2 * kChunk), prefetch(high, 2 * kChunk);
      RSD_UNROLL for (Index v = 0; v < kPanel; ++v) {
        panel[v] = Bits(widen(low + v * kLanes)) | Bits(widen(high + v * kLanes)) << 16;
      }
    }
    return;
  }
  for (Index v = 0; v < kPanel; ++v) {
    const Index pixel = first + v * kLanes;
    if (!in.interleaved) {
      const Index start = smaller(pixel, in.pixels);
      const auto load_band = [=](Index band) {
        const std::uint16_t* source = raw + smaller(band, bands - 1) * in.pixels + start;
        if (__builtin_expect(start + kLanes <= in.pixels, 1)) return Bits(widen(source));
        std::uint16_t padded[kLanes] = {};
        __builtin_memcpy(padded, source, std::size_t(in.pixels - start) * 2);
        return Bits(widen(padded));
      };
      for (Index pair = 0; pair < pairs; ++pair) {
        if (used[pair])
          panel[pair * kPanel + v] = load_band(2 * pair) | load_band(2 * pair + 1) << 16;
      }
    } else if (bands == 2) {
      panel[v] = load_pairs(2 * pixel);
    } else {
      // A pixel's last vector runs into the next pixel. Those halves have no weight.
      for (Index pair = 0; pair < pairs; pair += kLanes) {
        F32 square[kLanes];
        const Index corner = pixel * bands + 2 * pair;
        RSD_UNROLL for (Index i = 0; i < kLanes * kLanes; i += 16) {
          prefetch(raw, (pixel + kChunk) * bands + 2 * (pair * kLanes + i));
        }
        if (corner + (kLanes - 1) * bands + 2 * kLanes <= samples) {
          RSD_UNROLL for (Index i = 0; i < kLanes; ++i) square[i] = load(raw + corner + i * bands);
        } else {
          for (Index i = 0; i < kLanes; ++i) square[i] = F32(load_pairs(corner + i * bands));
        }
        transpose(square);
        RSD_UNROLL for (Index i = 0; i < kLanes; ++i) panel[(pair + i) * kPanel + v] =
            Bits(square[i]);
      }
    }
  }
}

template <bool kHasDot, int kOutputs>
RSD_INLINE void multiply_pairs(const Bits* panel, Index pairs, const PairProjection& projection,
                               Index first, const F32* missing, F32* chunk) {
  PairSum<kHasDot> sums[kOutputs][kPanel] = {};
  const std::int32_t* weights = projection.weights + first;
  for (Index pair = 0; pair < pairs; ++pair, weights += projection.components) {
    if (!projection.used[pair]) continue;
    Bits values[kPanel];
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) values[v] = panel[pair * kPanel + v];
#if RSD_VECTOR_BYTES == 32
    // Keeps them in registers. GCC would load each again for every output.
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) asm("" : "+x"(values[v]));
#endif
    RSD_UNROLL for (int o = 0; o < kOutputs; ++o) {
      const Bits weight = Bits(I32{} + weights[o]);
      RSD_UNROLL for (int v = 0; v < kPanel; ++v) sums[o][v].add(values[v], weight);
    }
  }
  RSD_UNROLL for (int o = 0; o < kOutputs; ++o) {
    const Index k = first + o;
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) {
      const F32 centred = to_float(I32(sums[o][v].total() - std::uint32_t(projection.centre[k])));
      chunk[k * kPanel + v] = centred * projection.scale[k] + (missing[v] + projection.bias[k]);
    }
  }
}

template <bool kHasDot>
RSD_INLINE void project_chunks(const Spectra& in, const PairProjection& projection, float* out,
                               Index stride) {
  constexpr int kOutputs = PairSum<kHasDot>::kOutputs;
  const Index pairs = ceil_div(in.bands, 2), components = projection.components;
  Arena arena((round_up(pairs, kLanes) + components) * kPanel * kVectorBytes, 2);
  Bits* panel = arena.take<Bits>(round_up(pairs, kLanes) * kPanel);
  F32* chunk = arena.take<F32>(components * kPanel);
  const bool is_unsigned = in.type == Sample::kUint16;
  const float least = is_unsigned ? 0 : -32768;
  const bool has_nodata =
      in.nodata >= least && in.nodata <= least + 65535 && in.nodata == float(int(in.nodata));
  const auto nodata = Pairs(Bits{} + std::uint16_t(has_nodata ? int(in.nodata) : 0) * 0x10001u);
  for (Index first = 0; first < in.pixels; first += kChunk) {
    gather_pairs(in, projection.used, first, panel);
    Bits found[kPanel] = {};
    for (Index pair = 0; (has_nodata || is_unsigned) && pair < pairs; ++pair) {
      const std::uint32_t checked = has_nodata ? std::uint32_t(projection.used[pair]) : 0;
      for (int v = 0; projection.used[pair] && v < kPanel; ++v) {
        Bits& values = panel[pair * kPanel + v];
        found[v] |= Bits(Pairs(values) == nodata) & checked;
        values ^= is_unsigned ? 0x80008000 : 0;  // The instructions take signed halves.
      }
    }
    F32 missing[kPanel];
    for (int v = 0; v < kPanel; ++v) missing[v] = found[v] == 0 ? F32{} : splat(__builtin_nanf(""));
    Index k = 0;
    for (; k + kOutputs <= components; k += kOutputs) {
      multiply_pairs<kHasDot, kOutputs>(panel, pairs, projection, k, missing, chunk);
    }
    for (; k + 2 <= components; k += 2)
      multiply_pairs<kHasDot, 2>(panel, pairs, projection, k, missing, chunk);
    if (k < components) multiply_pairs<kHasDot, 1>(panel, pairs, projection, k, missing, chunk);
    store_chunk(chunk, components, smaller(kChunk, in.pixels - first), out + first, stride);
  }
}

template <class T>
void convert_samples(const Spectra& in, Index first, Index count,
                     const std::int32_t* __restrict used, float shift,
                     std::int16_t* __restrict words, std::int32_t* __restrict fits) {
  const T* __restrict raw = static_cast<const T*>(in.data);
  const auto convert = [=](T sample, std::int16_t& word) {
    const auto value = float(sample);
    const float kept = ((value >= shift - 32768) & (value <= shift + 32767)) ? value : 0.5f;
    const auto whole = std::int32_t(kept);
    word = std::int16_t(whole - std::int32_t(shift));
    return std::int32_t(float(whole) != kept);
  };
  const Index bands = in.bands;
  Index done = 0;
  for (; !in.interleaved && done + kLanes <= count; done += kLanes) {
    // Adding this leaves the nearest 16-bit number, plus 32,768, in a float's lower half.
    constexpr float kRounder = 12582912;  // 1.5 x 2^23
    const F32 addend = splat(kRounder + 32768 - shift);
    Bits fractions = {}, upper_halves = {};
    for (Index band = 0; band < bands; ++band) {
      if (!used[band]) continue;
      const F32 value = load_samples(raw + band * in.pixels + first + done), sum = value + addend;
      fractions |= Bits(sum - addend - value), upper_halves |= Bits(sum) ^ Bits(splat(kRounder));
      store(words + band * count + done, __builtin_convertvector(Bits(sum) ^ 0x8000, HalfWords));
    }
    store(fits + done, ((fractions | upper_halves >> 16) == 0) & 1);
  }
  for (Index pixel = done; pixel < count; ++pixel) {
    std::int32_t misses = 0;
    for (Index band = 0; in.interleaved && band < bands; ++band) {
      misses |=
          convert(raw[(first + pixel) * bands + band], words[pixel * bands + band]) & used[band];
    }
    fits[pixel] = misses ^ 1;
  }
  for (Index band = 0; !in.interleaved && band < bands; ++band) {
    const T* source = raw + band * in.pixels + first;
    for (Index i = done, end = used[band] ? count : 0; i < end; ++i) {
      fits[i] &= convert(source[i], words[band * count + i]) ^ 1;
    }
  }
}

void as_words(const Spectra& in, Index first, Index count, const std::int32_t* used, float shift,
              std::int16_t* words, std::int32_t* fits) {
  const auto convert =
      in.type == Sample::kUint8 ? convert_samples<std::uint8_t> : convert_samples<float>;
  convert(in, first, count, used, shift, words, fits);
}

// As `project`. Unsigned samples count as 32,768 less.
void project_pairs(const Spectra& in, const PairProjection& projection, float* out, Index stride) {
  if (kVectorBytes == 64 && projection.has_dot)
    return project_chunks<true>(in, projection, out, stride);
  project_chunks<false>(in, projection, out, stride);
}

}  // namespace rsd::RSD_VARIANT
