// What an x86-64 CPU can run. In the Windows wheel, whose compiler is Zig's Clang,
// `__builtin_cpu_supports` would answer no to everything.
#pragma once

#if defined(__x86_64__)
#include <cpuid.h>

namespace rsd {

struct Cpu {
  bool has_avx2, has_avx512, has_vnni;
};

inline Cpu ask_cpu() {
  const auto has_all = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a = 0, b = 0, c = 0, d = 0;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return {};
  // The system must also save the wide registers when it switches threads.
  constexpr unsigned kAvxState = 0x06, kAvx512State = 0xe6;
  unsigned saved = 0;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
  if (!has_all(saved, kAvxState) || !__get_cpuid_count(7, 0, &a, &b, &c, &d)) return {};
  const bool has_avx512 = has_all(saved, kAvx512State) &&
                          has_all(b, bit_AVX512F | bit_AVX512BW | bit_AVX512DQ | bit_AVX512VL);
  return {has_all(b, bit_AVX2), has_avx512, has_avx512 && has_all(c, bit_AVX512VNNI)};
}

// Asks only once: in a virtual machine, each question takes microseconds.
inline const Cpu& cpu() {
  static const Cpu answer = ask_cpu();
  return answer;
}

}  // namespace rsd
#endif
