// Python bindings of the engine.
#pragma once

#include <utility>

#include "arguments.hpp"
#include "engine/cell_digests.hpp"
#include "engine/feeding.hpp"
#include "files.hpp"
#include "plans.hpp"
#include "sample_block.hpp"

namespace rsd {

using Size = std::pair<Index, Index>;
using Digests = Contiguous<2, std::uint64_t>;
using Labels = nb::ndarray<nb::ndim<2>, nb::c_contig, nb::device::cpu>;
template <int kDimensions>
using Results = std::optional<Contiguous<kDimensions>>;

// The arrays that rows of a map go to.
class MapArrays {
 public:
  MapArrays(const Plan& plan, Labels labels, Results<2> confidence, Results<3> probabilities)
      : rows(extent(labels, 0)),
        columns(extent(labels, 1)),
        labels_(labels),
        confidence_(confidence),
        probabilities_(probabilities) {
    require(
        labels.dtype() == nb::dtype<std::uint8_t>() || labels.dtype() == nb::dtype<std::uint16_t>(),
        "labels must be uint8 or uint16");
    require((!confidence || confidence->size() == labels.size()) &&
                (!probabilities ||
                 probabilities->size() == labels.size() * std::size_t(plan.scores.channels)),
            "the arrays' shapes do not match");
  }

  MapRow row(Index index) const {
    require(index < rows, "the arrays have too few rows");
    const Index first = index * columns;
    const bool is_bytes = labels_.itemsize() == 1;
    return {is_bytes ? static_cast<std::uint8_t*>(labels_.data()) + first : nullptr,
            is_bytes ? nullptr : static_cast<std::uint16_t*>(labels_.data()) + first,
            confidence_ ? confidence_->data() + first : nullptr,
            probabilities_ ? probabilities_->data() + first : nullptr,
            rows * columns,
            familiarity_ ? familiarity_->data() + first : nullptr};
  }

  void add_familiarity(Contiguous<2> familiarity) {
    require(familiarity.size() == labels_.size(), "the arrays' shapes do not match");
    familiarity_ = familiarity;
  }

  Index rows, columns;

 private:
  Labels labels_;
  Results<2> confidence_, familiarity_;
  Results<3> probabilities_;
};

// Classifies one tile of a scene after another.
class TileEngine {
 public:
  TileEngine(const Model& model, const Kernels& kernels, Index columns, Index batch_rows)
      : engine({model.plan, &plan_of(model)}, kernels, columns, batch_rows) {}

  void start(Size corner, Size scene, Labels labels, Results<2> confidence,
             Results<3> probabilities, std::vector<std::pair<Index, AnyCube>> given) {
    map_.emplace(engine.plan(), labels, confidence, probabilities);
    corner_ = corner, scene_ = scene, counts = {}, given_ = std::move(given);
    digests_.reset();
    require(scene.first > 0 && scene.second > 0, "the scene is empty");
    engine.start(map_->rows, map_->columns);
    for (const auto& [tensor, array] : given_) {
      engine.give(tensor, view_of(array, engine.plan().tensors.at(std::size_t(tensor))));
    }
  }

  // After `start`: has each pixel's familiarity written into an array of the labels' shape.
  void keep_familiarity(Contiguous<2> familiarity) {
    require(map_.has_value(), "no tile has been started");
    map_->add_familiarity(familiarity);
  }

  // After `start`: has the rows that follow hashed into an array of (rows, columns) of cells.
  void hash_into(Digests digests, Size cell) {
    require(cell.first > 0 && cell.second > 0, "the cell is empty");
    digested_ = digests;
    digests_.emplace(engine.kernels(),
                     CellDigests::Cells{digests.data(), extent(digests, 0), extent(digests, 1),
                                        corner_.first, corner_.second, cell.first, cell.second},
                     engine.plan().margin, scene_.first, scene_.second);
  }

  // Returns the first and the end of the scene's rows that the next `push` of so many takes.
  Size wanted(Index count) const {
    Size span{scene_.first, 0};
    for (Index i = 0; i < std::min(count, engine.rows_to_take()); ++i) {
      span = {std::min(span.first, next_row(i)), std::max(span.second, next_row(i) + 1)};
    }
    return span;
  }

  // Each sensor has projected pieces as (planes, top, left) and blocks of samples, or else a
  // reader. One that has none of them is missing. Returns false if a reader cannot read.
  bool push(Index count, const std::vector<std::vector<std::tuple<FloatsIn, Index, Index>>>& given,
            const std::vector<std::vector<const SampleBlock*>>& blocks,
            const std::vector<std::optional<RowReader*>>& readers) {
    require(map_ && Index(given.size()) == engine.plan().sensors &&
                readers.size() == given.size() && blocks.size() == given.size(),
            "the sensors do not match");
    std::vector<std::vector<Piece>> pieces;
    for (const auto& arrays : given) {
      pieces.emplace_back();
      for (const auto& [array, top, left] : arrays) {
        pieces.back().push_back({planes_of<const float>(array, 1), top, left});
      }
    }
    nb::gil_scoped_release released;
    for (; count > 0 && engine.rows_to_take() > 0; --count) {
      for (Index sensor = 0; sensor < engine.plan().sensors; ++sensor) {
        const MutableFloats row = engine.input_row(sensor);
        const Index margin = engine.plan().margin, start = corner_.second - margin;
        if (RowReader* reader = readers[std::size_t(sensor)].value_or(nullptr)) {
          const Index first = reader->left - start;
          require(first >= 0 && first + reader->columns() <= row.columns &&
                      reader->planes() == row.channels,
                  "a reader does not fit the tile");
          if (const Stopwatch timed(seconds[0]); !reader->read(next_row(0))) return false;
          const Stopwatch timed(seconds[std::size_t(sensor + 1)]);
          reader->project(row.data + first, row.channel_stride);
        } else if (blocks[std::size_t(sensor)].empty() && pieces[std::size_t(sensor)].empty()) {
          clear_row(row);
        }
        if (const auto& samples = blocks[std::size_t(sensor)]; !samples.empty()) {
          const Stopwatch timed(seconds[std::size_t(sensor + 1)]);
          for (const SampleBlock* block : samples) block->project(next_row(0), row, start, spare_);
        }
        paste_row(row, start, pieces[std::size_t(sensor)], next_row(0));
        mirror_row(row, start, scene_.second, margin);
        if (digests_) digests_->add(row, corner_.first - margin + engine.rows_taken());
      }
      const Index finished = engine.take_row(), end = engine.rows_finished();
      for (Index row = end - finished; row < std::min(end, map_->rows); ++row) {
        engine.decide(row, map_->columns, map_->row(row), counts);
      }
    }
    return true;
  }

  // Returns the time of reading, of each projection and of each stage, since the last call.
  std::vector<double> take_seconds() {
    std::vector<double> all = seconds;
    all.insert(all.end(), engine.seconds.begin(), engine.seconds.end());
    std::ranges::fill(seconds, 0), std::ranges::fill(engine.seconds, 0);
    return all;
  }

  Engine engine;
  std::vector<double> seconds = std::vector<double>(std::size_t(engine.plan().sensors + 1));
  PixelCounts counts;

 private:
  Index next_row(Index ahead) const {
    const Index margin = engine.plan().margin;
    return mirrored(corner_.first - margin + engine.rows_taken() + ahead, scene_.first, margin);
  }

  Size corner_, scene_{1, 1};
  std::optional<MapArrays> map_;
  std::vector<std::pair<Index, AnyCube>> given_;
  Digests digested_;
  std::optional<CellDigests> digests_;
  std::vector<std::uint8_t> spare_;
};

// Returns what `hash_into` gives for one cell. A sensor is (rows, planes, columns) with its margin.
inline std::uint64_t digest_cell(const Kernels& kernels, const std::vector<Contiguous<3>>& sensors,
                                 Size corner, Size cell, Size scene, Index margin) {
  std::uint64_t digest;
  CellDigests digests(kernels,
                      {&digest, 1, 1, corner.first, corner.second, cell.first, cell.second}, margin,
                      scene.first, scene.second);
  const Index rows = cell.first + 2 * margin, columns = cell.second + 2 * margin;
  for (Index row = 0; row < rows; ++row) {
    for (const auto& sensor : sensors) {
      require(extent(sensor, 0) == rows && extent(sensor, 2) == columns,
              "the arrays' shapes do not match");
      digests.add(
          {sensor.data() + row * sensor.stride(0), extent(sensor, 1), 1, columns, columns, 0},
          corner.first - margin + row);
    }
  }
  return digest;
}

inline void bind_engine(nb::module_& module) {
  module.def("digest_cell", digest_cell);
  nb::class_<TileEngine>(module, "TileEngine")
      .def(nb::init<const Model&, const Kernels&, Index, Index>())
      .def("start", &TileEngine::start, nb::arg("corner"), nb::arg("scene"), exactly("labels"),
           exactly("confidence").none(), exactly("probabilities").none(), exactly("given"))
      .def("keep_familiarity", &TileEngine::keep_familiarity, exactly("familiarity"))
      .def("hash_into", &TileEngine::hash_into, exactly("digests"), nb::arg("cell"))
      .def("wanted", &TileEngine::wanted)
      .def("push", &TileEngine::push, nb::arg("count"), exactly("pieces"), nb::arg("blocks"),
           nb::arg("readers"))
      .def_prop_ro("rows_to_take",
                   [](const TileEngine& tile) { return tile.engine.rows_to_take(); })
      .def_prop_ro("counts",
                   [](const TileEngine& tile) {
                     const auto [with_data, unfamiliar, unseen] = tile.counts;
                     return std::tuple(with_data, unfamiliar, unseen);
                   })
      .def_prop_rw(
          "classify_all", [](const TileEngine& tile) { return tile.engine.classify_all; },
          [](TileEngine& tile, bool value) { tile.engine.classify_all = value; })
      .def("take_seconds", &TileEngine::take_seconds);
}

}  // namespace rsd
