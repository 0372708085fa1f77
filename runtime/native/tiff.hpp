// TIFF's LZW and predictors, for a part of a block at a time. libtiff decodes only whole tiles.
//
// After "TIFF Revision 6.0", sections 13 and 14, and Adobe's "TIFF Technical Note 3".
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <vector>

#include "kernels.hpp"

namespace rsd {

struct Unpacked {
  Index written;
  // The place in the input, and in the output, at which the table was last cleared. Decoding can
  // start again there.
  Index cleared_bit, cleared_written;
};

// At least 25 bits, the first of them highest. Beyond the end they are 0.
inline std::uint32_t bits_at(const std::uint8_t* in, Index size, Index bit) {
  const Index first = bit >> 3;
  std::uint32_t word = 0;
  if (__builtin_expect(first + 4 <= size, 1)) {
    std::memcpy(&word, in + first, 4);
    return __builtin_bswap32(word) << (bit & 7);
  }
  for (Index at = first; at < first + 4; ++at) word = word << 8 | (at < size ? in[at] : 0);
  return word << (bit & 7);
}

// Decodes from a bit at which the table is empty, until `out` is full. It stops early at the end of
// the data, or at a code that cannot be.
inline Unpacked unpack_lzw(const std::uint8_t* in, Index size, Index bit, std::uint8_t* out,
                           Index room) {
  constexpr unsigned kClear = 256, kEnd = 257, kFirst = 258, kCodes = 4096;
  constexpr Index kCopy = 16;
  // Every string of the table already stands in the output, so a code is one copy.
  std::array<std::uint8_t, 256 + kCopy> literals;
  std::array<const std::uint8_t*, kCodes + 1> texts;
  std::array<std::int32_t, kCodes + 1> lengths;
  std::iota(literals.begin(), literals.end(), std::uint8_t(0));
  for (unsigned code = 0; code < 256; ++code) texts[code] = &literals[code], lengths[code] = 1;

  Index written = 0, cleared_bit = bit, cleared_written = 0;
  unsigned next = kFirst, width = 9;
  std::uint32_t upcoming = bits_at(in, size, bit);
  while (written < room && bit + width <= 8 * size) {
    const unsigned code = upcoming >> (32 - width);
    bit += width;
    upcoming = bits_at(in, size, bit);  // Now, so that the load need not wait for the stores below.
    if (code == kClear) {
      next = kFirst, width = 9, cleared_bit = bit, cleared_written = written;
      continue;
    }
    if (code == kEnd || code >= next) break;

    const std::uint8_t* text = texts[code];
    std::uint8_t* target = out + written;
    Index length = lengths[code];
    if (length <= kCopy && written + kCopy <= room) {
      std::memmove(target, text, kCopy);
    } else {
      length = std::min(length, room - written);
      std::memmove(target, text, std::size_t(length));
    }
    target[length - 1] = text[length - 1];  // The newest string ends on this one's first byte.
    texts[next] = target, lengths[next] = std::int32_t(length + 1);
    written += length;
    next += next < kCodes;
    width += next == 1u << width && width < 12;
  }
  return {written, cleared_bit, cleared_written};
}

// Predictor 2: each sample is stored as its difference from the pixel before. The sums of up to
// kBands short samples stay in registers, as reading back what was just stored is slow.
template <class T, Index kBands = sizeof(T) <= 2 ? 16 : 0>
void add_up(T* row, Index samples, Index bands) {
  if constexpr (kBands > 0) {
    if (bands != kBands) return add_up<T, kBands - 1>(row, samples, bands);
    unsigned sums[kBands] = {};
    for (T* pixel = row; pixel != row + samples; pixel += kBands) {
#pragma GCC unroll 16
      for (Index band = 0; band < kBands; ++band) {
        sums[band] += pixel[band];
        asm("" : "+r"(sums[band]));  // GCC's vectors would be three times as slow.
        pixel[band] = T(sums[band]);
      }
    }
  } else {
    for (Index first = bands; first < samples; first += bands) {
      const T* __restrict before = row + first - bands;
      T* __restrict pixel = row + first;
      for (Index band = 0; band < bands; ++band) pixel[band] = T(pixel[band] + before[band]);
    }
  }
}

// Predictor 3: a row holds the highest byte of every sample, then the next, each as a difference.
template <class T>
void join_bytes(T* row, Index samples, Index bands, std::vector<std::uint8_t>& planes) {
  constexpr Index kBytes = sizeof(T);
  const auto* stored = reinterpret_cast<const std::uint8_t*>(row);
  planes.assign(stored, stored + samples * kBytes);
  const std::uint8_t* bytes = planes.data();
  add_up(planes.data(), samples * kBytes, bands);
  for (Index sample = 0; sample < samples; ++sample) {
    T word = 0;
    for (Index plane = 0; plane < kBytes; ++plane) {
      word = T(word << 8 | bytes[plane * samples + sample]);
    }
    row[sample] = word;
  }
}

// In place, on (rows, columns, bands) of unsigned words.
template <class T>
void undo_predictor(T* words, Index rows, Index columns, Index bands, bool is_bytewise) {
  const Index samples = columns * bands;
  std::vector<std::uint8_t> planes;
  for (T* row = words; row != words + rows * samples; row += samples) {
    if (is_bytewise) {
      join_bytes(row, samples, bands, planes);
    } else {
      add_up(row, samples, bands);
    }
  }
}

}  // namespace rsd
