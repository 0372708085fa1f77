// Mutates plans, ENVI headers and adaptations, and uses whatever is still accepted. Checksums are
// mended, so that the checks behind them are reached. Build it with the sanitizers.
//
//     fuzz SEED ROUNDS BUNDLE/plan.bin... CUBE.hdr... ADAPTATION.npz...
//
// Headers and adaptations describe the first sensor of the first plan.
#include <rsdeploy.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <iterator>
#include <string_view>

#include "checks.hpp"
#include "crc32.hpp"
#include "files.hpp"
#include "header.h"

namespace {

constexpr std::uint64_t kMostMemory = 24 << 20;

std::size_t below(std::size_t end) { return std::size_t(between(0, int(end) - 1)); }

std::uint32_t word_at(const Content& bytes, std::size_t place) {
  std::uint32_t word;
  return std::memcpy(&word, &bytes[place], 4), word;
}

void put_word(Content& bytes, std::size_t place, std::uint32_t word) {
  std::memcpy(&bytes[place], &word, 4);
}

void mutate_bytes(Content& bytes, std::size_t place) {
  const auto at = bytes.begin() + std::ptrdiff_t(place);
  const auto length = std::ptrdiff_t(std::min(4 * below(9), bytes.size() - place));
  const Content copy(at, at + length);
  const int way = between(0, 9);
  if (way < 5) *at = std::uint8_t(way < 2 ? *at ^ 1 << below(8) : below(256));
  if (way == 5 || way == 6) bytes.erase(at, at + length);
  if (way == 7 || way == 8)
    bytes.insert(bytes.begin() + std::ptrdiff_t(below(bytes.size())), copy.begin(), copy.end());
  if (way == 9) bytes.resize(place + 1);
}

// Most of a plan is weights. Its structure is in the small numbers, of which several often go
// together.
void mutate_plan(Content& bytes) {
  static constexpr std::uint32_t kEdges[] = {
      0,  1,   2,   3,    4,     7,     8,       9,   15,       16,         17,         33,
      64, 255, 480, 1024, 65535, 65536, 1 << 30, ~0u, 1u << 31, 0x7f800000, 0x7fc00000, 0x7f7fffff};
  std::vector<std::size_t> small;
  for (std::size_t place = 16; place + 4 <= bytes.size(); place += 4) {
    const std::uint32_t own = word_at(bytes, place), before = word_at(bytes, place - 4);
    if (own < 65536 && (own || (before && before < 65536)) && (own != before + 1 || own < 20)) {
      small.push_back(place);
    }
  }
  if (small.empty()) return;
  const int way = between(0, 9);
  const std::size_t index = below(small.size());
  const std::size_t place = way == 1 ? below(bytes.size() / 4) * 4 : small[index];
  const std::uint32_t old = word_at(bytes, place);
  const std::uint32_t choices[] = {
      kEdges[below(std::size(kEdges))],          old + 1, old - 1, 2 * old, old / 2,
      word_at(bytes, small[below(small.size())])};
  const std::uint32_t word = choices[way == 1 ? 0 : below(std::size(choices))];
  if (way == 0) return mutate_bytes(bytes, place);
  put_word(bytes, place, word);
  const std::size_t reach = way == 2 ? small.size() : way < 6 ? below(40) : 0;
  for (std::size_t i = way == 2 ? 0 : index; i < std::min(index + reach, small.size()); ++i) {
    if (word_at(bytes, small[i]) == old) put_word(bytes, small[i], word);
  }
}

void mutate_text(Content& bytes, std::size_t place) {
  static constexpr std::string_view kWords[] = {"{",
                                                "}",
                                                "=",
                                                ";",
                                                ",",
                                                "\n",
                                                "\r",
                                                "-",
                                                "0",
                                                "9",
                                                "nan",
                                                "inf",
                                                "1e308",
                                                "1e-320",
                                                "(",
                                                ")",
                                                "65536",
                                                "\xc2\xa0",
                                                "\xe2\x88",
                                                "\nbbl = {0}\n",
                                                "\nbands = 1\n",
                                                "\ndata ignore value = 0\n"};
  const std::string_view word = kWords[below(std::size(kWords))];
  const int way = between(0, 2);
  if (way == 0) return mutate_bytes(bytes, place);
  if (way == 1) bytes.insert(bytes.begin() + std::ptrdiff_t(place), word.begin(), word.end());
  if (way == 2)
    std::memcpy(&bytes[place], word.data(), std::min(word.size(), bytes.size() - place));
}

// In one member's ZIP header, its NumPy header, or its numbers.
void mutate_archive(Content& bytes) {
  const std::string_view text(reinterpret_cast<const char*>(bytes.data()), bytes.size());
  const std::size_t head = text.rfind("PK\3\4", below(bytes.size())),
                    first = text.find("\x93NUMPY", head);
  if (first == text.npos || first < head + 30) return;
  const std::size_t size =
      std::min({text.find("PK\3\4", first), text.find("PK\1\2", first), bytes.size()}) - first;
  const std::size_t place = head + below(between(0, 1) ? 140 : first + size - head),
                    before = bytes.size();
  if (place < bytes.size()) mutate_text(bytes, place);
  if (between(0, 3)) bytes.resize(before);
  if (first + size <= bytes.size()) put_word(bytes, head + 14, rsd::crc32({&bytes[first], size}));
}

// Returns whether the stream opened. It must then also run.
bool run(const rsdeploy_bundle* bundle, const rsdeploy_camera& camera) {
  const rsdeploy_info* info = rsdeploy_bundle_info(bundle);
  std::vector<rsdeploy_camera> cameras(info->sensor_count);
  cameras[0] = camera;
  const rsdeploy_options options{1 + below(40), cameras.data(), 0.5f, 1, int(below(2))};
  std::uint64_t memory;
  rsdeploy_stream* stream;
  if (rsdeploy_bundle_memory(bundle, &options, &memory, nullptr) || memory > kMostMemory)
    return false;
  const rsdeploy_status status = rsdeploy_stream_open(bundle, &options, &stream, nullptr);
  if (status == RSDEPLOY_INTERNAL) std::abort();
  if (status) return false;
  static const std::vector<float> values = [] {
    std::vector<float> all(1 << 16);
    for (float& value : all) value = below(300) ? float(below(4000)) : below(2) ? 0 : NAN;
    return all;
  }();
  const std::vector lines(cameras.size(),
                          rsdeploy_lines{values.data(), RSDEPLOY_FLOAT32, 400, 4, 2000});
  if (rsdeploy_stream_push(stream, lines.data(), below(20), nullptr) ||
      rsdeploy_stream_finish(stream, nullptr)) {
    std::abort();
  }
  rsdeploy_stream_close(stream);
  return true;
}

bool try_plan(Content& bytes) {
  if (bytes.size() > 16) put_word(bytes, 12, rsd::crc32(std::span(bytes).subspan(16)));
  const Content exact = bytes;  // No spare capacity hides an overrun.
  rsdeploy_bundle* bundle;
  if (rsdeploy_bundle_open_memory(exact.data(), exact.size(), &bundle, nullptr)) return false;
  const bool has_run = run(bundle, {});
  rsdeploy_bundle_close(bundle);
  return has_run;
}

// Opening a stream takes far longer than parsing, so only some go on to that.
bool try_header(const Content exact, const rsdeploy_bundle* bundle) {
  envi_header header;
  const bool is_sound =
      !envi_parse(&header, reinterpret_cast<const char*>(exact.data()), exact.size());
  header.camera.resample = between(0, 1);
  if (is_sound && !below(50)) run(bundle, header.camera);
  envi_free(&header);
  return is_sound;
}

bool try_adaptation(const Content exact, const rsdeploy_bundle* bundle) {
  rsdeploy_camera camera{};
  camera.adaptation = exact.data(), camera.adaptation_size = exact.size();
  return run(bundle, camera);
}

struct Seed {
  std::string name;
  Content original, latest = original;  // The latest mutant that was accepted goes on changing.
  long tried = 0, accepted = 0;
};

}  // namespace

int main(int count, char** words) {
  rsdeploy_bundle* bundle;
  if (count < 4 || rsdeploy_bundle_open(words[3], &bundle, nullptr)) return EXIT_FAILURE;
  generator.seed(unsigned(std::atoi(words[1])));
  std::vector<Seed> seeds;
  for (int i = 3; i < count; ++i) seeds.push_back({words[i], content_of(words[i])});
  for (long round = std::atol(words[2]); round > 0; --round) {
    for (Seed& seed : seeds) {
      const bool is_header = seed.name.ends_with(".hdr"), is_plan = seed.name.ends_with(".bin");
      for (int turn = is_header ? 100 : is_plan ? 10 : 2; turn > 0; --turn, ++seed.tried) {
        Content bytes = below(8) ? seed.latest : seed.original;
        for (int changes = between(1, 3); changes > 0 && !bytes.empty(); --changes) {
          is_plan     ? mutate_plan(bytes)
          : is_header ? mutate_text(bytes, below(bytes.size()))
                      : mutate_archive(bytes);
        }
        if (bytes == seed.latest) continue;
        if (is_plan     ? try_plan(bytes)
            : is_header ? try_header(bytes, bundle)
                        : try_adaptation(bytes, bundle)) {
          seed.latest = bytes, ++seed.accepted;
        }
      }
    }
  }
  for (const Seed& seed : seeds) {
    std::printf("%ld of %ld accepted: %s\n", seed.accepted, seed.tried, seed.name.c_str());
  }
  rsdeploy_bundle_close(bundle);
}
