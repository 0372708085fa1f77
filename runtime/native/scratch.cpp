#include "scratch.hpp"

#include <new>
#include <utility>

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

namespace rsd {
namespace {

constexpr std::align_val_t kAlignment{64};

thread_local Scratch* in_use = nullptr;

}  // namespace

void Scratch::Release::operator()(void* memory) const { ::operator delete(memory, kAlignment); }

void* Scratch::take(Index bytes) {
  if (bytes > capacity_) {
    capacity_ = 0;
    memory_.reset();
    memory_.reset(::operator new(static_cast<std::size_t>(bytes), kAlignment));
    capacity_ = bytes;
  }
#if defined(__SANITIZE_ADDRESS__)
  // An exact fit lets the sanitizer see overruns.
  ASAN_POISON_MEMORY_REGION(memory_.get(), std::size_t(capacity_));
  ASAN_UNPOISON_MEMORY_REGION(memory_.get(), std::size_t(bytes));
#endif
  return memory_.get();
}

Scratch::InUse::InUse(Scratch& memory) : before_(std::exchange(in_use, &memory)) {}

Scratch::InUse::~InUse() { in_use = before_; }

void* scratch(Index bytes) {
  if (in_use) return in_use->take(bytes);
  thread_local Scratch memory;
  return memory.take(bytes);
}

}  // namespace rsd
