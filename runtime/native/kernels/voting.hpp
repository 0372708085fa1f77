// Merges scenes: moves a tile's probabilities onto a cell of the map, and averages several scenes'.
#pragma once

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

// Finds the tile's pixel under the centre of each pixel of a row, or -1.
RSD_INLINE void locate_row(const double* mesh, const ClassifiedTile& tile, Index row,
                           std::int32_t* __restrict places) {
  const double down = (double(row % kMeshStep) + 0.5) / kMeshStep;
  double nodes[2][kMeshSide];
  for (Index axis = 0; axis < 2; ++axis) {
    const double* above = mesh + (axis * kMeshSide + row / kMeshStep) * kMeshSide;
    for (Index node = 0; node < kMeshSide; ++node) {
      nodes[axis][node] = above[node] + (above[node + kMeshSide] - above[node]) * down;
    }
  }
  const double left = double(tile.left), right = double(tile.right);
  const double top = double(tile.top), bottom = double(tile.bottom);
  const auto columns = std::int32_t(tile.columns);
  const auto first_row = std::int32_t(tile.first_row),
             first_column = std::int32_t(tile.first_column);
  for (Index node = 0; node + 1 < kMeshSide; ++node) {
    const double x0 = nodes[0][node], x_step = (nodes[0][node + 1] - x0) / kMeshStep;
    const double y0 = nodes[1][node], y_step = (nodes[1][node + 1] - y0) / kMeshStep;
    for (int i = 0; i < kMeshStep; ++i) {
      const double x = x0 + x_step * (i + 0.5), y = y0 + y_step * (i + 0.5);
      const bool is_inside = (x >= left) & (x < right) & (y >= top) & (y < bottom);
      const std::int32_t place = (std::int32_t(is_inside ? y : top) - first_row) * columns +
                                 std::int32_t(is_inside ? x : left) - first_column;
      places[node * kMeshStep + i] = is_inside ? place : -1;
    }
  }
}

RSD_INLINE bool are_adjacent(const std::int32_t* places, Index count) {
  std::int32_t differences = 0;
  for (int i = 0; i < count; ++i) differences |= places[i] - i - places[0];
  return !differences;
}

// Returns a row's values of a plane from column `first` on, with 0 where it has no place. They are
// copied only if they are not adjacent in the plane.
RSD_INLINE const float* gathered(const float* plane, Index plane_columns,
                                 const std::int32_t* places, Index first, Index end,
                                 bool is_adjacent, float* copy) {
  if (is_adjacent) {
    // A cell's rows are too short for the CPU to see that the next ones will follow.
    const Index ahead = places[first] + 2 * plane_columns;
    for (Index i = 0; i < end - first; i += kMinColumns) prefetch(plane, ahead + i);
    return plane + places[first];
  }
  for (Index i = first / kLanes * kLanes; i < end; i += kLanes) {
    const I32 place = load<I32>(places + i);
    store(copy + i, place < 0 ? F32{} : gather(plane, place < 0 ? I32{} : place));
  }
  return copy + first;
}

RSD_INLINE std::int32_t as_vote(float share) {
  return std::int32_t((share > 0 ? (share < 1 ? share : 1) : 0) * kWholeVote + 0.5f);
}

// Adds a row's closeness to the labels to its squares. Familiarity is 1 / (1 + d^8) at a distance
// d, which is next to 1 on any clear date. Closeness is its root over 1 + d^2. The divisor tells
// such dates apart, and the root lets haze lose even to the very edge of a clear scene.
RSD_INLINE void add_support(const float* familiarity, Index first, Index end,
                            std::uint16_t* __restrict sums) {
  constexpr float kWhole = kWholeVote / (kSupportStep * kSupportStep);
  std::int32_t closeness[kBallotSide] = {};
  for (Index i = 0; i < end - first; ++i) {
    const float value = familiarity[i] > 0 ? familiarity[i] : 1, eighth = 1 / value - 1;
    const float square = __builtin_sqrtf(__builtin_sqrtf(eighth > 0 ? eighth : 0));
    closeness[first + i] =
        std::int32_t(familiarity[i] > 0 ? kWhole * __builtin_sqrtf(value) / (1 + square) : 0);
  }
  for (Index square = 0; square < kSupportSide; ++square) {
    std::int32_t sum = sums[square];
    for (Index i = 0; i < kSupportStep; ++i) sum += closeness[square * kSupportStep + i];
    sums[square] = std::uint16_t(sum);
  }
}

void cast_ballot(const double* mesh, const ClassifiedTile& tile, std::int32_t* all_places,
                 std::uint16_t* ballot, std::uint16_t* support, BallotCounts& counts) {
  __builtin_memset(ballot, 0, kBallotHead * sizeof *ballot);
  __builtin_memset(support, 0, kSupportSide * kSupportSide * sizeof *support);
  float copy[kBallotSide];
  for (Index row = 0; row < kBallotSide; ++row) {
    std::int32_t* places = all_places + row * kBallotSide;
    std::uint16_t* __restrict states = ballot + row * kBallotSide;
    locate_row(mesh, tile, row, places);
    Index first = 0, end = kBallotSide;
    while (first < end && places[first] < 0) ++first;
    while (first < end && places[end - 1] < 0) --end;
    if (first == end) continue;
    const bool is_adjacent = are_adjacent(places + first, end - first);
    const float* familiarity =
        gathered(tile.familiarity, tile.columns, places, first, end, is_adjacent, copy);
    std::int32_t with_data = 0, familiar = 0, unseen = 0;
    for (Index i = 0; i < end - first; ++i) {
      const float value = familiarity[i];
      const std::int32_t level = as_vote(value), voting = level < kVoting ? kVoting : level;
      states[first + i] = std::uint16_t(value > 0 ? voting : value < 0 ? kUnseen : kNoData);
      with_data += value != 0, familiar += level >= kFamiliar, unseen += value < 0;
    }
    counts.with_data += with_data, counts.unfamiliar += with_data - familiar;
    counts.unseen += unseen;
    add_support(familiarity, first, end, support + row / kSupportStep * kSupportSide);
    if (!tile.probabilities) continue;
    while (first < end && states[first] < kVoting) ++first;
    while (first < end && states[end - 1] < kVoting) --end;
    ballot[kBallotPixels + 2 * row] = std::uint16_t(first);
    ballot[kBallotPixels + 2 * row + 1] = std::uint16_t(end);
    for (Index index = 0, count = end - first; count && index < tile.classes; ++index) {
      const float* plane = tile.probabilities + index * tile.rows * tile.columns;
      const float* shares = gathered(plane, tile.columns, places, first, end, is_adjacent, copy);
      std::uint16_t* __restrict votes = ballot + counts.words;
      for (Index i = 0; i < count; ++i) votes[i] = std::uint16_t(as_vote(shares[i]));
      counts.words += count;
    }
  }
}

constexpr Index kTrustSide = kSupportSide + 1;

// Writes how far a scene is trusted at the corners of the squares: the mean closeness within 8
// pixels times that within 32, to the eighth power. Ground without data counts as 0, so trust is
// 2^-16 on a straight edge. As it is a product, an edge that all scenes share changes nothing.
RSD_INLINE void measure_trust(const std::uint16_t* surroundings, float* __restrict trust) {
  constexpr Index kNear = 2, kFar = kSupportReach;
  constexpr float kLeast = 1e-4f;  // Its eighth power is still a normal float.
  std::int32_t sums[kSurroundingSide + 1][kSurroundingSide + 1] = {};
  for (Index row = 0; row < kSurroundingSide; ++row) {
    std::int32_t along = 0;
    for (Index column = 0; column < kSurroundingSide; ++column) {
      along += surroundings[row * kSurroundingSide + column];
      sums[row + 1][column + 1] = sums[row][column + 1] + along;
    }
  }
  for (Index row = kFar; row < kFar + kTrustSide; ++row) {
    for (Index column = kFar; column < kFar + kTrustSide; ++column) {
      const auto mean = [&](Index reach) {
        const std::int32_t *above = sums[row - reach] + column, *below = sums[row + reach] + column;
        return float(below[reach] - below[-reach] - above[reach] + above[-reach]) *
               (1 / (kWholeVote * float(4 * reach * reach)));
      };
      const float both = mean(kNear) * mean(kFar) + kLeast, fourth = (both * both) * (both * both);
      *trust++ = fourth * fourth;
    }
  }
}

// Writes a row's weights: each pixel's own familiarity, times the trust around it.
RSD_INLINE void weigh_row(const std::uint16_t* states, const float* trust, Index row,
                          float* __restrict weights) {
  const float* above = trust + row / kSupportStep * kTrustSide;
  const float down = (float(row % kSupportStep) + 0.5f) / kSupportStep;
  float corners[kTrustSide];
  for (Index i = 0; i < kTrustSide; ++i) {
    corners[i] = above[i] * (1 - down) + above[i + kTrustSide] * down;
  }
  for (Index square = 0; square < kSupportSide; ++square) {
    for (int i = 0; i < kSupportStep; ++i) {
      const float across = (float(i) + 0.5f) / kSupportStep;
      weights[square * kSupportStep + i] =
          corners[square] * (1 - across) + corners[square + 1] * across;
    }
  }
  for (Index i = 0; i < kBallotSide; ++i) weights[i] *= states[i] < kVoting ? 0 : float(states[i]);
}

// Weights become whole numbers, as a share of each pixel's greatest. Doubles then hold every sum
// exactly, so the voters' order cannot matter.
void count_votes(const Voter* voters, Index count, const MergedCell& out) {
  constexpr float kGreatestWeight = 1 << 16;
  constexpr Index kTrusts = kTrustSide * kTrustSide;
  const Index classes = out.classes;
  Arena arena(count * (4 * (kTrusts + kBallotSide) + 8) + 8 * classes * kBallotSide, 4);
  float* trust = arena.take<float>(count * kTrusts);
  float* all_weights = arena.take<float>(count * kBallotSide);
  const std::uint16_t** votes = arena.take<const std::uint16_t*>(count);
  double* all_sums = arena.take<double>(classes * kBallotSide);
  for (Index voter = 0; voter < count; ++voter) {
    measure_trust(voters[voter].surroundings, trust + voter * kTrusts);
    votes[voter] = voters[voter].ballot + kBallotHead;
    out.shares[voter] = 0;
  }
  for (Index row = 0, start = 0; row < kBallotSide; ++row, start += kBallotSide) {
    float greatest[kBallotSide] = {};
    std::uint16_t reasons[kBallotSide] = {};
    for (Index voter = 0; voter < count; ++voter) {
      const std::uint16_t* states = voters[voter].ballot + start;
      float* weights = all_weights + voter * kBallotSide;
      weigh_row(states, trust + voter * kTrusts, row, weights);
      for (Index i = 0; i < kBallotSide; ++i) {
        greatest[i] = weights[i] > greatest[i] ? weights[i] : greatest[i];
        reasons[i] = states[i] > reasons[i] ? states[i] : reasons[i];
      }
    }
    for (float& weight : greatest) weight = weight > 0 ? 1 / weight : 0;

    double totals[kBallotSide] = {}, familiarity[kBallotSide] = {};
    __builtin_memset(all_sums, 0, std::size_t(classes * kBallotSide) * sizeof(double));
    for (Index voter = 0; voter < count; ++voter) {
      const std::uint16_t* states = voters[voter].ballot + start;
      const std::uint16_t* span = voters[voter].ballot + kBallotPixels + 2 * row;
      const Index first = span[0], width = span[1] - first;
      float* __restrict weights = all_weights + voter * kBallotSide;
      double whole[kBallotSide];
      for (Index i = 0; i < kBallotSide; ++i) {
        weights[i] = float(std::int32_t(weights[i] * greatest[i] * kGreatestWeight + 0.5f));
        totals[i] += whole[i] = weights[i];
        familiarity[i] += whole[i] * states[i];
      }
      for (Index index = 0; index < classes; ++index, votes[voter] += width) {
        double* __restrict sums = all_sums + index * kBallotSide + first;
        const std::uint16_t* given = votes[voter];
        for (Index i = 0; i < width; ++i) sums[i] += whole[first + i] * given[i];
      }
    }

    float to_share[kBallotSide], top[kBallotSide] = {}, all[kBallotSide] = {};
    std::int32_t best[kBallotSide] = {};
    for (Index i = 0; i < kBallotSide; ++i) to_share[i] = totals[i] > 0 ? 1 / float(totals[i]) : 0;
    for (Index voter = 0; voter < count; ++voter) {
      const float* weights = all_weights + voter * kBallotSide;
      std::int32_t share = 0;
      for (Index i = 0; i < kBallotSide; ++i) {
        share += std::int32_t(weights[i] * to_share[i] * kWholeShare + 0.5f);
      }
      out.shares[voter] += share;
    }
    for (int index = 0; index < classes; ++index) {
      for (Index i = 0; i < kBallotSide; ++i) {
        const float sum = float(all_sums[index * kBallotSide + i]);
        best[i] = sum > top[i] ? index : best[i];
        top[i] = sum > top[i] ? sum : top[i];
        all[i] += sum;
      }
    }
    for (float& sum : all) sum = sum > 0 ? sum : 1;
    std::uint16_t* __restrict states = out.states + start, * __restrict chosen = out.best + start;
    float* __restrict confidence = out.confidence + start;
    for (Index i = 0; i < kBallotSide; ++i) {
      const std::int32_t reason = reasons[i];
      const std::int32_t level = std::int32_t(float(familiarity[i]) * to_share[i] + 0.5f);
      states[i] = std::uint16_t(reason < kVoting ? reason : level);
      chosen[i] = std::uint16_t(reason < kVoting ? std::int32_t(classes) : best[i]);
      confidence[i] = top[i] / all[i] * (float(level) / kWholeVote);
    }
    for (Index index = 0; out.probabilities && index < classes; ++index) {
      float* __restrict shares = out.probabilities + index * kBallotPixels + start;
      const double* sums = all_sums + index * kBallotSide;
      for (Index i = 0; i < kBallotSide; ++i) shares[i] = float(sums[i]) / all[i];
    }
  }
}

}  // namespace rsd::RSD_VARIANT
