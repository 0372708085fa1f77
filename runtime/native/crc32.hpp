// The checksum of zlib and of ZIP files.
#pragma once

#include <array>
#include <cstdint>
#include <span>

namespace rsd {

inline std::uint32_t crc32(std::span<const std::uint8_t> bytes) {
  static constexpr auto kTable = [] {
    std::array<std::uint32_t, 256> table{};
    for (std::uint32_t byte = 0; byte < 256; ++byte) {
      std::uint32_t& rest = table[byte] = byte;
      for (int bit = 0; bit < 8; ++bit) rest = rest >> 1 ^ (rest & 1 ? 0xedb88320 : 0);
    }
    return table;
  }();
  std::uint32_t rest = ~0u;
  for (const std::uint8_t byte : bytes) rest = kTable[(rest ^ byte) & 255] ^ rest >> 8;
  return ~rest;
}

}  // namespace rsd
