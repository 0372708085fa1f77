#include <memory>
#include <new>

#include "kernels.hpp"

namespace rsd {
namespace {

constexpr std::align_val_t kAlignment{64};

struct Release {
  void operator()(void* memory) const { ::operator delete(memory, kAlignment); }
};

}  // namespace

void* scratch(Index bytes) {
  thread_local std::unique_ptr<void, Release> memory;
  thread_local Index capacity = 0;
#if defined(__SANITIZE_ADDRESS__)
  capacity = 0;  // An exact fit lets the sanitizer see overruns.
#endif
  if (bytes > capacity) {
    capacity = 0;
    memory.reset();
    memory.reset(::operator new(static_cast<std::size_t>(bytes), kAlignment));
    capacity = bytes;
  }
  return memory.get();
}

}  // namespace rsd
