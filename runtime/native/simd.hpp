// Vector types of this variant's width, and the few operations that need an intrinsic.
#pragma once

#include "kernels.hpp"

#if defined(RSD_PORTABLE)
#define RSD_VECTOR_BYTES 16
#elif defined(__AVX512BW__)
#define RSD_VECTOR_BYTES 64
#elif defined(__AVX2__)
#define RSD_VECTOR_BYTES 32
#else
#define RSD_VECTOR_BYTES 16
#define RSD_NEON
#include <arm_neon.h>
#endif
#if RSD_VECTOR_BYTES > 16
#include <immintrin.h>
#endif

#define RSD_UNROLL _Pragma("GCC unroll 32")

namespace rsd::RSD_VARIANT {

constexpr Index kVectorBytes = RSD_VECTOR_BYTES;
constexpr Index kLanes = kVectorBytes / 4;
#if RSD_VECTOR_BYTES == 64 || defined(RSD_NEON)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

typedef float F32 __attribute__((vector_size(kVectorBytes)));
typedef std::int32_t I32 __attribute__((vector_size(kVectorBytes)));
typedef std::uint32_t Bits __attribute__((vector_size(kVectorBytes)));
typedef std::uint8_t Short __attribute__((vector_size(kMinColumns)));  // Fits any row.

RSD_INLINE Index smaller(Index a, Index b) { return a < b ? a : b; }
RSD_INLINE Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
RSD_INLINE Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

template <class Vector = F32>
RSD_INLINE Vector load(const void* source) {
  Vector vector;
  __builtin_memcpy(&vector, source, sizeof vector);
  return vector;
}

template <class Vector>
RSD_INLINE void store(void* target, Vector vector) {
  __builtin_memcpy(target, &vector, sizeof vector);
}

// The place may lie outside the array, which pointer arithmetic would not allow.
template <class T>
RSD_INLINE void prefetch(const T* array, Index place) {
  const auto address = reinterpret_cast<std::uintptr_t>(array) + std::uintptr_t(place) * sizeof(T);
  __builtin_prefetch(reinterpret_cast<const void*>(address));
}

RSD_INLINE F32 splat(float value) { return value - F32{}; }

RSD_INLINE bool any(I32 mask) {
  std::int32_t all = 0;
  for (Index lane = 0; lane < kLanes; ++lane) all |= mask[lane];
  return all != 0;
}

#if RSD_VECTOR_BYTES == 64

// The zero-masked forms: GCC 12 wrongly finds an uninitialised value in the plain ones.
constexpr __mmask16 kAll = 0xffff;
RSD_INLINE F32 multiply_add(F32 a, F32 b, F32 c) { return _mm512_fmadd_ps(a, b, c); }
RSD_INLINE F32 root(F32 a) { return _mm512_maskz_sqrt_ps(kAll, a); }
RSD_INLINE F32 maximum(F32 a, F32 b) { return _mm512_maskz_max_ps(kAll, a, b); }
RSD_INLINE F32 minimum(F32 a, F32 b) { return _mm512_maskz_min_ps(kAll, a, b); }
RSD_INLINE I32 widen(const std::uint8_t* source) {
  return I32(_mm512_maskz_cvtepu8_epi32(kAll, load<__m128i>(source)));
}
RSD_INLINE I32 widen(const std::int16_t* source) {
  return I32(_mm512_maskz_cvtepi16_epi32(kAll, load<__m256i>(source)));
}
RSD_INLINE I32 widen(const std::uint16_t* source) {
  return I32(_mm512_maskz_cvtepu16_epi32(kAll, load<__m256i>(source)));
}
RSD_INLINE void store_bytes(std::uint8_t* target, I32 values) {
  store(target, _mm512_maskz_cvtepi32_epi8(kAll, __m512i(values)));
}

#elif RSD_VECTOR_BYTES == 32

RSD_INLINE F32 multiply_add(F32 a, F32 b, F32 c) { return _mm256_fmadd_ps(a, b, c); }
RSD_INLINE F32 root(F32 a) { return _mm256_sqrt_ps(a); }
RSD_INLINE F32 maximum(F32 a, F32 b) { return _mm256_max_ps(a, b); }
RSD_INLINE F32 minimum(F32 a, F32 b) { return _mm256_min_ps(a, b); }
RSD_INLINE I32 widen(const std::uint8_t* source) {
  return I32(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(load<std::int64_t>(source))));
}
RSD_INLINE I32 widen(const std::int16_t* source) {
  return I32(_mm256_cvtepi16_epi32(load<__m128i>(source)));
}
RSD_INLINE I32 widen(const std::uint16_t* source) {
  return I32(_mm256_cvtepu16_epi32(load<__m128i>(source)));
}
RSD_INLINE void store_bytes(std::uint8_t* target, I32 values) {
  const __m128i words = _mm_packus_epi32(_mm256_castsi256_si128(__m256i(values)),
                                         _mm256_extracti128_si256(__m256i(values), 1));
  store(target, _mm_cvtsi128_si64(_mm_packus_epi16(words, words)));
}

#else

#if defined(RSD_NEON)
RSD_INLINE F32 multiply_add(F32 a, F32 b, F32 c) { return vfmaq_f32(c, a, b); }
RSD_INLINE F32 root(F32 a) { return vsqrtq_f32(a); }
RSD_INLINE F32 maximum(F32 a, F32 b) { return vmaxq_f32(a, b); }
RSD_INLINE F32 minimum(F32 a, F32 b) { return vminq_f32(a, b); }
#else
// It rounds as the fused instruction of the other variants does, so that all give the same map. A
// double holds the product exactly, and rounding twice differs about once in 500 million sums.
RSD_INLINE F32 multiply_add(F32 a, F32 b, F32 c) {
  for (Index i = 0; i < kLanes; ++i) c[i] = float(double(a[i]) * double(b[i]) + double(c[i]));
  return c;
}
RSD_INLINE F32 root(F32 a) {
  for (Index lane = 0; lane < kLanes; ++lane) a[lane] = __builtin_sqrtf(a[lane]);
  return a;
}
RSD_INLINE F32 maximum(F32 a, F32 b) { return a > b ? a : b; }
RSD_INLINE F32 minimum(F32 a, F32 b) { return a < b ? a : b; }
#endif
template <class T>
RSD_INLINE I32 widen(const T* source) {
  return I32{source[0], source[1], source[2], source[3]};
}
RSD_INLINE void store_bytes(std::uint8_t* target, I32 values) {
  for (Index lane = 0; lane < kLanes; ++lane) target[lane] = std::uint8_t(values[lane]);
}

#endif

// The same where the product is exact, as with a factor of 0 or 1, and so needs no fusing.
RSD_INLINE F32 add_exact_product(F32 a, F32 b, F32 c) {
#if defined(RSD_PORTABLE)
  return a * b + c;
#else
  return multiply_add(a, b, c);
#endif
}

// Each bit from `set` where the mask has it, and else from `clear`.
RSD_INLINE Bits select(Bits mask, Bits set, Bits clear) {
#if RSD_VECTOR_BYTES == 64
  return Bits(_mm512_ternarylogic_epi32(__m512i(mask), __m512i(set), __m512i(clear), 0xca));
#elif defined(RSD_NEON)
  return vbslq_u32(mask, set, clear);
#else
  return ((set ^ clear) & mask) ^ clear;
#endif
}

// A full adder in each bit: adds `a` and `b` to `sum`, and returns the carry.
RSD_INLINE Bits add_carrying(Bits& sum, Bits a, Bits b) {
#if RSD_VECTOR_BYTES == 64
  // The carry follows from the new sum as well as from the old, which then needs no register.
  sum = Bits(_mm512_ternarylogic_epi32(__m512i(sum), __m512i(a), __m512i(b), 0x96));
  return Bits(_mm512_ternarylogic_epi32(__m512i(a), __m512i(b), __m512i(sum), 0xd4));
#else
  const Bits differ = a ^ b, carry = select(differ, sum, a);
  sum ^= differ;
  return carry;
#endif
}

RSD_INLINE F32 gather(const float* array, I32 places) {
#if RSD_VECTOR_BYTES == 64
  return _mm512_mask_i32gather_ps(F32{}, kAll, __m512i(places), array, 4);
#elif RSD_VECTOR_BYTES == 32
  return _mm256_i32gather_ps(array, __m256i(places), 4);
#else
  return F32{array[places[0]], array[places[1]], array[places[2]], array[places[3]]};
#endif
}

RSD_INLINE F32 to_float(I32 values) { return __builtin_convertvector(values, F32); }

// Calls visit(column) for vectors that cover a row. The last one may overlap its neighbour.
template <class Visit>
RSD_INLINE void for_each_vector(Index columns, Visit visit) {
  for (Index column = 0; column < columns; column += kLanes) {
    visit(smaller(column, columns - kLanes));
  }
}

struct Spot {
  Index row, column;
};

// Calls visit(spots) with kCount vectors at a time until a plane is covered. Groups run on across
// rows, so that no width wastes one; the last group repeats its final spot.
template <int kCount, class Visit>
RSD_INLINE void for_each_group(Index rows, Index columns, Visit visit) {
  Spot next{0, 0};
  while (next.row < rows) {
    Spot spots[kCount];
    for (int i = 0; i < kCount; ++i) {
      spots[i] = next.row < rows ? Spot{next.row, smaller(next.column, columns - kLanes)}
                                 : Spot{rows - 1, columns - kLanes};
      next.column += kLanes;
      if (next.column >= columns) next = {next.row + 1, 0};
    }
    visit(spots);
  }
}

// Hands out aligned arrays from this thread's scratch memory.
class Arena {
 public:
  RSD_INLINE Arena(Index bytes, Index arrays)
      : next_(static_cast<char*>(scratch(bytes + arrays * kAlignment))) {}

  template <class T>
  RSD_INLINE T* take(Index count) {
    T* array = reinterpret_cast<T*>(next_);
    next_ += round_up(count * Index(sizeof(T)), kAlignment);
    return array;
  }

  template <class T>
  RSD_INLINE Planes<T> take_planes(Index channels, Index rows, Index columns) {
    return {take<T>(channels * rows * columns), channels, rows, columns, rows * columns, columns};
  }

 private:
  static constexpr Index kAlignment = 64;
  char* next_;
};

}  // namespace rsd::RSD_VARIANT
