// rsdeploy.h: checks the arguments, and turns every exception into a status.
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <cstring>
#include <string_view>
#include <system_error>

#include "camera/stream.hpp"
#include "failure.hpp"
#include "rsdeploy.h"

#if defined(_WIN32)
#define NOMINMAX
#include <windows.h>
#endif

using namespace rsd;

struct rsdeploy_bundle {
  std::shared_ptr<const Model> model;
};

struct rsdeploy_stream {
  CameraStream rows;
  const char* kernels;
  bool takes_lines = true;
};

namespace {

constexpr std::size_t kLargestFile = 1 << 30;

// It allocates nothing, as an exception would.
rsdeploy_status report(rsdeploy_error* error, rsdeploy_status status, const char* message) {
  if (error) std::snprintf(error->message, sizeof error->message, "%s", message);
  return status;
}

rsdeploy_status null_argument(rsdeploy_error* error) {
  return report(error, RSDEPLOY_BAD_ARGUMENT, "An argument is NULL. Only the error may be.");
}

rsdeploy_status ended(rsdeploy_error* error) {
  return report(error, RSDEPLOY_BAD_ARGUMENT, "This stream is finished or broken. Open another.");
}

template <class Work>
rsdeploy_status guarded(rsdeploy_error* error, Work work) {
  const auto explain = [&](rsdeploy_status status, const char* cause, const std::exception& detail,
                           const char* fix) {
    if (error) {
      std::snprintf(error->message, sizeof error->message, "%s: %s. %s", cause, detail.what(), fix);
    }
    return status;
  };
  try {
    return work(), RSDEPLOY_OK;
  } catch (const Failure& failure) {
    return report(error, failure.status, failure.what());
  } catch (const std::bad_alloc&) {
    return report(error, RSDEPLOY_NO_MEMORY, "Memory ran out. Use fewer threads or columns.");
  } catch (const std::system_error& cause) {
    return explain(RSDEPLOY_NO_MEMORY, "A thread did not start", cause, "Use fewer threads.");
  } catch (const std::invalid_argument& cause) {
    return explain(RSDEPLOY_BAD_ARGUMENT, "The stream cannot run", cause, "Use fewer columns.");
  } catch (const std::exception& cause) {
    return explain(RSDEPLOY_INTERNAL, "librsdeploy failed", cause, "Please report this.");
  }
}

#if defined(_WIN32)  // Its narrow functions take only the letters of the system's code page.
std::wstring as_utf16(const std::string& text) {
  std::wstring wide(text.size(), 0);
  const int size = int(text.size());
  wide.resize(std::size_t(MultiByteToWideChar(CP_UTF8, 0, text.data(), size, wide.data(), size)));
  return wide;
}
using FileStatus = struct _stat64;
int look_up(const std::string& path, FileStatus* status) {
  return _wstat64(as_utf16(path).c_str(), status);
}
std::FILE* open_to_read(const std::string& path) { return _wfopen(as_utf16(path).c_str(), L"rb"); }
#else
using FileStatus = struct stat;
int look_up(const std::string& path, FileStatus* status) { return stat(path.c_str(), status); }
std::FILE* open_to_read(const std::string& path) { return std::fopen(path.c_str(), "rb"); }
#endif

// Returns 0 or an errno.
int read_file(const std::string& path, std::vector<std::uint8_t>& content) {
  FileStatus status;
  if (look_up(path, &status)) return errno;
  if (!S_ISREG(status.st_mode)) return S_ISDIR(status.st_mode) ? EISDIR : EINVAL;
  if (std::uint64_t(status.st_size) > kLargestFile) return EFBIG;
  content.resize(std::size_t(status.st_size));
  std::FILE* file = open_to_read(path);
  if (!file) return errno;
  const bool is_whole = content.empty() || std::fread(content.data(), content.size(), 1, file);
  std::fclose(file);
  return is_whole ? 0 : EIO;
}

std::shared_ptr<const Model> runnable_model(std::span<const std::uint8_t> bytes,
                                            const char* source) {
  auto model = std::make_shared<const Model>(bytes, source);
  if (!model->plan) {
    fail(RSDEPLOY_UNSUPPORTED,
         "%s has the stage `%s`, which librsdeploy cannot run. Train a student that it can run "
         "with `rsdeploy train SCENE --teacher BUNDLE -o RUN`, and export that.",
         source, model->foreign_stage);
  }
  return model;
}

std::shared_ptr<const Model> model_at(const char* path) {
  std::vector<std::uint8_t> bytes, manifest;
  std::string file = path;
  int failure = read_file(file, bytes);
  const bool is_folder = failure == EISDIR;
  if (is_folder) failure = read_file(file += "/plan.bin", bytes);
  if (failure) {
    fail(RSDEPLOY_BAD_BUNDLE, "Cannot read %s: %s. %s", file.c_str(),
         std::generic_category().message(failure).c_str(),
         is_folder ? "`rsdeploy compile` adds it to an older bundle." : "Name a bundle's folder.");
  }
  auto model = runnable_model(bytes, file.c_str());
  if (is_folder && !read_file(std::string(path) + "/manifest.json", manifest)) {
    const std::string_view text(reinterpret_cast<const char*>(manifest.data()), manifest.size());
    if (text.find(model->info.digest) == text.npos) {
      fail(RSDEPLOY_BAD_BUNDLE, "%s was made for another manifest.json. Run `rsdeploy compile`.",
           file.c_str());
    }
  }
  return model;
}

// The fastest that this CPU runs, unless `RSDEPLOY_KERNELS` names another.
const Variant& chosen_variant() {
  const char* name = std::getenv("RSDEPLOY_KERNELS");
  const auto [items, count] = variants();
  for (Index i = count - 1; i >= 0; --i) {
    if (items[i].supported && (!name || !*name || !std::strcmp(name, items[i].name)))
      return items[i];
  }
  fail(RSDEPLOY_BAD_ARGUMENT, "RSDEPLOY_KERNELS is `%s`, which this CPU does not run. Unset it.",
       name);
}

bool has_type(const rsdeploy_lines& lines) {
  int type;  // C allows any number in an enum, and C++ does not.
  static_assert(sizeof type == sizeof lines.type);
  std::memcpy(&type, &lines.type, sizeof type);
  return type >= RSDEPLOY_UINT8 && type <= RSDEPLOY_FLOAT32;
}

}  // namespace

const char* rsdeploy_version() { return RSDEPLOY_VERSION; }

rsdeploy_status rsdeploy_bundle_open(const char* path, rsdeploy_bundle** bundle,
                                     rsdeploy_error* error) {
  if (bundle) *bundle = nullptr;
  if (!path || !bundle) return null_argument(error);
  return guarded(error, [&] { *bundle = new rsdeploy_bundle{model_at(path)}; });
}

rsdeploy_status rsdeploy_bundle_open_memory(const void* bytes, size_t size,
                                            rsdeploy_bundle** bundle, rsdeploy_error* error) {
  if (bundle) *bundle = nullptr;
  if (!bytes || !bundle) return null_argument(error);
  const std::span content(static_cast<const std::uint8_t*>(bytes), size);
  return guarded(
      error, [&] { *bundle = new rsdeploy_bundle{runnable_model(content, "The given memory")}; });
}

const rsdeploy_info* rsdeploy_bundle_info(const rsdeploy_bundle* bundle) {
  return bundle ? &bundle->model->info : nullptr;
}

void rsdeploy_bundle_close(rsdeploy_bundle* bundle) { delete bundle; }

int rsdeploy_bundle_can_do_with(const rsdeploy_bundle* bundle, uint64_t sensors) {
  if (!bundle) return 0;
  const std::uint64_t all = ~std::uint64_t(0) >> (64 - bundle->model->sensors.size());
  return bundle->model->plan->suffices(sensors & all);
}

rsdeploy_status rsdeploy_bundle_memory(const rsdeploy_bundle* bundle,
                                       const rsdeploy_options* options, uint64_t* bytes,
                                       rsdeploy_error* error) {
  if (!bundle || !options || !bytes) return null_argument(error);
  return guarded(error, [&] { *bytes = CameraStream::bytes_for(*bundle->model, *options); });
}

rsdeploy_status rsdeploy_stream_open(const rsdeploy_bundle* bundle, const rsdeploy_options* options,
                                     rsdeploy_stream** stream, rsdeploy_error* error) {
  if (stream) *stream = nullptr;
  if (!bundle || !options || !stream) return null_argument(error);
  return guarded(error, [&] {
    const Variant& variant = chosen_variant();
    *stream = new rsdeploy_stream{{bundle->model, *options, *variant.kernels}, variant.name};
  });
}

rsdeploy_status rsdeploy_stream_push(rsdeploy_stream* stream, const rsdeploy_lines* sensors,
                                     size_t count, rsdeploy_error* error) {
  if (!stream || !sensors) return null_argument(error);
  if (!stream->takes_lines) return ended(error);
  CameraStream& rows = stream->rows;
  std::uint64_t present = 0;
  for (std::size_t i = 0; i < rows.model().sensors.size(); ++i) {
    if (sensors[i].data && !has_type(sensors[i])) {
      return report(error, RSDEPLOY_BAD_ARGUMENT, "A sensor's lines have no type. Set it.");
    }
    present |= std::uint64_t(sensors[i].data != nullptr) << i;
  }
  if (!rows.model().plan->suffices(present)) {
    return report(error, RSDEPLOY_BAD_ARGUMENT,
                  "A sensor's lines have no data, and the model is not validated without them. "
                  "Set their data.");
  }
  if (count > std::size_t(rows.room())) {
    return report(error, RSDEPLOY_FULL,
                  "The stream has no room for so many lines. Take its finished rows, and push at "
                  "most RSDEPLOY_MOST_LINES at a time.");
  }
  if (Index(count) > rows.lines_left()) {
    return report(error, RSDEPLOY_BAD_ARGUMENT,
                  "This stream has as many lines as it can count. Finish it, and open another.");
  }
  const rsdeploy_status status = guarded(error, [&] { rows.push(sensors, Index(count)); });
  stream->takes_lines = status == RSDEPLOY_OK;
  return status;
}

rsdeploy_status rsdeploy_stream_finish(rsdeploy_stream* stream, rsdeploy_error* error) {
  if (!stream) return null_argument(error);
  if (!stream->takes_lines) return ended(error);
  stream->takes_lines = false;
  return guarded(error, [&] { stream->rows.finish(); });
}

size_t rsdeploy_stream_take(rsdeploy_stream* stream, uint16_t* labels, float* confidence,
                            size_t most_rows) {
  return stream ? std::size_t(stream->rows.take(labels, confidence, most_rows)) : 0;
}

rsdeploy_counters rsdeploy_stream_counters(const rsdeploy_stream* stream) {
  if (!stream) return {};
  rsdeploy_counters counters = stream->rows.counters();
  counters.kernels = stream->kernels;
  return counters;
}

void rsdeploy_stream_close(rsdeploy_stream* stream) { delete stream; }
