// Hashes of the components that each cell's precomputed operators depend on. Every kernel variant
// gives the same components, so a bundle's hashes hold on any CPU.
#pragma once

#include <algorithm>
#include <vector>

#include "kernels.hpp"

namespace rsd {

class CellDigests {
 public:
  // `digests` are those of some rows and columns of cells. The first starts at `top` and `left`.
  struct Cells {
    std::uint64_t* digests;
    Index rows, columns, top, left, height, width;
  };

  CellDigests(const Kernels& kernels, Cells cells, Index margin, Index scene_rows,
              Index scene_columns)
      : fingerprint_(kernels.fingerprint),
        cells_(cells),
        margin_(margin),
        scene_rows_(scene_rows),
        scene_columns_(scene_columns) {
    std::fill_n(cells.digests, cells.rows * cells.columns, 0);
  }

  // One sensor's planes in one row of the cells with their margin. They must follow each other.
  void add(const MutableFloats& planes, Index row) {
    const Index start = cells_.left - margin_;
    if (row < 0 || row >= scene_rows_) return;
    while (Index(factors_.size()) < std::max(planes.channels, cells_.width + 2 * margin_)) {
      factors_.push_back(std::uint32_t(mixed(factors_.size() + 1)) | 1);
    }
    pixels_.resize(std::size_t(planes.channel_stride));
    fingerprint_({planes.data, Sample::kFloat32, planes.channels, planes.channel_stride, false, 0},
                 factors_.data(), pixels_.data());
    const Index last = std::min(scene_columns_, start + planes.columns);
    for (Index down = 0; down < cells_.rows; ++down) {
      const Index top = cells_.top + down * cells_.height;
      if (row < top - margin_ || row >= top + cells_.height + margin_) continue;
      for (Index across = 0; across < cells_.columns; ++across) {
        const Index left = cells_.left + across * cells_.width,
                    first = std::max(left - margin_, Index(0));
        const Index count = std::min(left + cells_.width + margin_, last) - first;
        if (count <= 0) continue;
        std::uint32_t hash;  // The pixels' hashes, as the bands of one pixel.
        fingerprint_({pixels_.data() + (first - start), Sample::kFloat32, count, 1, true, 0},
                     factors_.data(), &hash);
        std::uint64_t& digest = cells_.digests[down * cells_.columns + across];
        digest = mixed(digest + hash);
      }
    }
  }

 private:
  static std::uint64_t mixed(std::uint64_t word) {
    word = (word ^ word >> 29) * 0x9e3779b97f4a7c15;
    return word ^ word >> 32;
  }

  decltype(Kernels::fingerprint) fingerprint_;
  Cells cells_;
  Index margin_, scene_rows_, scene_columns_;
  std::vector<std::uint32_t> factors_, pixels_;
};

}  // namespace rsd
