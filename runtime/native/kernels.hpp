// What kernels take, and the table of their variants. kernels.inc lists the kernels themselves.
#pragma once

#include <cstddef>
#include <cstdint>

#include "ballots.hpp"

// Every variant, slowest first, with its test of the CPU. Dispatch, tests and benchmarks follow it.
#if defined(RSD_ONLY_PORTABLE)
#define RSD_VARIANTS(X) X(portable, true)
#elif defined(__x86_64__)
#define RSD_VARIANTS(X) X(portable, true) X(avx2, cpu().has_avx2) X(avx512, cpu().has_avx512)
#elif defined(__aarch64__)
#define RSD_VARIANTS(X) X(portable, true) X(neon, true)
#else
#define RSD_VARIANTS(X) X(portable, true)
#endif

// A function that variants share must be inlined. Otherwise the linker keeps one copy for all of
// them, which may hold instructions that this CPU lacks.
#define RSD_INLINE inline __attribute__((always_inline))

namespace rsd {

using Index = std::ptrdiff_t;

// A row's last vector overlaps the one before it, so outputs must be at least this wide.
constexpr Index kMinColumns = 16;
// The side of a coarse pixel, in the scene's pixels.
constexpr Index kCoarse = 2;
constexpr Index kMaxLinks = 7;
constexpr int kEdges = 8;
constexpr float kUnlinked = 1e30f;
constexpr Index kMaxComponents = 32;
// Superpixels that touch are at most two nodes apart.
constexpr Index kLinkSide = 5;
constexpr std::uint8_t kNoSegment = 255;

// A (channels, rows, columns) array whose columns are adjacent. Strides count elements.
template <class T>
struct Planes {
  T* data;
  Index channels, rows, columns, channel_stride, row_stride;

  RSD_INLINE T* at(Index channel, Index row) const {
    return data + channel * channel_stride + row * row_stride;
  }
};

using Floats = Planes<const float>;
using MutableFloats = Planes<float>;
// As packed signs, bit i of plane j is channel 8j + i: 1 for +1 and 0 for -1. Spare bits are 0.
using Bytes = Planes<const std::uint8_t>;
using MutableBytes = Planes<std::uint8_t>;

// A run of input channels: floats, or else packed signs.
struct Channels {
  Floats floats;
  Bytes signs;
  Index count;
};

// Packed weights are (outputs, size, size, ceil(inputs / 8)) bytes, ordered like packed signs.
struct PackedConv {
  const std::uint8_t* weights;
  Index inputs, outputs, size, dilation;
};

enum class Sample { kUint8, kInt16, kUint16, kFloat32 };

// Raw pixels, either band after band or pixel after pixel.
struct Spectra {
  const void* data;
  Sample type;
  Index bands, pixels;
  bool interleaved;
  float nodata;  // NaN where there is none
};

struct Projection {
  const std::int32_t* bands;  // (inputs): which stored band each is, none of them twice
  const float* offset;        // (inputs)
  const float* weights;       // (components, inputs)
  Index inputs, components;
  bool is_diagonal = false;  // Whether each component is one input times its weight.
};

// A projection of 16-bit samples in whole numbers. Each word holds two neighbouring stored bands.
struct PairProjection {
  const std::int32_t* weights;  // (pairs, components)
  const std::int32_t* used;     // (pairs): all ones in the half of a band that counts
  const std::int32_t* centre;   // (components): taken from each sum, which then fits 32 bits
  const float *scale, *bias;    // (components)
  Index components;
  bool has_dot;
};

// Bands and nodes are padded to multiples of kMinColumns, except in `curves`.
struct Adaptation {
  const float* table;   // (5, bands): whether it is used, nodata, scale, offset, and 1 / gain
  const float* curves;  // (bands, 2 + knots): the first input, knots for a unit, and the outputs
  const float* basis;   // (components, bands)
  const float* keys;    // (components + 1, nodes); the last row is a bias
  const float* shifts;  // (nodes, bands)
  Index knots, components, nodes;
};

// The input holds, for each sensor, its components and then its mask.
struct EdgeSearch {
  const std::int32_t* components;  // (sensors)
  const float* scales;             // (sensors): each one's part of the spectral kernel's width
  const std::int32_t* places;      // (offsets, 2): down and across
  Index sensors, offsets;
  float spatial;
};

// The edges between two types of node, as compressed sparse rows, and what flows along them.
// Rows of classes are padded to `width`, a multiple of kMinColumns.
struct Influence {
  const std::int32_t *starts, *others;
  const float* weights;
  const float *influence, *echo;  // (classes, width)
  const float* steps;             // (pixels)
  Index pixels, classes, width;
};

struct Pointwise {
  const float* weights;  // (outputs, inputs)
  const float* bias;
  Index outputs;
  bool relu;
};

// As 8-bit integers, values are counted in steps of 1 / kStepsInOne, up to 127 either way.
constexpr float kStepsInOne = 16;
// With weights up to this, AVX2's sum of two products cannot saturate.
constexpr int kLargestWeight = 63;
// A word holds a quad: four channels of 8 bits. Each variant chooses how a byte holds its sign.
using Int8Words = Planes<const std::int32_t>;
using MutableInt8Words = Planes<std::int32_t>;

// The weights of eight outputs on one quad at one tap. Terms that are all zero are left out.
struct IntegerTerm {
  std::int32_t source;  // (row of the tap, column of the tap, quad), flattened
  std::int32_t weights[8];
};

// Arrays by output are padded to a multiple of eight.
struct IntegerConv {
  const IntegerTerm* terms;
  const std::int32_t* starts;  // Where each eight outputs' terms start, and where the last end
  const std::int32_t* bias;
  const std::int32_t* unsigned_bias;  // For inputs that are stored with 128 added
  const float* scale;                 // Of outputs that are floats
  Index outputs, size, dilation;
  bool has_dot;  // Whether the CPU has VNNI, or ARM's dot product
};

// Radar bands as a projection takes them. `normalisers` is (bands, bands).
struct RadarScaling {
  const float* log_floor;  // 0 for a band that gets no logarithm
  const float* normalisers;
};

// The blocks above a row of nodes, and those below it.
struct BlockRows {
  const Floats *above, *below;  // (runs)
  Index runs;
  Bytes corners[2];
};

struct Anchors {
  const float* keys;      // (count, channels)
  const float* bias;      // (count)
  const float* messages;  // (channels, count)
  Index count, links;
  float self_weight;
};

// Familiarity stops falling at this many squared radii, because a confidence of 0 means no data.
constexpr float kFarthest = 3;
// Beyond this many squared radii from every prototype, a pixel is unlike all that training saw.
constexpr float kUnseenBeyond = 9;

struct Prototypes {
  const float* whitening;  // (channels, channels)
  const float* weights;    // (count, channels + 1), on a whitened pixel and its squared length
  const float* bias;       // (count)
  Index channels, count;
  // The last so many stand for rare ground without labels. They add nothing to familiarity. If
  // there are any, the familiarity of an unseen pixel is negative.
  Index outliers = 0;
  bool is_triangular = false;  // Whether the whitening has only zeros above its diagonal.
  Index repeats = 0;           // So many before the outliers only repeat earlier ones.
};

// A pixel gets the value of the first set whose sensors all have data there, or else 0.
struct SensorSets {
  const float* members;  // (count, sensors), 1 for a member and else 0
  const float* values;   // (count)
  Index sensors, count;
};

// The input holds keys, then the long-range values, and then the short-range ones.
struct Attention {
  Index keys, long_range, radius;
};

// The input holds features, and then a mask's logit for each node.
struct Salient {
  const float* weights;  // (features, features); without them, only the attended nodes are written
  const float* bias;
  Index nodes, radius;
};

// One variant's kernels.
struct Kernels {
#define RSD_KERNEL(name, ...) void (*name)(__VA_ARGS__);
#include "kernels.inc"
};

struct Variant {
  const char* name;
  bool supported;
  const Kernels* kernels;
};

struct Variants {
  const Variant* items;
  Index count;
};

Variants variants();

// Whether the integer kernels may multiply and add in one instruction, in a variant that has one.
bool has_dot_product();

// This thread's working memory, aligned for any vector. The next call invalidates it.
void* scratch(Index bytes);

}  // namespace rsd
