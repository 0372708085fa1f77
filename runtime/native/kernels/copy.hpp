// Copies short rows out of main memory, which the hardware is too slow to start prefetching.
#pragma once

#include "simd.hpp"

namespace rsd::RSD_VARIANT {

void copy(Floats in, MutableFloats out) {
  const Index columns = in.columns, ahead = smaller(ceil_div(768, columns), in.rows);
  for (Index channel = 0; channel < in.channels; ++channel) {
    for (Index row = 0; row < in.rows; ++row) {
      const bool wraps = row + ahead >= in.rows;
      const float* later =
          in.at(smaller(channel + wraps, in.channels - 1), row + ahead - wraps * in.rows);
      for (Index column = 0; column < columns + 15; column += 16) prefetch(later, column);
      const float* source = in.at(channel, row);
      float* target = out.at(channel, row);
      if (columns < kLanes) {
        for (Index column = 0; column < columns; ++column) target[column] = source[column];
      } else {
        for_each_vector(columns,
                        [=](Index column) { store(target + column, load(source + column)); });
      }
    }
  }
}

}  // namespace rsd::RSD_VARIANT
