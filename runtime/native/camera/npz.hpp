// Reads the arrays in a file from NumPy's `savez`: an uncompressed ZIP archive of `.npy` files.
#pragma once

#include <charconv>
#include <cstring>
#include <span>
#include <string_view>
#include <vector>

#include "crc32.hpp"
#include "engine/plan.hpp"

namespace rsd {

class NpzArray {
 public:
  // Throws std::invalid_argument if the archive has no sound array of this name.
  NpzArray(std::span<const std::uint8_t> archive, std::string_view name) {
    data_ = member(archive, name);
    require(text(take(data_, 7)) == "\x93NUMPY\x01", "an array has an unknown format");
    const std::string_view head = text(take(data_, number<std::uint16_t>(take(data_, 3), 1)));
    type_ = between(head, "'descr': '", '\'');
    is_transposed_ = between(head, "'fortran_order': ", ',') == "True";
    std::string_view sizes = between(head, "'shape': (", ')');
    for (std::size_t axis = 0; !sizes.empty(); ++axis) {
      require(axis < 2, "an array has too many axes");
      std::uint16_t size = 0;
      const auto [end, error] = std::from_chars(sizes.data(), sizes.data() + sizes.size(), size);
      require(error == std::errc(), "an array has no shape");
      (axis ? columns : rows) = size;
      sizes.remove_prefix(std::size_t(end - sizes.data()));
      sizes.remove_prefix(std::min(sizes.find_first_not_of(", "), sizes.size()));
    }
  }

  std::size_t size() const { return rows * columns; }

  // Row after row.
  std::vector<double> values() const {
    if (type_ == "|b1") return values_of<std::uint8_t>();
    if (type_ == "<i8") return values_of<std::int64_t>();
    if (type_ == "<f4") return values_of<float>();
    require(type_ == "<f8", "an array has an unknown type");
    return values_of<double>();
  }

  std::size_t rows = 1, columns = 1;

 private:
  using Span = std::span<const std::uint8_t>;

  static Span take(Span& bytes, std::uint64_t size) {
    require(size <= bytes.size(), "it ends early");
    const Span front = bytes.first(std::size_t(size));
    bytes = bytes.subspan(front.size());
    return front;
  }

  template <class T>
  static T number(Span bytes, std::size_t place) {
    T value;
    take(bytes, place);
    std::memcpy(&value, take(bytes, sizeof value).data(), sizeof value);
    return value;
  }

  static std::string_view text(Span bytes) {
    return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
  }

  static std::string_view between(std::string_view head, std::string_view key, char end) {
    const std::size_t place = head.find(key);
    require(place != head.npos, "an array has no header");
    head.remove_prefix(place + key.size());
    return head.substr(0, head.find(end));
  }

  static Span member(Span archive, std::string_view name) {
    while (true) {
      const Span head = take(archive, 30);
      require(text(head).starts_with("PK\3\4"), "it lacks an array");
      require(!number<std::uint16_t>(head, 8), "it is compressed");
      const std::string_view member = text(take(archive, number<std::uint16_t>(head, 26)));
      const Span extra = take(archive, number<std::uint16_t>(head, 28));
      const auto size = number<std::uint32_t>(head, 22);
      const Span content = take(archive, size == ~0u ? number<std::uint64_t>(extra, 4) : size);
      if (!member.starts_with(name) || member.substr(name.size()) != ".npy") continue;
      require(crc32(content) == number<std::uint32_t>(head, 14), "it does not match its checksum");
      return content;
    }
  }

  template <class T>
  std::vector<double> values_of() const {
    require(data_.size() / sizeof(T) == size(), "an array does not match its shape");
    std::vector<double> all(size());
    for (std::size_t i = 0; i < all.size(); ++i) {
      const std::size_t place = is_transposed_ ? i % columns * rows + i / columns : i;
      all[i] = double(number<T>(data_, place * sizeof(T)));
    }
    return all;
  }

  Span data_;
  std::string_view type_;
  bool is_transposed_;
};

}  // namespace rsd
