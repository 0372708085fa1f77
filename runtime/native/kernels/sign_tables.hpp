// A float 1 x 1 layer from packed signs to floats, by looking up sums of its weights.
#pragma once

#include "matmul.hpp"
#include "transpose.hpp"

namespace rsd::RSD_VARIANT {

#if RSD_VECTOR_BYTES == 64

// A vector holds all 16 sums of four signs, so one permutation replaces four multiply-adds.
template <int kOutputs>
RSD_INLINE void sum_nibbles(const I32* bytes, Index planes, const F32* tables, const float* bias,
                            F32 floor, float* const* target, Index offset, Index stride) {
  F32 sums[kOutputs][kPanel];
  RSD_UNROLL for (int o = 0; o < kOutputs; ++o) {
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) sums[o][v] = splat(bias[o]);
  }
  for (Index nibble = 0; nibble < 2 * planes; ++nibble) {
    RSD_UNROLL for (int o = 0; o < kOutputs; ++o) {
      const F32 table = tables[o * 2 * planes + nibble];
      RSD_UNROLL for (int v = 0; v < kPanel; ++v) {
        sums[o][v] +=
            F32(_mm512_maskz_permutexvar_ps(kAll, __m512i(bytes[nibble * kPanel + v]), table));
      }
    }
  }
  RSD_UNROLL for (int o = 0; o < kOutputs; ++o) {
    RSD_UNROLL for (int v = 0; v < kPanel; ++v) {
      store(target[v] + offset + o * stride, maximum(sums[o][v], floor));
    }
  }
}

RSD_INLINE void pointwise_on_signs(const Channels* runs, Index run_count, Index inputs,
                                   const Pointwise& layer, F32 floor, MutableFloats out) {
  Index planes = 0;
  for (Index run = 0; run < run_count; ++run) planes += runs[run].signs.channels;
  Arena arena(2 * planes * (layer.outputs + kPanel) * kVectorBytes, 2);
  F32* tables = arena.take<F32>(2 * planes * layer.outputs);
  I32* nibbles = arena.take<I32>(2 * planes * kPanel);
  const I32 entries{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  F32* table = tables;
  for (Index output = 0; output < layer.outputs; ++output) {
    const float* weights = layer.weights + output * inputs;
    for (const Channels* run = runs; run != runs + run_count; weights += run->count, ++run) {
      for (Index first = 0; first < 8 * run->signs.channels; first += 4, ++table) {
        *table = F32{};
        for (int bit = 0; bit < smaller(4, run->count - first); ++bit) {
          const F32 weight = splat(weights[first + bit]);
          *table += (entries & (1 << bit)) == 0 ? -weight : weight;
        }
      }
    }
  }
  for_each_group<kPanel>(out.rows, out.columns, [&](const Spot* spots) {
    float* target[kPanel];
    for (int v = 0; v < kPanel; ++v) target[v] = out.at(0, spots[v].row) + spots[v].column;
    I32* next = nibbles;
    for (const Channels* run = runs; run != runs + run_count; ++run) {
      for (Index plane = 0; plane < run->signs.channels; ++plane, next += 2 * kPanel) {
        RSD_UNROLL for (int v = 0; v < kPanel; ++v) {
          next[v] = widen(run->signs.at(plane, spots[v].row) + spots[v].column);
          next[kPanel + v] = next[v] >> 4;
        }
      }
    }
    const Index stride = out.channel_stride;
    Index o = 0;
    for (; o + 3 <= layer.outputs; o += 3) {
      sum_nibbles<3>(nibbles, planes, tables + o * 2 * planes, layer.bias + o, floor, target,
                     o * stride, stride);
    }
    for (; o < layer.outputs; ++o) {
      sum_nibbles<1>(nibbles, planes, tables + o * 2 * planes, layer.bias + o, floor, target,
                     o * stride, stride);
    }
  });
}

#else

// The outputs that one pass serves, in a cache line.
constexpr int kEntryVectors = 16 / kLanes;
struct Entry {
  F32 sums[kEntryVectors];
};

// The entries of all 256 bytes, given (outputs, bits) weights whose rows are `inputs` apart.
RSD_INLINE void tabulate_byte(const float* weights, Index inputs, Index outputs, Index bits,
                              Entry* table) {
  table[0] = {};
  for (int bit = 0; bit < 8; ++bit) {
    float column[16] = {};
    for (Index o = 0; bit < bits && o < outputs; ++o) column[o] = weights[o * inputs + bit];
    for (int byte = 0; byte < 1 << bit; ++byte) {
      RSD_UNROLL for (int v = 0; v < kEntryVectors; ++v) {
        const F32 sum = table[byte].sums[v], weight = load(column + v * kLanes);
        table[byte].sums[v] = sum - weight;
        table[byte + (1 << bit)].sums[v] = sum + weight;
      }
    }
  }
}

// Writes (kEntryVectors, kLanes) sums for a vector of pixels, with an output in each lane.
RSD_INLINE void sum_bytes(const std::uint8_t* const* rows, Index planes, Index column,
                          const Entry* tables, F32 (*sums)[kLanes]) {
  constexpr int kPixels = kLanes / 2;
  for (int first = 0; first < kLanes; first += kPixels) {
    Entry totals[kPixels] = {};
    for (Index plane = 0; plane < planes; ++plane) {
      RSD_UNROLL for (int i = 0; i < kPixels; ++i) {
        const Entry& entry = (tables + plane * 256)[rows[plane][column + first + i]];
        RSD_UNROLL for (int v = 0; v < kEntryVectors; ++v) totals[i].sums[v] += entry.sums[v];
      }
    }
    RSD_UNROLL for (int i = 0; i < kPixels; ++i) {
      RSD_UNROLL for (int v = 0; v < kEntryVectors; ++v) sums[v][first + i] = totals[i].sums[v];
    }
  }
}

RSD_INLINE void pointwise_on_signs(const Channels* runs, Index run_count, Index inputs,
                                   const Pointwise& layer, F32 floor, MutableFloats out) {
  Index planes = 0;
  for (Index run = 0; run < run_count; ++run) planes += runs[run].signs.channels;
  Arena arena(planes * Index(256 * sizeof(Entry) + sizeof(void*)), 2);
  Entry* tables = arena.take<Entry>(planes * 256);
  const std::uint8_t** rows = arena.take<const std::uint8_t*>(planes);
  for (Index first = 0; first < layer.outputs; first += 16) {
    const Index outputs = smaller(16, layer.outputs - first);
    const float* weights = layer.weights + first * inputs;
    Entry* table = tables;
    for (const Channels* run = runs; run != runs + run_count; weights += run->count, ++run) {
      for (Index bit = 0; bit < run->count; bit += 8, table += 256) {
        tabulate_byte(weights + bit, inputs, outputs, run->count - bit, table);
      }
    }
    for (Index row = 0; row < out.rows; ++row) {
      const std::uint8_t** next = rows;
      for (const Channels* run = runs; run != runs + run_count; ++run) {
        for (Index plane = 0; plane < run->signs.channels; ++plane) {
          *next++ = run->signs.at(plane, row);
        }
      }
      for_each_vector(out.columns, [&](Index column) {
        F32 sums[kEntryVectors][kLanes];
        sum_bytes(rows, planes, column, tables, sums);
        for (Index o = 0; o < outputs; ++o) {
          if (o % kLanes == 0) transpose(sums[o / kLanes]);
          const F32 sum = sums[o / kLanes][o % kLanes] + layer.bias[first + o];
          store(out.at(first + o, row) + column, maximum(sum, floor));
        }
      });
    }
  }
}

#endif

}  // namespace rsd::RSD_VARIANT
