// Reads uncompressed pixels without the GIL: many short runs of a file, or a row for the engine.
#pragma once

#include <unistd.h>

#include <cerrno>
#include <utility>

#include "bands.hpp"

namespace rsd {

using Places = Weights<2, std::int64_t>;
using Lengths = Weights<1, std::int64_t>;

// Returns 0, an errno, or -1 if the file ends early.
inline int read_fully(int descriptor, std::uint8_t* target, std::int64_t size, std::int64_t place) {
  while (size > 0) {
    const auto count = pread(descriptor, target, std::size_t(size), place);
    if (count < 0 && errno == EINTR) continue;
    if (count <= 0) return count ? errno : -1;
    place += count, target += count, size -= count;
  }
  return 0;
}

// Each run is its place in the file, its place in `out`, and its bytes. Those that follow each
// other on both sides are read as one.
inline int read_runs(int descriptor, Places runs, Contiguous<1, std::uint8_t> out) {
  require(extent(runs, 1) == 3, "a run has three numbers");
  nb::gil_scoped_release released;
  for (Index run = 0; run < extent(runs, 0);) {
    std::int64_t source = runs(run, 0), target = runs(run, 1), size = runs(run, 2);
    while (++run < extent(runs, 0) && runs(run, 0) == source + size &&
           runs(run, 1) == target + size) {
      size += runs(run, 2);
    }
    require(target >= 0 && size >= 0 && target + size <= extent(out, 0),
            "a run lies outside the array");
    if (const int failure = read_fully(descriptor, out.data() + target, size, source))
      return failure;
  }
  return 0;
}

// A window of a file. Each row is projected while it is still in the cache.
class RowReader {
 public:
  // `places` are (rows, runs), and the runs of a row follow each other in memory. `like` has the
  // samples' type and bands.
  RowReader(std::shared_ptr<BoundIntake> intake, int descriptor, Places places, Lengths lengths,
            std::pair<Index, Index> corner, Raw like, bool is_interleaved)
      : top(corner.first),
        left(corner.second),
        row_{nullptr, sample_type(like.dtype()), extent(like, 0), 0, is_interleaved, 0},
        bound_(std::move(intake)),
        descriptor_(descriptor),
        places_(places),
        lengths_(lengths) {
    require(extent(places, 1) == extent(lengths, 0) && row_.bands == bound_->stored_bands,
            "the arrays' shapes do not match");
    std::int64_t size = 0;
    for (Index run = 0; run < extent(lengths, 0); ++run) {
      require(lengths(run) > 0, "a run is empty");
      size += lengths(run);
    }
    memory_.resize(std::size_t(size + 63));
    row_.pixels = size / (row_.bands * Index(like.itemsize()));
  }

  Index columns() const { return row_.pixels; }
  Index planes() const { return bound_->intake->planes(); }

  // Returns false if the row cannot be read. Python's reader then names the cause.
  bool read(Index row) {
    require(row >= top && row - top < extent(places_, 0), "the row lies outside the window");
    std::uint8_t* next = memory_.data() + (-reinterpret_cast<std::uintptr_t>(memory_.data()) & 63);
    row_.data = next;
    for (Index run = 0; run < extent(lengths_, 0);) {
      const std::int64_t place = places_(row - top, run);
      std::int64_t size = lengths_(run);
      while (++run < extent(lengths_, 0) && places_(row - top, run) == place + size)
        size += lengths_(run);
      if (read_fully(descriptor_, next, size, place)) return false;
      next += size;
    }
    return true;
  }

  void project(float* out, Index stride) { bound_->intake->project(row_, nullptr, out, stride); }

  const Index top, left;

 private:
  Spectra row_;
  std::shared_ptr<BoundIntake> bound_;
  int descriptor_;
  Places places_;
  Lengths lengths_;
  std::vector<std::uint8_t> memory_;
};

inline void bind_files(nb::module_& module) {
  module.def("read_runs", read_runs, nb::arg("descriptor"), exactly("runs"), exactly("out"));
  nb::class_<RowReader>(module, "RowReader")
      .def(nb::init<std::shared_ptr<BoundIntake>, int, Places, Lengths, std::pair<Index, Index>,
                    Raw, bool>());
}

}  // namespace rsd
