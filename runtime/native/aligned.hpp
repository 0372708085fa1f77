// Arrays that start on a cache line. A vector that straddles two takes twice as long to move.
#pragma once

#include <new>
#include <vector>

namespace rsd {

template <class T>
struct LineAllocator {
  using value_type = T;
  static constexpr std::align_val_t kLine{64};

  LineAllocator() = default;
  template <class Other>
  LineAllocator(LineAllocator<Other>) {}
  T* allocate(std::size_t count) { return static_cast<T*>(operator new(count * sizeof(T), kLine)); }
  void deallocate(T* array, std::size_t) { operator delete(array, kLine); }
  bool operator==(const LineAllocator&) const = default;
};

template <class T>
using Aligned = std::vector<T, LineAllocator<T>>;

}  // namespace rsd
