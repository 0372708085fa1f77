// Python bindings of the kernels that merge scenes.
#pragma once

#include "arguments.hpp"

namespace rsd {

template <int kDimensions>
using BallotWords = Contiguous<kDimensions, std::uint16_t>;

template <class Array>
bool is_square(const Array& array, Index side) {
  const int last = int(array.ndim()) - 1;
  return extent(array, last - 1) == side && extent(array, last) == side;
}

// Returns how many words of `ballot` are used, and its pixels with data, unfamiliar and unseen.
inline std::tuple<Index, Index, Index, Index> cast_ballot(
    const Kernels& kernels, Weights<3, double> mesh, std::pair<Index, Index> corner,
    std::pair<Index, Index> scene, Weights<2> familiarity, std::optional<Weights<3>> probabilities,
    Contiguous<2, std::int32_t> places, BallotWords<1> ballot, BallotWords<2> support) {
  const Index rows = extent(familiarity, 0), columns = extent(familiarity, 1);
  const Index classes = probabilities ? extent(*probabilities, 0) : 0;
  const auto [row, column] = corner;
  constexpr Index kFarthestPixel = 1 << 30;
  require(std::max({rows * columns, std::abs(row), std::abs(column)}) < kFarthestPixel,
          "the tile is too large");
  require(extent(mesh, 0) == 2 && is_square(mesh, kMeshSide) && is_square(places, kBallotSide) &&
              is_square(support, kSupportSide) &&
              (!probabilities || Index(probabilities->size()) == classes * rows * columns) &&
              extent(ballot, 0) >= kBallotHead + classes * kBallotPixels,
          "the arrays' shapes do not match");
  const ClassifiedTile tile{.familiarity = familiarity.data(),
                            .probabilities = probabilities ? probabilities->data() : nullptr,
                            .classes = classes,
                            .rows = rows,
                            .columns = columns,
                            .first_row = row,
                            .first_column = column,
                            .top = std::max(row, Index(0)),
                            .left = std::max(column, Index(0)),
                            .bottom = std::min(row + rows, scene.first),
                            .right = std::min(column + columns, scene.second)};
  require(tile.top < tile.bottom && tile.left < tile.right, "the tile lies outside its scene");
  BallotCounts counts;
  nb::gil_scoped_release released;
  kernels.cast_ballot(mesh.data(), tile, places.data(), ballot.data(), support.data(), counts);
  return {counts.words, counts.with_data, counts.unfamiliar, counts.unseen};
}

inline bool has_its_votes(const Weights<1, std::uint16_t>& ballot, Index classes) {
  if (extent(ballot, 0) < kBallotHead) return false;
  Index words = kBallotHead;
  for (Index row = 0; row < kBallotSide; ++row) {
    const std::uint16_t* span = ballot.data() + kBallotPixels + 2 * row;
    if (span[0] > span[1] || span[1] > kBallotSide) return false;
    words += classes * (span[1] - span[0]);
  }
  return words == extent(ballot, 0);
}

// Returns the sum of each ballot's share of the weight.
inline std::vector<std::int64_t> count_votes(const Kernels& kernels,
                                             std::vector<Weights<1, std::uint16_t>> ballots,
                                             std::vector<Weights<2, std::uint16_t>> surroundings,
                                             Index classes, BallotWords<2> states,
                                             BallotWords<2> best, Contiguous<2> confidence,
                                             std::optional<Contiguous<3>> probabilities) {
  require(classes > 0 && surroundings.size() == ballots.size() && is_square(states, kBallotSide) &&
              is_square(best, kBallotSide) && is_square(confidence, kBallotSide) &&
              (!probabilities || Index(probabilities->size()) == classes * kBallotPixels),
          "the arrays' shapes do not match");
  std::vector<Voter> voters;
  for (std::size_t index = 0; index < ballots.size(); ++index) {
    require(
        has_its_votes(ballots[index], classes) && is_square(surroundings[index], kSurroundingSide),
        "a ballot is damaged");
    voters.push_back({ballots[index].data(), surroundings[index].data()});
  }
  std::vector<std::int64_t> shares(voters.size());
  const MergedCell out{states.data(),     best.data(),
                       confidence.data(), probabilities ? probabilities->data() : nullptr,
                       shares.data(),     classes};
  nb::gil_scoped_release released;
  kernels.count_votes(voters.data(), Index(voters.size()), out);
  return shares;
}

// The sizes and numbers of ballots.hpp, for Python.
struct BallotFormat {};

inline void bind_voting(nb::module_& module) {
  module.def("cast_ballot", cast_ballot, nb::arg("kernels"), exactly("mesh"), nb::arg("corner"),
             nb::arg("scene"), exactly("familiarity"), exactly("probabilities").none(),
             exactly("places"), exactly("ballot"), exactly("support"));
  module.def("count_votes", count_votes, nb::arg("kernels"), exactly("ballots"),
             exactly("surroundings"), nb::arg("classes"), exactly("states"), exactly("best"),
             exactly("confidence"), exactly("probabilities").none());
  nb::class_<BallotFormat> format(module, "BallotFormat");
  format.attr("SIDE") = kBallotSide, format.attr("HEAD") = kBallotHead;
  format.attr("CLOUD") = kCloud, format.attr("UNSEEN") = kUnseen;
  format.attr("FAMILIAR") = kFamiliar, format.attr("MESH_STEP") = kMeshStep;
  format.attr("SUPPORT_SIDE") = kSupportSide, format.attr("SUPPORT_REACH") = kSupportReach;
  format.attr("WHOLE_SHARE") = int(kWholeShare);
}

}  // namespace rsd
