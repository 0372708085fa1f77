// Seeded numbers and comparisons, for the tests that need no Python.
#pragma once

#include <cmath>
#include <cstdio>
#include <random>

inline std::mt19937 generator(1);
inline bool all_equal;

inline int between(int low, int high) {
  return std::uniform_int_distribution<int>(low, high)(generator);
}

inline void expect(double found, double wanted, double tolerance = 0) {
  if (std::abs(found - wanted) <= tolerance) return;
  if (all_equal) std::printf("  found %.9g, wanted %.9g\n", found, wanted);
  all_equal = false;
}
