// Reads consecutive bytes of a file, from a given place, into several pieces of memory.
#pragma once

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <cstring>
#include <span>

#if defined(_WIN32)
#include <io.h>
#else
#include <sys/uio.h>
#endif

namespace rsd {

// macOS refuses to read 2 GB in one call, and Windows counts bytes in 32 bits.
constexpr std::size_t kMostReadBytes = 1 << 30;

#if defined(_WIN32)

struct iovec {
  void* iov_base;
  std::size_t iov_len;
};

// Windows scatters only whole pages, so short parts are read together and then copied. It moves
// the file's position, so a descriptor serves one thread at a time.
inline std::int64_t preadv(int descriptor, const iovec* parts, int count, std::int64_t place) {
  if (_lseeki64(descriptor, place, SEEK_SET) < 0) return -1;
  char together[1 << 16];
  std::size_t wanted = 0;
  int fitting = 0;
  while (fitting < count && wanted + parts[fitting].iov_len <= sizeof together)
    wanted += parts[fitting++].iov_len;
  if (fitting < 2) return _read(descriptor, parts->iov_base, unsigned(parts->iov_len));
  const int got = _read(descriptor, together, unsigned(wanted));
  for (int copied = 0; copied < got; ++parts) {
    const int size = std::min(int(parts->iov_len), got - copied);
    std::memcpy(parts->iov_base, together + copied, std::size_t(size));
    copied += size;
  }
  return got;
}

#endif

// Fills the parts. Returns 0, an errno, or -1 if the file ends early.
inline int read_fully(int descriptor, std::span<iovec> parts, std::int64_t place) {
  while (!parts.empty()) {
    std::size_t taken = 0, bytes = 0;
    while (taken < parts.size() && (bytes += parts[taken].iov_len) <= kMostReadBytes) ++taken;
    const iovec beginning{parts[0].iov_base, kMostReadBytes};
    const auto count = taken ? preadv(descriptor, parts.data(), int(taken), place)
                             : preadv(descriptor, &beginning, 1, place);
    if (count < 0 && errno == EINTR) continue;
    if (count <= 0) return count ? errno : -1;
    place += count;
    auto left = std::size_t(count);
    for (; !parts.empty() && left >= parts[0].iov_len; parts = parts.subspan(1))
      left -= parts[0].iov_len;
    if (left) parts[0] = {static_cast<char*>(parts[0].iov_base) + left, parts[0].iov_len - left};
  }
  return 0;
}

}  // namespace rsd
