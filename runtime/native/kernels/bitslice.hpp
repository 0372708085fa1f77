// Bit-sliced counting: each bit of a vector is a pixel, and a number is one vector for each digit.
#pragma once

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

constexpr int kMostDigits = 15;
constexpr int kLowDigits = 5;  // These stay in registers.
constexpr int kAddends = 1 << kLowDigits;

// In each byte, swaps bit i of vector j with bit j of vector i.
RSD_INLINE void transpose_bits(Bits (&square)[8]) {
  RSD_UNROLL for (int round = 0; round < 3; ++round) {
    const int step = 1 << round;
    const std::uint32_t stays = round == 0 ? 0x55555555 : round == 1 ? 0x33333333 : 0x0f0f0f0f;
    RSD_UNROLL for (int i = 0; i < 8; ++i) {
      if (i & step) continue;
      const Bits first = square[i], second = square[i + step];
      square[i] = select(Bits{} + stays, first, second << step);
      square[i + step] = select(Bits{} + stays, first >> step, second);
    }
  }
}

#if RSD_VECTOR_BYTES == 64 || defined(RSD_NEON)

// Adds kCount addends to digits[0], and so on upward. Returns the carry out of the last digit.
template <int kCount>
RSD_INLINE Bits add_all(const Bits (&addends)[kCount], Bits* digits) {
  // A tree that takes the digit last, so that one call need not wait for the call before it.
  Bits queue[kCount * 3 / 2], carries[kCount / 2];
  RSD_UNROLL for (int i = 0; i < kCount; ++i) queue[i] = addends[i];
  RSD_UNROLL for (int i = 0; i < kCount / 2; ++i) {
    Bits& sum = i + 1 < kCount / 2 ? queue[kCount + i] = queue[3 * i + 2] : *digits;
    carries[i] = add_carrying(sum, queue[3 * i], queue[3 * i + 1]);
  }
  if constexpr (kCount == 2) {
    return carries[0];
  } else {
    return add_all(carries, digits + 1);
  }
}

// Adds addend(0) to addend(kAddends - 1) to the low digits. Returns the carry out of the last.
template <class Addend>
RSD_INLINE Bits add_group(Addend addend, Bits* digits) {
  Bits addends[kAddends];
  RSD_UNROLL for (int i = 0; i < kAddends; ++i) addends[i] = addend(i);
  return add_all(addends, digits);
}

#else

// Without a select instruction a full adder takes five. Two of them take eight, if addends and
// carries come in pairs, as one of the two and their XOR.
struct Pair {
  Bits one, differ;
};

// Adds 2 << kDigits addends to so many digits. Depth first, so that 16 registers are enough.
template <int kDigits, class Addend>
RSD_INLINE Pair add_pairs(Addend addend, int first, Bits* digits) {
  if constexpr (kDigits == 0) {
    const Bits one = addend(first);
    return {one, one ^ addend(first + 1)};
  } else {
    Bits& digit = digits[kDigits - 1];
    // Each carry is found as its XOR with the digit between the two additions.
    const Pair a = add_pairs<kDigits - 1>(addend, first, digits);
    const Bits early = a.differ | (a.one ^ digit);
    digit ^= a.differ;
    const Pair b = add_pairs<kDigits - 1>(addend, first + (1 << kDigits), digits);
    const Pair carries{early ^ digit, early ^ (~b.differ & (b.one ^ digit))};
    digit ^= b.differ;
    return carries;
  }
}

template <class Addend>
RSD_INLINE Bits add_group(Addend addend, Bits* digits) {
  const Pair pair = add_pairs<kLowDigits - 1>(addend, 0, digits);
  const Bits carry = select(pair.differ, digits[kLowDigits - 1], pair.one);
  digits[kLowDigits - 1] ^= pair.differ;
  return carry;
}

#endif

// Some of a panel's vectors, by their distance in bytes from its start.
typedef std::uint32_t Place;
struct Subset {
  const Place* places;
  Index groups;  // Of kAddends places each.
};

// Writes `start` plus the subset's bits to `sum`. `carries` holds one more vector than its groups.
RSD_INLINE void add_subset(const Bits* panel, Subset subset, const Bits* start, int digits,
                           Bits* carries, Bits* sum) {
  Bits low[kLowDigits];
  RSD_UNROLL for (int digit = 0; digit < kLowDigits; ++digit) low[digit] = start[digit];
  for (Index group = 0; group < subset.groups; ++group) {
    const Place* places = subset.places + group * kAddends;
    carries[group] = add_group(
        [=](int i) { return load<Bits>(reinterpret_cast<const char*>(panel) + places[i]); }, low);
  }
  RSD_UNROLL for (int digit = 0; digit < kLowDigits; ++digit) sum[digit] = low[digit];
  Index count = subset.groups;
  for (int digit = kLowDigits; digit < digits; ++digit) {
    Bits total = start[digit];
    carries[count] = Bits{};
    count = (count + 1) >> 1;
    for (Index i = 0; i < count; ++i) {
      carries[i] = add_carrying(total, carries[2 * i], carries[2 * i + 1]);
    }
    sum[digit] = total;
  }
}

// Set where the number is at least `least`, which has no more digits than it.
RSD_INLINE Bits at_least(const Bits* number, int digits, Index least) {
  Bits holds = ~Bits{};
  for (int digit = 0; digit < digits; ++digit) {
    const Bits is_zero = Bits{} + std::uint32_t((least >> digit & 1) - 1);
    holds = select(number[digit] ^ is_zero, holds, is_zero);
  }
  return holds;
}

}  // namespace rsd::RSD_VARIANT
