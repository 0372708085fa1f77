// Reads uncompressed pixels without the GIL: many short runs of a file, or rows for the engine.
#pragma once

#include <span>
#include <utility>

#include "bands.hpp"
#include "positioned_read.hpp"

namespace rsd {

using Places = Weights<2, std::int64_t>;
using Lengths = Weights<1, std::int64_t>;

// Bytes of a file, and where they go.
struct Run {
  std::int64_t place, size;
  std::uint8_t* target;
};

// Reads runs in the file's order, with one call for those that lie close. Returns as `read_fully`.
inline int read_in_order(int descriptor, std::span<Run> runs) {
  constexpr std::int64_t kMostGap = 8192;  // Copying so much costs about as much as a call.
  constexpr std::size_t kMostParts = 256;
  if (!std::ranges::is_sorted(runs, {}, &Run::place)) std::ranges::sort(runs, {}, &Run::place);
  alignas(64) std::uint8_t unwanted[kMostGap];
  iovec parts[kMostParts];
  for (auto run = runs.begin(); run != runs.end();) {
    const std::int64_t start = run->place;
    std::size_t count = 0;
    const std::uint8_t* filled_until = nullptr;
    for (std::int64_t end = start; run != runs.end() && count + 2 <= kMostParts; ++run) {
      const std::int64_t gap = run->place - end;
      if (gap < 0 || gap > kMostGap) break;
      if (gap) parts[count++] = {unwanted, std::size_t(gap)};
      if (gap || run->target != filled_until) parts[count++] = {run->target, 0};
      parts[count - 1].iov_len += std::size_t(run->size);
      end = run->place + run->size, filled_until = run->target + run->size;
    }
    if (const int failure = read_fully(descriptor, {parts, count}, start)) return failure;
  }
  return 0;
}

// Each run is its place in the file, its place in `out`, and its bytes.
inline int read_runs(int descriptor, Places runs, Contiguous<1, std::uint8_t> out) {
  require(extent(runs, 1) == 3, "a run has three numbers");
  nb::gil_scoped_release released;
  std::vector<Run> listed;
  for (Index run = 0; run < extent(runs, 0); ++run) {
    const std::int64_t target = runs(run, 1), size = runs(run, 2);
    require(target >= 0 && size > 0 && target + size <= extent(out, 0),
            "a run is empty, or lies outside the array");
    listed.push_back({runs(run, 0), size, out.data() + target});
  }
  return read_in_order(descriptor, listed);
}

// A window of a file. It reads a few rows at once, and projects them while they are in the cache.
class RowReader {
 public:
  // `places` are (rows, runs), and the runs of a row follow each other in memory. `like` has the
  // samples' type and bands. `memory` takes as many rows as fit, and must hold one.
  RowReader(std::shared_ptr<BoundIntake> intake, int descriptor, Places places, Lengths lengths,
            std::pair<Index, Index> corner, Raw like, bool is_interleaved,
            Contiguous<1, std::uint8_t> memory)
      : top(corner.first),
        left(corner.second),
        row_{nullptr, sample_type(like.dtype()), extent(like, 0), 0, is_interleaved, 0},
        bound_(std::move(intake)),
        descriptor_(descriptor),
        places_(places),
        lengths_(lengths),
        memory_(memory) {
    require(extent(places, 1) == extent(lengths, 0) && row_.bands == bound_->stored_bands,
            "the arrays' shapes do not match");
    for (Index run = 0; run < extent(lengths, 0); ++run) {
      require(lengths(run) > 0, "a run is empty");
      row_bytes_ += Index(lengths(run));
    }
    require(row_bytes_ > 0 && row_bytes_ <= extent(memory, 0), "the memory holds no row");
    row_.pixels = row_bytes_ / (row_.bands * Index(like.itemsize()));
  }

  Index columns() const { return row_.pixels; }
  Index planes() const { return bound_->intake->planes(); }

  // Returns false if the row cannot be read. Python's reader then names the cause.
  bool read(Index row) {
    require(row >= top && row - top < extent(places_, 0), "the row lies outside the window");
    if ((row < held_.first || row >= held_.end) && !read_around(row)) return false;
    row_.data = memory_.data() + (row - held_.first) * row_bytes_;
    return true;
  }

  void project(float* out, Index stride) { bound_->intake->project(row_, nullptr, out, stride); }

  const Index top, left;

 private:
  // The groups of rows are fixed, as mirrored rows are asked for from the bottom up.
  bool read_around(Index row) {
    const Index count = extent(memory_, 0) / row_bytes_, first = row - row % count;
    const Span rows{std::max(first, top), std::min(first + count, top + extent(places_, 0))};
    runs_.clear();
    std::uint8_t* start = memory_.data();
    for (Index run = 0; run < extent(lengths_, 0); start += lengths_(run++)) {
      for (Index i = 0; i < rows.end - rows.first; ++i) {
        runs_.push_back(
            {places_(rows.first - top + i, run), lengths_(run), start + i * row_bytes_});
      }
    }
    const bool is_read = !read_in_order(descriptor_, runs_);
    held_ = is_read ? rows : Span{0, 0};
    return is_read;
  }

  Spectra row_;
  std::shared_ptr<BoundIntake> bound_;
  int descriptor_;
  Places places_;
  Lengths lengths_;
  Contiguous<1, std::uint8_t> memory_;
  Index row_bytes_ = 0;
  Span held_{0, 0};
  std::vector<Run> runs_;
};

inline void bind_files(nb::module_& module) {
  module.def("read_runs", read_runs, nb::arg("descriptor"), exactly("runs"), exactly("out"));
  nb::class_<RowReader>(module, "RowReader")
      .def(nb::init<std::shared_ptr<BoundIntake>, int, Places, Lengths, std::pair<Index, Index>,
                    Raw, bool, Contiguous<1, std::uint8_t>>());
}

}  // namespace rsd
