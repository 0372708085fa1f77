// Shuffles of lanes. `transpose` turns kLanes vectors of kLanes floats in place.
#pragma once

#include <utility>

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

constexpr std::make_integer_sequence<int, kLanes> kEachLane;

// Every second lane of a and then of b, starting from lane kFirst.
template <int kFirst, int... kLane>
RSD_INLINE F32 every_second(F32 a, F32 b, std::integer_sequence<int, kLane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (kFirst + 2 * kLane)...);
#else
  return __builtin_shuffle(a, b, I32{(kFirst + 2 * kLane)...});
#endif
}

// Alternates the lanes of a and b, starting from lane kFirst of each.
template <int kFirst, int... kLane>
RSD_INLINE F32 interleave(F32 a, F32 b, std::integer_sequence<int, kLane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (kFirst + kLane / 2 + kLane % 2 * kLanes)...);
#else
  return __builtin_shuffle(a, b, I32{(kFirst + kLane / 2 + kLane % 2 * kLanes)...});
#endif
}

#if RSD_VECTOR_BYTES == 32

// AVX2 shuffles cheaply only within a vector's halves, so just the last round crosses them.
RSD_INLINE void transpose(F32* square) {
  F32 pairs[kLanes], fours[kLanes];
  RSD_UNROLL for (int i = 0; i < kLanes; i += 2) {
    pairs[i] = _mm256_unpacklo_ps(square[i], square[i + 1]);
    pairs[i + 1] = _mm256_unpackhi_ps(square[i], square[i + 1]);
  }
  RSD_UNROLL for (int i = 0; i < kLanes; i += 2) {
    const int first = i / 4 * 4 + i / 2 % 2;
    fours[i] = _mm256_shuffle_ps(pairs[first], pairs[first + 2], 0x44);
    fours[i + 1] = _mm256_shuffle_ps(pairs[first], pairs[first + 2], 0xee);
  }
  RSD_UNROLL for (int i = 0; i < 4; ++i) {
    square[i] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x20);
    square[i + 4] = _mm256_permute2f128_ps(fours[i], fours[i + 4], 0x31);
  }
}

#else

RSD_INLINE void transpose(F32* square) {
  RSD_UNROLL for (Index round = 1; round < kLanes; round *= 2) {
    F32 mixed[kLanes];
    RSD_UNROLL for (Index i = 0; i < kLanes / 2; ++i) {
      mixed[2 * i] = interleave<0>(square[i], square[i + kLanes / 2], kEachLane);
      mixed[2 * i + 1] = interleave<kLanes / 2>(square[i], square[i + kLanes / 2], kEachLane);
    }
    RSD_UNROLL for (Index i = 0; i < kLanes; ++i) square[i] = mixed[i];
  }
}

#endif

}  // namespace rsd::RSD_VARIANT
