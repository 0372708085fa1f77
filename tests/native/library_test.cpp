// The C interface, on the bundle that is named. tests/library/ runs it under the sanitizers.
#include <malloc.h>
#include <rsdeploy.h>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <new>
#include <string>
#include <thread>
#include <vector>

#include "files.hpp"

#define CHECK(holds) \
  ((holds) ? void() : (std::printf("line %d: %s\n", __LINE__, #holds), std::exit(EXIT_FAILURE)))

namespace {

thread_local long allocations = 0, failing_allocation = -1;
std::atomic<long> all_allocations = 0, held_bytes = 0;

void* allocate(std::size_t size, std::size_t alignment) {
  void* memory = nullptr;
  ++all_allocations;
  if (allocations++ == failing_allocation || posix_memalign(&memory, alignment, size)) {
    throw std::bad_alloc();
  }
  held_bytes += long(malloc_usable_size(memory));
  return memory;
}

__attribute__((noinline)) void release(void* memory) {
  held_bytes -= long(malloc_usable_size(memory)), std::free(memory);
}

}  // namespace

void* operator new(std::size_t size) { return allocate(size, 16); }
void* operator new(std::size_t size, std::align_val_t to) {
  return allocate(size, std::size_t(to));
}
void operator delete(void* memory) noexcept { release(memory); }
void operator delete(void* memory, std::size_t) noexcept { release(memory); }
void operator delete(void* memory, std::align_val_t) noexcept { release(memory); }

namespace {

constexpr std::size_t kRows = 70, kColumns = 131;
const char* path;
rsdeploy_bundle* bundle;
const rsdeploy_info* info;
rsdeploy_error error;

struct Map {
  std::vector<std::uint16_t> labels = std::vector<std::uint16_t>(kRows * kColumns);
  std::vector<float> confidence = std::vector<float>(kRows * kColumns);
  bool operator==(const Map&) const = default;
};

// The same numbers in any type and layout, at an odd address.
struct Scene {
  template <class T>
  Scene(T, rsdeploy_type type, bool by_pixel, bool backwards = false, std::size_t gap = 0) {
    for (std::size_t sensor = 0; sensor < info->sensor_count; ++sensor) {
      const auto bands = std::ptrdiff_t(info->sensors[sensor].bands);
      const auto step = std::ptrdiff_t(sizeof(T) + gap),
                 line = step * bands * std::ptrdiff_t(kColumns);
      const std::ptrdiff_t sign = backwards ? -1 : 1;
      std::vector<char>& own = memory.emplace_back(1 + line * kRows);
      char* first = backwards ? own.data() + own.size() - step : own.data() + 1;
      const rsdeploy_lines& at =
          lines.emplace_back(first, type, sign * step * (by_pixel ? bands : 1),
                             sign * step * std::ptrdiff_t(by_pixel ? 1 : kColumns), sign * line);
      for (std::ptrdiff_t i = 0; i < bands * std::ptrdiff_t(kRows * kColumns); ++i) {
        const auto band = i % bands, pixel = i / bands;
        const auto row = pixel / std::ptrdiff_t(kColumns),
                   column = pixel % std::ptrdiff_t(kColumns);
        const auto value = T((row / 9 * 31 + column / 13 * (band + 17) + i * i % 7) % 128);
        std::memcpy(first + row * at.line_stride + column * at.pixel_stride + band * at.band_stride,
                    &value, sizeof value);
      }
    }
  }

  std::vector<std::vector<char>> memory;
  std::vector<rsdeploy_lines> lines;
};

rsdeploy_stream* open_stream(std::size_t threads = 1, const rsdeploy_camera* cameras = nullptr) {
  const rsdeploy_options options{kColumns, cameras, 0, threads, 0};
  rsdeploy_stream* stream;
  CHECK(!rsdeploy_stream_open(bundle, &options, &stream, nullptr));
  return stream;
}

// It allocates nothing of its own.
void push_all(rsdeploy_stream* stream, const Scene& scene, std::size_t at_once, Map& map) {
  std::size_t done = 0;
  const auto take = [&] {
    done += rsdeploy_stream_take(stream, map.labels.data() + done * kColumns,
                                 map.confidence.data() + done * kColumns, kRows - done);
  };
  for (std::size_t row = 0; row < kRows; row += at_once) {
    rsdeploy_lines lines[8];
    for (std::size_t i = 0; i < scene.lines.size(); ++i) {
      lines[i] = scene.lines[i];
      lines[i].data =
          static_cast<const char*>(lines[i].data) + std::ptrdiff_t(row) * lines[i].line_stride;
    }
    const std::size_t count = std::min(at_once, kRows - row);
    CHECK(!rsdeploy_stream_push(stream, lines, count, nullptr));
    take();
    CHECK(row + count - done <= info->delay);
  }
  CHECK(!rsdeploy_stream_finish(stream, nullptr));
  take();
  CHECK(done == kRows && !rsdeploy_stream_take(stream, nullptr, nullptr, 1));
}

Map classify(const Scene& scene, std::size_t at_once = 1, std::size_t threads = 1) {
  Map map;
  rsdeploy_stream* stream = open_stream(threads);
  push_all(stream, scene, at_once, map);
  const rsdeploy_counters counters = rsdeploy_stream_counters(stream);
  CHECK(counters.lines == kRows && counters.rows == kRows && counters.threads == threads);
  CHECK(counters.pixels_with_data == kRows * kColumns && counters.pixels_per_second > 0);
  CHECK(counters.bops > 0 && counters.bops == info->bops_per_pixel * kRows * kColumns);
  rsdeploy_stream_close(stream);
  return map;
}

void types_strides_and_threads_do_not_change_the_map(const Scene& plain, const Map& expected) {
  CHECK(std::ranges::count(expected.confidence, expected.confidence[0]) <
        long(kRows * kColumns / 2));
  CHECK(classify({std::uint8_t(), RSDEPLOY_UINT8, true}, 7, 2) == expected);
  CHECK(classify({std::int8_t(), RSDEPLOY_INT8, false, true}, RSDEPLOY_MOST_LINES) == expected);
  CHECK(classify({float(), RSDEPLOY_FLOAT32, true, true, 3}, 5) == expected);
  // Two streams of one bundle at once.
  std::thread other([&] { CHECK(classify({std::uint16_t(), RSDEPLOY_UINT16, true}) == expected); });
  CHECK(classify(plain, 1, 2) == expected);
  other.join();
}

void nothing_is_allocated_once_a_stream_is_open(bool is_calibrated) {
  const std::vector<float> dark(info->sensors[0].bands * kColumns, 0.25f), white(dark.size(), 2.f);
  std::vector<rsdeploy_camera> cameras(info->sensor_count);
  cameras[0].has_nodata = 1, cameras[0].nodata = 5;  // So that gaps are filled too.
  if (is_calibrated) cameras[0].dark = dark.data(), cameras[0].white = white.data();
  const Scene scene(std::int16_t(), RSDEPLOY_INT16, !is_calibrated);
  Map map;
  const rsdeploy_options options{kColumns, cameras.data(), 0, 1u + is_calibrated, 0};
  std::uint64_t estimate;
  CHECK(!rsdeploy_bundle_memory(bundle, &options, &estimate, &error));
  const long at_first = held_bytes;
  rsdeploy_stream* stream = open_stream(options.threads, cameras.data());
  const std::uint64_t counted = rsdeploy_stream_counters(stream).memory_bytes;
  CHECK(std::uint64_t(held_bytes - at_first) < counted && counted <= estimate);
  std::thread([&] {
    const long before = all_allocations;
    push_all(stream, scene, 3, map);
    CHECK(rsdeploy_stream_finish(stream, &error) == RSDEPLOY_BAD_ARGUMENT);
    CHECK(all_allocations == before);
  }).join();
  rsdeploy_stream_close(stream);
}

bool says(const char* words) { return std::strstr(error.message, words); }

void misuse_is_refused(const Scene& scene) {
  rsdeploy_stream* stream = nullptr;
  const auto refuses = [&](rsdeploy_options options, rsdeploy_camera camera, const char* words) {
    std::vector<rsdeploy_camera> cameras(info->sensor_count, camera);
    options.cameras = cameras.data();
    return rsdeploy_stream_open(bundle, &options, &stream, &error) == RSDEPLOY_BAD_ARGUMENT &&
           !stream && says(words);
  };
  const rsdeploy_options sound{kColumns, nullptr, 0, 0, 0};
  CHECK(refuses({0, nullptr, 0, 0, 0}, {}, "0 columns") &&
        refuses({SIZE_MAX, nullptr, 0, 0, 0}, {}, "columns"));
  CHECK(refuses({kColumns, nullptr, NAN, 0, 0}, {}, "minimum confidence"));
  rsdeploy_camera camera{};
  camera.bands = 999;
  CHECK(refuses(sound, camera, "999 bands, but the bundle needs"));
  camera.binning = 2;
  CHECK(refuses(sound, camera, "whole bins"));
  camera = {}, camera.adaptation = "PK", camera.adaptation_size = 2;
  CHECK(refuses(sound, camera, "adaptation cannot be read"));
  CHECK(rsdeploy_stream_open(nullptr, &sound, &stream, &error) && says("NULL"));
  CHECK(rsdeploy_stream_push(nullptr, nullptr, 1, nullptr) &&
        rsdeploy_stream_finish(nullptr, nullptr));

  stream = open_stream();
  std::vector<rsdeploy_lines> lines = scene.lines;
  for (rsdeploy_lines& missing : lines) missing.data = nullptr;
  CHECK(rsdeploy_stream_push(stream, lines.data(), 1, &error) == RSDEPLOY_BAD_ARGUMENT);
  CHECK(rsdeploy_stream_push(stream, scene.lines.data(), SIZE_MAX, &error) == RSDEPLOY_FULL);
  std::size_t pushed = 0;
  while (!rsdeploy_stream_push(stream, scene.lines.data(), 1, &error)) ++pushed;
  CHECK(pushed == info->delay + RSDEPLOY_MOST_LINES && says("Take its finished rows"));
  CHECK(!rsdeploy_stream_finish(stream, &error));
  CHECK(rsdeploy_stream_take(stream, nullptr, nullptr, SIZE_MAX) == pushed);
  CHECK(rsdeploy_stream_push(stream, scene.lines.data(), 1, &error) && says("finished"));
  rsdeploy_stream_close(stream);
}

void damage_is_refused(const Content& plan) {
  rsdeploy_bundle* other = bundle;
  const auto refuses = [&](const Content& bytes, const char* words) {
    const auto status = rsdeploy_bundle_open_memory(bytes.data(), bytes.size(), &other, &error);
    return status == RSDEPLOY_BAD_BUNDLE && !other && says(words);
  };
  Content flipped = plan, newer = plan;
  flipped[plan.size() / 2] ^= 1, newer[8] = 99;
  CHECK(refuses(flipped, "checksum") && refuses(newer, "Upgrade"));
  CHECK(refuses({plan.begin(), plan.end() - 4}, "damaged") && refuses({1, 2}, "is not a plan"));
  CHECK(rsdeploy_bundle_open((path + std::string("/stages")).c_str(), &other, &error) &&
        says("compile"));
}

void a_lack_of_memory_is_a_status(const Content& plan) {
  const rsdeploy_options options{kColumns, nullptr, 0, 2, 0};
  const long at_first = held_bytes;
  rsdeploy_status status = RSDEPLOY_NO_MEMORY;
  for (long sound = 0; status; sound += 1 + sound / 4) {
    rsdeploy_bundle* own = nullptr;
    rsdeploy_stream* stream = nullptr;
    failing_allocation = allocations + sound;
    status = rsdeploy_bundle_open_memory(plan.data(), plan.size(), &own, &error);
    if (!status) status = rsdeploy_stream_open(own, &options, &stream, &error);
    failing_allocation = -1;
    CHECK(status == RSDEPLOY_NO_MEMORY ? !stream : status == RSDEPLOY_OK && sound > 10);
    rsdeploy_stream_close(stream), rsdeploy_bundle_close(own);
    CHECK(held_bytes == at_first);
  }
}

}  // namespace

int main(int count, char** words) {
  CHECK(count == 2);
  path = words[1];
  CHECK(!rsdeploy_bundle_open(path, &bundle, &error));
  info = rsdeploy_bundle_info(bundle);
  const Content plan = content_of(path + std::string("/plan.bin"));
  const Scene plain(std::int16_t(), RSDEPLOY_INT16, false);
  const Map expected = classify(plain);
  types_strides_and_threads_do_not_change_the_map(plain, expected);
  nothing_is_allocated_once_a_stream_is_open(false);
  nothing_is_allocated_once_a_stream_is_open(true);
  misuse_is_refused(plain);
  damage_is_refused(plan);
  a_lack_of_memory_is_a_status(plan);

  // A stream outlives its bundle.
  rsdeploy_stream* stream = open_stream();
  const rsdeploy_info kept = *info;
  rsdeploy_bundle_close(bundle), info = &kept;
  Map map;
  push_all(stream, plain, 9, map);
  CHECK(map == expected);
  rsdeploy_stream_close(stream);
}
