// What the kernels that merge scenes take. A ballot is what one tile of a scene says of one cell of
// the merged map, as 16-bit words:
//
//   states  (kBallotSide, kBallotSide): each pixel's familiarity, or why it has no vote
//   spans   (kBallotSide, 2): in each row, the first column with a vote, and the end of the last
//   votes   for each row, (classes, span) of probabilities
#pragma once

#include <cstddef>
#include <cstdint>

namespace rsd {

constexpr std::ptrdiff_t kBallotSide = 128, kBallotPixels = kBallotSide * kBallotSide;
constexpr std::ptrdiff_t kBallotHead = kBallotPixels + 2 * kBallotSide;
// A probability or a familiarity of 1.
constexpr float kWholeVote = 65535;
// States below kVoting have no vote. Of two reasons for that, the higher one counts.
constexpr std::uint16_t kNoData = 0, kCloud = 1, kUnseen = 2, kVoting = 3;
constexpr std::uint16_t kFamiliar = 32768;

// A scene's columns and rows are known at every kMeshStep pixels of the map, and are interpolated.
constexpr std::ptrdiff_t kMeshStep = 32, kMeshSide = kBallotSide / kMeshStep + 1;
// Support is the sum of closeness to the labels over a small square. A pixel's weight looks at the
// squares up to kSupportReach away.
constexpr std::ptrdiff_t kSupportStep = 4, kSupportSide = kBallotSide / kSupportStep;
constexpr std::ptrdiff_t kSupportReach = 8, kSurroundingSide = kSupportSide + 2 * kSupportReach;
// The weights of all scenes at a pixel add up to this, but for rounding.
constexpr float kWholeShare = 4096;

// A tile's results. Its part from (top, left) to (bottom, right) lies inside the scene.
struct ClassifiedTile {
  const float* familiarity;    // (rows, columns)
  const float* probabilities;  // (classes, rows, columns); without them, a ballot gets no votes
  std::ptrdiff_t classes, rows, columns, first_row, first_column, top, left, bottom, right;
};

struct BallotCounts {
  std::ptrdiff_t words = kBallotHead, with_data = 0, unfamiliar = 0, unseen = 0;
};

struct Voter {
  const std::uint16_t* ballot;
  const std::uint16_t* surroundings;  // (kSurroundingSide, kSurroundingSide) of its scene's support
};

// Each plane is (kBallotSide, kBallotSide).
struct MergedCell {
  std::uint16_t *states, *best;  // `best` is the index of a class, or `classes` for none
  float* confidence;
  float* probabilities;  // (classes) planes, or none
  std::int64_t* shares;  // (voters): the sum of each one's share of the weight
  std::ptrdiff_t classes;
};

}  // namespace rsd
