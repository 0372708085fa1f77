// The LZW decoder against a plain table of strings, under the sanitizers and under QEMU.
#include <algorithm>
#include <vector>

#include "checks.hpp"
#include "tiff.hpp"

using namespace rsd;

namespace {

// Any run of known codes is valid LZW, so random ones need no encoder.
void test_lzw() {
  using Bytes = std::vector<std::uint8_t>;
  for (int round = 0; round < 30; ++round) {
    Bytes codes, wanted, before;
    std::vector<Bytes> table;
    Index bits = 0;
    for (int count = between(1, 5000); count; --count) {
      const int known = std::min(258 + int(table.size()) + !before.empty(), 4096);
      const int width = known < 512 ? 9 : known < 1024 ? 10 : known < 2048 ? 11 : 12;
      int code = between(0, round % 3 ? 9 : 0) ? between(0, known - 1) : known - 1;
      code = code == 257 || (round % 3 == 0 && before.size() > 40) ? 256 : code;
      for (int bit = width - 1; bit >= 0; --bit, ++bits) {
        codes.resize(std::size_t(bits / 8 + 1));
        codes.back() |= std::uint8_t((code >> bit & 1) << (7 - bits % 8));
      }
      if (code == 256) {
        table.clear(), before.clear();
        continue;
      }
      const std::size_t entry = std::size_t(code - 258);
      Bytes text = code < 256             ? Bytes{std::uint8_t(code)}
                   : entry < table.size() ? table[entry]
                                          : before;
      if (code > 256 && entry == table.size()) text.push_back(before[0]);
      if (!before.empty()) table.push_back(before), table.back().push_back(text[0]);
      wanted.insert(wanted.end(), text.begin(), text.end());
      before = text;
    }
    Bytes found(round % 2 ? wanted.size() + 9 : wanted.size() / 2);
    const auto unpack = [&] {
      return unpack_lzw(codes.data(), Index(codes.size()), 0, found.data(), Index(found.size()));
    };
    const std::size_t common = std::min(found.size(), wanted.size());
    expect(double(unpack().written), double(common));
    for (std::size_t i = 0; i < common; ++i) expect(found[i], wanted[i]);
    // Damaged codes must stay within both arrays, which the sanitizers check.
    for (std::uint8_t& byte : codes) byte = std::uint8_t(between(0, 99) ? byte : between(0, 255));
    unpack();
  }
}

}  // namespace

int main() {
  all_equal = true;
  test_lzw();
  std::printf("LZW: %s\n", all_equal ? "ok" : "FAILED");
  return !all_equal;
}
