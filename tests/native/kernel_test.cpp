// Every kernel of every variant against a plain reference. It needs no Python, so it also runs
// under the sanitizers and, cross-compiled, under QEMU. Inputs are small whole numbers wherever
// that makes float sums exact.
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <cstring>
#include <functional>
#include <numeric>
#include <random>
#include <vector>

#include "bands/projector.hpp"
#include "checks.hpp"
#include "engine/integer_weights.hpp"

using namespace rsd;

namespace {

// Owns exactly its elements, so that the sanitizer sees any access beyond them.
template <class T>
struct Cube {
  Index channels, rows, columns;
  std::vector<T> values;

  Cube(Index c, Index r, Index w, int low = 0, int high = 0)
      : channels(c), rows(r), columns(w), values(std::size_t(c * r * w)) {
    for (T& value : values) value = T(between(low, high));
  }
  T& operator()(Index c, Index r, Index w) {
    return values[std::size_t((c * rows + r) * columns + w)];
  }
  T* data() { return values.data(); }
  Planes<T> out() { return {data(), channels, rows, columns, rows * columns, columns}; }
  Planes<const T> in() { return {data(), channels, rows, columns, rows * columns, columns}; }
  void each(const std::function<void(Index, Index, Index)>& visit) {
    for (Index c = 0; c < channels; ++c) {
      for (Index r = 0; r < rows; ++r) {
        for (Index w = 0; w < columns; ++w) visit(c, r, w);
      }
    }
  }
};

using FloatCube = Cube<float>;
using ByteCube = Cube<std::uint8_t>;

Index bytes_for(Index channels) { return (channels + 7) / 8; }

FloatCube random_signs(Index channels, Index rows, Index columns) {
  FloatCube signs(channels, rows, columns, 0, 1);
  for (float& value : signs.values) value = 2 * value - 1;
  return signs;
}

ByteCube pack(FloatCube values) {
  ByteCube packed(bytes_for(values.channels), values.rows, values.columns);
  values.each(
      [&](Index c, Index r, Index w) { packed(c / 8, r, w) |= (values(c, r, w) >= 0) << c % 8; });
  return packed;
}

template <class T>
void expect_same(Cube<T> found, Cube<T> wanted, double tolerance = 0) {
  wanted.each(
      [&](Index c, Index r, Index w) { expect(found(c, r, w), wanted(c, r, w), tolerance); });
}

// Weights are (outputs, taps, inputs).
FloatCube convolve(FloatCube in, FloatCube weights, Index size, Index dilation) {
  const Index shrink = (size - 1) * dilation;
  FloatCube out(weights.channels, in.rows - shrink, in.columns - shrink);
  out.each([&](Index o, Index r, Index w) {
    for (Index tap = 0; tap < size * size; ++tap) {
      for (Index c = 0; c < in.channels; ++c) {
        out(o, r, w) +=
            weights(o, tap, c) * in(c, r + tap / size * dilation, w + tap % size * dilation);
      }
    }
  });
  return out;
}

ByteCube pack_weights(FloatCube weights) {
  ByteCube packed(weights.channels, weights.rows, bytes_for(weights.columns));
  weights.each(
      [&](Index o, Index t, Index c) { packed(o, t, c / 8) |= (weights(o, t, c) > 0) << c % 8; });
  return packed;
}

constexpr Index kCounts[] = {1,  3,  4,  5,  7,  8,  9,   15,  16,  17,
                             31, 32, 33, 63, 64, 65, 127, 128, 129, 260};

void test_binary_convolutions(const Kernels& kernels) {
  for (Index inputs : kCounts) {
    for (Index size : {1, 2, 3}) {
      const Index outputs = between(1, 18), dilation = between(1, 2),
                  shrink = (size - 1) * dilation;
      // The taller ones take several vectors of bits, in every variant.
      const Index rows = inputs < 10 ? between(20, 40) : between(1, 4), columns = between(16, 70);
      FloatCube weights = random_signs(outputs, size * size, inputs);
      FloatCube signs = random_signs(inputs, rows + shrink, columns + shrink);
      // The first sum of the first output has no match at all: the most that counters must hold.
      for (Index tap = 0; tap < size * size; ++tap) {
        for (Index c = 0; c < inputs; ++c) {
          weights(0, tap, c) = -signs(c, tap / size * dilation, tap % size * dilation);
        }
      }
      ByteCube packed = pack_weights(weights), out(bytes_for(outputs), rows, columns, 0, 255);
      const PackedConv conv{packed.data(), inputs, outputs, size, dilation};
      FloatCube thresholds(outputs, 1, 1, -5, 5), sums = convolve(signs, weights, size, dilation);
      thresholds(0, 0, 0) = float(-size * size * inputs);
      for (float& threshold : thresholds.values) threshold += 0.5f;
      kernels.xnor_conv(pack(signs).in(), conv, thresholds.data(), out.out());
      FloatCube values(inputs, signs.rows, signs.columns, -9, 9), found(outputs, rows, columns);
      FloatCube scale(outputs, 1, 1, -3, 3), bias(outputs, 1, 1, -9, 9);
      const auto expect_scaled = [&](float floor) {
        sums.each([&](Index o, Index r, Index w) {
          expect(found(o, r, w), std::max(floor, sums(o, r, w) * scale(o, 0, 0) + bias(o, 0, 0)));
        });
      };
      kernels.xnor_sums(pack(signs).in(), conv, scale.data(), bias.data(), found.out());
      expect_scaled(-INFINITY);
      sums.each([&](Index o, Index r, Index w) { sums(o, r, w) -= thresholds(o, 0, 0); });
      expect_same(out, pack(sums));

      const bool relu = between(0, 1);
      kernels.sign_conv(values.in(), conv, scale.data(), bias.data(), relu, found.out());
      sums = convolve(values, weights, size, dilation);
      expect_scaled(relu ? 0 : -INFINITY);
    }
  }
}

void test_pointwise(const Kernels& kernels) {
  for (Index count : kCounts) {
    const Index outputs = between(1, 20), rows = between(1, 5), columns = between(16, 50);
    FloatCube floats(3, rows, columns, -9, 9), signs = random_signs(count, rows, columns);
    FloatCube joined = floats, weights(outputs, 1, 3 + count, -4, 4), bias(outputs, 1, 1, -9, 9);
    joined.channels += count;
    joined.values.insert(joined.values.end(), signs.values.begin(), signs.values.end());
    FloatCube wanted = convolve(joined, weights, 1, 1), found = wanted;
    wanted.each([&](Index o, Index r, Index w) { wanted(o, r, w) += bias(o, 0, 0); });
    ByteCube packed = pack(signs), bits(bytes_for(outputs), rows, columns, 0, 255);
    const Channels runs[] = {{floats.in(), {}, 3}, {{}, packed.in(), count}};
    kernels.pointwise(runs, 2, {weights.data(), bias.data(), outputs, false}, {}, bits.out());
    expect_same(bits, pack(wanted));
    for (bool relu : {false, true}) {
      kernels.pointwise(runs, 2, {weights.data(), bias.data(), outputs, relu}, found.out(), {});
      for (float& value : wanted.values) value = relu ? std::max(value, 0.f) : value;
      expect_same(found, wanted);
    }
    // Signs alone, twice over, take a path of their own.
    FloatCube twice = signs, more_weights(outputs, 1, 2 * count, -4, 4);
    twice.channels += count;
    twice.values.insert(twice.values.end(), signs.values.begin(), signs.values.end());
    wanted = convolve(twice, more_weights, 1, 1);
    wanted.each([&](Index o, Index r, Index w) { wanted(o, r, w) += bias(o, 0, 0); });
    const Channels both[] = {runs[1], runs[1]};
    kernels.pointwise(both, 2, {more_weights.data(), bias.data(), outputs, false}, found.out(), {});
    expect_same(found, wanted);
  }
}

template <class T>
void check_projection(const Kernels& kernels, Sample type, Index bands, bool interleaved) {
  const Index pixels = between(1, 150), components = between(1, 13);
  const Index inputs = bands - between(0, 1) * between(0, int(bands) - 1);
  Cube<T> raw(1, interleaved ? pixels : bands, interleaved ? bands : pixels, 0, 200);
  FloatCube offset(1, 1, inputs, 0, 99), weights(1, components, inputs, -3, 3),
      out(1, components + 1, pixels);
  std::vector<std::int32_t> picked(static_cast<std::size_t>(bands));
  std::iota(picked.begin(), picked.end(), 0);
  std::shuffle(picked.begin(), picked.end(), generator);
  const Spectra spectra{raw.data(), type, bands, pixels, interleaved, 7.f};
  const auto stored = [&](Index band, Index pixel) {
    return interleaved ? raw(0, pixel, band) : raw(0, band, pixel);
  };
  kernels.project(spectra, {picked.data(), offset.data(), weights.data(), inputs, components},
                  out.data(), pixels);
  out.each([&](Index, Index k, Index pixel) {
    float sum = k == components, valid = 1;
    for (Index band = 0; band < inputs; ++band) {
      const float value = stored(picked[band], pixel);
      valid *= value != 7;
      if (k < components) sum += weights(0, k, band) * (value - offset(0, 0, band));
    }
    expect(out(0, k, pixel), sum * valid);
  });

  if (type != Sample::kFloat32) return;
  Cube<std::uint32_t> factors(1, 1, bands, 1, 1 << 30), hashes(1, 1, pixels);
  kernels.fingerprint(spectra, factors.data(), hashes.data());
  for (Index pixel = 0; pixel < pixels; ++pixel) {
    std::uint32_t sum = 0;
    for (Index band = 0; band < bands; ++band) {
      const T value = stored(band, pixel);
      std::uint32_t word = 0;
      std::memcpy(&word, &value, sizeof value);
      sum += (word ^ word >> 15) * factors(0, 0, band);
    }
    expect(hashes(0, 0, pixel), sum);
  }
}

void test_projection(const Kernels& kernels) {
  for (Index bands : kCounts) {
    for (bool interleaved : {false, true}) {
      check_projection<std::uint8_t>(kernels, Sample::kUint8, bands, interleaved);
      check_projection<std::int16_t>(kernels, Sample::kInt16, bands, interleaved);
      check_projection<std::uint16_t>(kernels, Sample::kUint16, bands, interleaved);
      check_projection<float>(kernels, Sample::kFloat32, bands, interleaved);
    }
  }
}

void test_pools_and_decision(const Kernels& kernels) {
  for (Index columns : {16, 17, 33, 70}) {
    FloatCube in(11, 6, columns + 2, -30, 3), wanted(11, 4, columns, -99, -99), found = wanted;
    wanted.each([&](Index c, Index r, Index w) {
      for (Index i = 0; i < 9; ++i)
        wanted(c, r, w) = std::max(wanted(c, r, w), in(c, r + i / 3, w + i % 3));
    });
    ByteCube bits(2, 4, columns);
    kernels.max_pool(in.in(), 3, found.out());
    kernels.max_pool_signs(pack(in).in(), 3, bits.out());
    expect_same(found, wanted);
    expect_same(bits, pack(wanted));

    FloatCube factors(11, 4, columns, -9, 9);
    wanted.each([&](Index c, Index r, Index w) { wanted(c, r, w) *= factors(c, r, w); });
    FloatCube pooled = found;
    kernels.product(pooled.in(), factors.in(), found.out());
    expect_same(found, wanted);

    Cube<std::int32_t> best(1, 6, columns + 2);
    Cube<std::int32_t> numbers(1, 1, 12, 0, 65535);
    FloatCube confidence(1, 6, columns + 2), valid(1, 6, columns + 2, 0, 4);
    for (float& value : valid.values) value /= 4;
    kernels.decide(in.in(), valid.in(), 2.f, numbers.data(), best.out(), confidence.out());
    best.each([&](Index, Index r, Index w) {
      Index top = 0;
      double total = 0;
      for (Index c = 0; c < 11; ++c) top = in(c, r, w) > in(top, r, w) ? c : top;
      for (Index c = 0; c < 11; ++c) total += std::exp((in(c, r, w) - in(top, r, w)) / 2);
      expect(best(0, r, w), numbers(0, 0, valid(0, r, w) ? top : 11));
      expect(confidence(0, r, w), valid(0, r, w) / total, 1e-5);
    });
  }
}

void test_familiarity(const Kernels& kernels) {
  for (Index count : {1, 5, 24}) {
    const Index columns = between(16, 70);
    FloatCube first(3, 4, columns, -2, 2), second(2, 4, columns, -2, 2), valid(1, 4, columns, 0, 1);
    FloatCube whitening(1, 5, 5, -1, 1), weights(1, count, 6, 0, 2), bias(1, 1, count, 0, 2);
    for (float& value : weights.values) value /= 16;
    // The last five pixels of each row lie far out.
    first.each([&](Index c, Index r, Index w) { first(c, r, w) *= w < columns - 5 ? 1.f : 20.f; });
    const Index outliers = count / 3;
    const bool is_triangular = count == 24;
    whitening.each(
        [&](Index, Index o, Index c) { whitening(0, o, c) *= !is_triangular || c <= o; });
    FloatCube found(1, 4, columns);
    const Floats inputs[] = {first.in(), second.in()};
    const Prototypes prototypes{whitening.data(), weights.data(), bias.data(), 5, count,
                                outliers,         is_triangular};
    kernels.familiarity(inputs, 2, valid.in(), &prototypes, 1, found.out());
    found.each([&](Index, Index r, Index w) {
      double lifted[6] = {}, nearest = kFarthest, of_all = HUGE_VAL;
      for (Index o = 0; o < 5; ++o) {
        for (Index c = 0; c < 5; ++c) {
          lifted[o] += whitening(0, o, c) * (c < 3 ? first(c, r, w) : second(c - 3, r, w));
        }
        lifted[5] += lifted[o] * lifted[o];
      }
      for (Index p = 0; p < count; ++p) {
        const double distance =
            std::inner_product(lifted, lifted + 6, &weights(0, p, 0), 1. * bias(0, 0, p));
        if (p < count - outliers) nearest = std::min(nearest, distance);
        of_all = std::min(of_all, distance);
      }
      const double sign = outliers && of_all > kUnseenBeyond ? -1 : 1;
      expect(found(0, r, w), sign * valid(0, r, w) / (1 + std::pow(nearest, 4)), 1e-5);
    });
  }
}

// The Python tests hold the portable variant to PyTorch and NumPy. Here the others are held to it.
void test_features(const Kernels& kernels) {
  const Kernels& portable = *variants().items[0].kernels;
  for (Index step : {2, 5, 8, 20}) {
    const Index rows = 7 * step, columns = (4 + 16 / step + between(1, 3)) * step;
    FloatCube in(3, rows, columns, -9, 9), valid(1, rows, columns, 0, 9);
    for (float& value : valid.values) value = value > 0;
    in.each([&](Index c, Index r, Index w) { in(c, r, w) *= valid(0, r, w); });
    const auto compare = [&](auto wanted, double tolerance, auto run) {
      auto found = wanted;
      run(portable, wanted.out());
      run(kernels, found.out());
      expect_same(found, wanted, tolerance);
    };
    const float taps[] = {0.25f, 0.5f, 0.25f}, wide[] = {0.125f, 0.25f, 0.25f, 0.25f, 0.125f};
    compare(FloatCube(2, rows - 4, columns - 4), 0,
            [&](const Kernels& k, auto out) { k.smooth(in.in(), valid.in(), wide, 2, out); });
    FloatCube harmonics(8, rows - 2, columns - 2);
    compare(harmonics, 1e-4,
            [&](const Kernels& k, auto out) { k.gradient_harmonics(in.in(), valid.in(), out); });
    portable.gradient_harmonics(in.in(), valid.in(), harmonics.out());
    compare(FloatCube(4, rows - 4, columns - 4), 1e-4,
            [&](const Kernels& k, auto out) { k.pool_harmonics(harmonics.in(), taps, 1, out); });
    ByteCube corners(1, rows, columns, 0, 4);
    for (auto& corner : corners.values) corner = corner == 4 ? kNoSegment : corner;
    const Index down = rows / step + 1, across = columns / step + 1;
    const auto block = [&](auto planes, Index index) {
      planes.data = planes.at(0, index * step), planes.rows = step;
      return planes;
    };
    const Floats above = block(in.in(), 0), below = block(in.in(), 1);
    const BlockRows blocks{&above, &below, 1, {block(corners.in(), 0), block(corners.in(), 1)}};
    for (const Index planes : {3, 5}) {  // Means alone, and seeds with their places.
      compare(FloatCube(planes, 1, across - 2), 0,
              [&](const Kernels& k, auto out) { k.average_nodes(blocks, step, out); });
    }
    FloatCube seeds(5, 2, across, -9, 9);
    compare(ByteCube(1, step, columns), 0, [&](const Kernels& k, auto out) {
      k.join_nearest_corners(block(valid.in(), 0), step, out);
    });
    compare(ByteCube(1, step, columns), 0, [&](const Kernels& k, auto out) {
      k.join_nearest_seeds(&above, 1, block(valid.in(), 0), seeds.in(), step, 3.7f, out);
    });
    compare(FloatCube(25, down - 4, across - 4), 0,
            [&](const Kernels& k, auto out) { k.adjacency(corners.in(), step, out); });
    FloatCube nodes(11, down, across, -9, 9), spread(11, rows, columns);
    compare(spread, 0, [&](const Kernels& k, auto out) {
      k.node_spread(nodes.in(), corners.in(), step, out);
    });
    compare(pack(spread), 0, [&](const Kernels& k, auto out) {
      k.node_spread_signs(pack(nodes).in(), corners.in(), step, out);
    });
    FloatCube small(13, 9, columns, -9, 9), links(25, 9, columns, 0, 1), mask(1, 9, columns, 0, 1);
    for (float& value : small.values) value = value / 7 + 0.01f;
    compare(FloatCube(10, 3, columns - 6), 1e-4, [&](const Kernels& k, auto out) {
      k.graph_attention(small.in(), links.in(), {3, 4, 3}, out, {});
    });
    compare(ByteCube(2, 3, columns - 6), 0, [&](const Kernels& k, auto out) {
      k.graph_attention(small.in(), links.in(), {3, 4, 3}, {}, out);
    });
    compare(FloatCube(2 * 9 * 4, 7, columns - 2), 1e-3, [&](const Kernels& k, auto out) {
      k.salient_graph(small.in(), mask.in(), {small.data(), small.data(), 4, 1}, out);
    });
    FloatCube keys(1, 13, 3, -9, 9), bias(1, 1, 13, -9, 9), messages(1, 3, 13, -9, 9);
    const Anchors anchors{keys.data(), bias.data(),           messages.data(),
                          13,          between(1, kMaxLinks), 0.5f};
    compare(in, 1e-5, [&](const Kernels& k, auto out) { k.link_anchors(in.in(), anchors, out); });
  }
}

void test_adaptation(const Kernels& kernels) {
  for (const Index bands : {1, 15, 16, 37}) {
    const Index padded = (bands + 15) / 16 * 16, pixels = 9, nodes = 32;
    const bool interleaved = bands % 2;
    Cube<std::int16_t> raw(1, 1, bands * pixels, -20, 20);
    FloatCube cover(1, 1, pixels, 0, 1), table(1, 5, padded), basis(1, 2, padded, -2, 2);
    FloatCube keys(1, 3, nodes, -9, 9), shifts(1, nodes, padded, -9, 9), curves(1, bands, 4);
    for (Index node = 0; node < nodes; ++node) keys(0, 2, node) += float(node) / 64;  // No ties.
    for (Index band = 0; band < bands; ++band) {
      const float rows[] = {1, 999, 1, 0, 0.5f}, plus_three[] = {-64, 1.f / 128, -61, 67};
      for (Index row = 0; row < 5; ++row) table(0, row, band) = rows[row];
      std::copy_n(plus_three, 4, &curves(0, band, 0));
    }
    auto before = raw;
    const Spectra spectra{raw.data(), Sample::kInt16, bands, pixels, interleaved, 0};
    kernels.adapt(
        spectra, raw.data(), cover.data(),
        {table.data(), curves.data(), basis.data(), keys.data(), shifts.data(), 2, 2, nodes});
    for (Index pixel = 0; pixel < pixels; ++pixel) {
      const auto at = [&](Index band) {
        return interleaved ? pixel * bands + band : band * pixels + pixel;
      };
      std::vector<double> scores(&keys(0, 2, 0), &keys(0, 2, 0) + nodes);
      for (Index node = 0; node < nodes; ++node) {
        for (Index band = 0; band < bands; ++band) {
          scores[std::size_t(node)] +=
              (2 * before(0, 0, at(band)) + 3) *
              (basis(0, 0, band) * keys(0, 0, node) + basis(0, 1, band) * keys(0, 1, node));
        }
      }
      const Index best = std::max_element(scores.begin(), scores.end()) - scores.begin();
      for (Index band = 0; band < bands; ++band) {
        const float was = before(0, 0, at(band));
        expect(raw(0, 0, at(band)), cover(0, 0, pixel) ? 2 * was + 3 + shifts(0, best, band) : was);
      }
    }
  }
}

void test_propagation(const Kernels& kernels) {
  const Index rows = 3, columns = 19, offsets = 12, pixels = 7, classes = 18, width = 32;
  FloatCube in(3, rows + 4, columns + 4, 1, 1), costs(kEdges, rows, columns);
  in.each([&](Index c, Index r, Index w) { in(c, r, w) = float(c < 2 ? between(-9, 9) : 1); });
  Cube<std::int32_t> places(1, offsets, 2, -2, 2), chosen(kEdges, rows, columns);
  const std::int32_t components = 2;
  const float scale = 2;
  kernels.cheapest_edges(in.in(), {&components, &scale, places.data(), 1, offsets, 4}, costs.out(),
                         chosen.out());
  costs.each([&](Index k, Index r, Index w) {
    std::vector<double> all;
    for (Index i = 0; i < offsets; ++i) {
      const Index down = places(0, i, 0), across = places(0, i, 1);
      const auto gap = [&](Index c) {
        return std::pow(in(c, r + 2, w + 2) - in(c, r + 2 + down, w + 2 + across), 2);
      };
      all.push_back((gap(0) + gap(1)) / 2 + double(down * down + across * across) / 4);
    }
    expect(costs(k, r, w), all[std::size_t(chosen(k, r, w))]);
    std::sort(all.begin(), all.end());
    expect(costs(k, r, w), all[std::size_t(k)]);
  });

  Cube<std::int32_t> starts(1, 1, pixels + 1), others(1, 1, 2 * pixels, 0, pixels - 1),
      seeds(1, 1, pixels, 0, 2);
  for (Index pixel = 0; pixel <= pixels; ++pixel) starts(0, 0, pixel) = std::int32_t(2 * pixel);
  FloatCube weights(1, 1, 2 * pixels, -1, 1), matrices(2, classes, width, -1, 1),
      steps(1, 1, pixels, 0, 2);
  FloatCube priors(1, 3, width, -2, 2), beliefs(1, pixels, width, -2, 2), spare = beliefs,
                                                                          wanted = beliefs;
  const Influence edges{starts.data(),
                        others.data(),
                        weights.data(),
                        matrices.data(),
                        &matrices(1, 0, 0),
                        steps.data(),
                        pixels,
                        classes,
                        width};
  kernels.propagate(&edges, 1, priors.data(), seeds.data(), 2, beliefs.data(), spare.data());
  for (int iteration = 0; iteration < 2; ++iteration) {
    FloatCube before = wanted;
    wanted.each([&](Index, Index pixel, Index c) {
      float change = priors(0, seeds(0, 0, pixel), c) - before(0, pixel, c);
      for (Index edge = 2 * pixel; edge < 2 * pixel + 2; ++edge) {
        const float weight = weights(0, 0, edge);
        for (Index other = 0; other < classes; ++other) {
          change += weight * before(0, others(0, 0, edge), other) * matrices(0, other, c) -
                    weight * weight * before(0, pixel, other) * matrices(1, other, c);
        }
      }
      wanted(0, pixel, c) += steps(0, 0, pixel) * change;
    });
  }
  wanted.each([&](Index, Index pixel, Index c) {
    if (c < classes) expect(beliefs(0, pixel, c), wanted(0, pixel, c));
  });
}

void test_integer_convolution(const Kernels& kernels) {
  for (const auto& [inputs, outputs, size, columns] :
       {std::array<Index, 4>{1, 1, 1, 16}, {7, 9, 3, 47}, {34, 32, 1, 100}}) {
    const Index quads = (inputs + 3) / 4, wide = columns + 2 * (size - 1), rows = 2 * size;
    FloatCube in(inputs, rows, wide, -300, 300), scale(1, 1, outputs, 1, 3);
    for (float& value : in.values) value /= 32;  // Half of them are ties, and some are clipped.
    Cube<std::int8_t> weights(outputs, size * size, 4 * quads, -kLargestWeight, kLargestWeight);
    weights.each(
        [&, used = inputs](Index o, Index tap, Index c) { weights(o, tap, c) *= c < used; });
    Cube<std::int32_t> bias(1, 1, outputs, -5000, 5000), words(quads, rows, wide);
    IntegerWeights laid(weights.data(), bias.data(), scale.data(), outputs, size, 2, quads);
    for (const int round : {0, 1, 2}) {
      laid.conv.has_dot = round && has_dot_product();
      if (round == 2) in = random_signs(inputs, rows, wide);
      ByteCube packed = pack(in);
      kernels.quantise(
          round == 2 ? Channels{{}, packed.in(), inputs} : Channels{in.in(), {}, inputs},
          words.out());
      FloatCube sums(outputs, 2, columns);
      ByteCube signs(bytes_for(outputs), 2, columns);
      const Int8Words run = words.in();
      kernels.integer_conv(&run, 1, laid.conv, sums.out(), {});
      kernels.integer_conv(&run, 1, laid.conv, {}, signs.out());
      sums.each([&, side = size](Index o, Index r, Index w) {
        auto sum = float(bias(0, 0, o));
        for (Index tap = 0; tap < side * side; ++tap) {
          for (Index c = 0; c < in.channels; ++c) {
            const float step = std::nearbyint(16 * in(c, r + tap / side * 2, w + tap % side * 2));
            sum += std::clamp(step, -127.f, 127.f) * float(weights(o, tap, c));
          }
        }
        expect(sums(o, r, w), sum * scale(0, 0, o));
      });
      expect(signs.values == pack(sums).values, true);
    }
  }
}

// The sums run far beyond float32's exact range, and all types must give the same bits.
void test_integer_projection(const Kernels& kernels) {
  for (const auto& [bands, components, pixels] :
       {std::array<Index, 3>{1, 1, 1}, {2, 2, 50}, {5, 3, 17}, {67, 13, 200}}) {
    std::vector<std::int32_t> used;
    for (Index band = bands - 1; band >= 0; band -= 1 + (band == 3))
      used.push_back(std::int32_t(band));
    const auto inputs = Index(used.size());
    FloatCube values(1, bands, pixels, 0, 32767), offset(1, 1, inputs, 0, 30000),
        weight_scale(1, 1, components, 1, 1);
    FloatCube weights(1, components, inputs, int(-32000 / inputs), int(32000 / inputs));
    const float nodata = values(0, bands - 1, pixels / 2);
    FloatCube wanted(1, components + 1, pixels);
    wanted.each([&, last = components](Index, Index k, Index pixel) {
      double sum = k == last;
      bool has_data = true;
      for (Index i = 0; i < inputs; ++i) {
        const float value = values(0, used[std::size_t(i)], pixel);
        has_data &= value != nodata;
        if (k < last) sum += double(weights(0, k, i)) * (value - offset(0, 0, i));
      }
      wanted(0, k, pixel) = has_data ? float(sum) : 0;
    });
    const auto check = [&]<class T>(T, Sample type, bool interleaved) {
      std::vector<T> raw(values.values.size());
      values.each([&](Index, Index band, Index pixel) {
        raw[std::size_t(interleaved ? pixel * values.rows + band : band * values.columns + pixel)] =
            T(values(0, band, pixel));
      });
      const Spectra in{raw.data(), type, values.rows, values.columns, interleaved, nodata};
      FloatCube out(1, wanted.rows, wanted.columns);
      Projector(kernels, in, {used.data(), offset.data(), weights.data(), inputs, weights.rows},
                weight_scale.data())(in, out.data(), out.columns);
      expect(out.values == wanted.values, true);
    };
    for (const bool interleaved : {false, true}) {
      check(std::int16_t(), Sample::kInt16, interleaved),
          check(std::uint16_t(), Sample::kUint16, interleaved);
      check(float(), Sample::kFloat32, interleaved);
    }
  }
}

void test_whole_numbers(const Kernels& kernels) {
  const float odd[] = {0.5f, 1e-20f, -32769, 32768, 65535, 65536, -1, 1e30f, NAN, -HUGE_VALF, -0.f};
  const std::int32_t used[] = {1, 0, 1};
  for (const float shift : {0.f, 32768.f}) {
    FloatCube values(3, 1, 53, 0, 32767);
    values.each([&](Index c, Index, Index w) {
      if (w % 3 == c) values(c, 0, w) = odd[w % std::ssize(odd)];
    });
    Cube<std::int16_t> words(3, 1, 53);
    Cube<std::int32_t> fits(1, 1, 53);
    kernels.as_words({values.data(), Sample::kFloat32, 3, 53, false, NAN}, 0, 53, used, shift,
                     words.data(), fits.data());
    fits.each([&](Index, Index, Index w) {
      const auto is_word = [&](Index c) {
        const double value = values(c, 0, w);
        return value == std::round(value) && -32768 <= value - shift && value - shift <= 32767;
      };
      expect(fits(0, 0, w), is_word(0) && is_word(2));
      if (fits(0, 0, w)) expect(words(2, 0, w), values(2, 0, w) - shift);
    });
  }
}

void test_calibration(const Kernels& kernels) {
  Cube<std::uint16_t> counts(1, 5, 41, 0, 65535);
  FloatCube dark(1, 5, 37, 0, 900), span(1, 5, 37, 1, 4000), found(1, 5, 37);
  kernels.calibrate(counts.data(), Sample::kUint16, 41, dark.data(), span.data(), found.out());
  found.each([&](Index, Index r, Index w) {
    expect(found(0, r, w), (counts(0, r, w) - dark(0, r, w)) / span(0, r, w));
  });
}

void test_scales(const Kernels& kernels) {
  for (const Index columns : {16, 17, 45}) {
    FloatCube pixels(3, 2, 2 * columns, -9, 9), valid(1, 2, 2 * columns, 0, 1),
        means(3, 1, columns);
    pixels.each([&](Index c, Index r, Index w) { pixels(c, r, w) *= valid(0, r, w); });
    kernels.coarsen(pixels.in(), valid.in(), means.out());
    means.each([&](Index c, Index, Index w) {
      double sum = 0, count = 0;
      for (Index i = 0; i < 4; ++i) {
        sum += pixels(c, i / 2, 2 * w + i % 2), count += valid(0, i / 2, 2 * w + i % 2);
      }
      expect(means(c, 0, w), count ? sum / count : 0, 1e-6);
    });
    FloatCube coarse(3, 3, columns + 2, -9, 9), between_them(3, 2, 2 * columns), sums = pixels;
    kernels.interpolate(coarse.in(), between_them.out());
    kernels.sum(pixels.in(), between_them.in(), sums.out());
    sums.each([&](Index c, Index r, Index w) {
      const Index own = w / 2 + 1, other = own + (w % 2 ? 1 : -1);
      const auto in_row = [&](Index row) {
        return 0.75 * coarse(c, row, own) + 0.25 * coarse(c, row, other);
      };
      expect(sums(c, r, w), pixels(c, r, w) + 0.75 * in_row(1) + 0.25 * in_row(2 * r));
    });
  }
}

void test_radar(const Kernels& kernels) {
  FloatCube bands(3, 1, 21, 1, 9000);
  bands.each(
      [&](Index c, Index, Index w) { bands(c, 0, w) = (bands(c, 0, w) - (c == 2) * 4500) / 1000; });
  FloatCube raw = bands;
  const float floors[] = {0.5f, 0.5f, 0}, normalisers[] = {0, 0, 0, 0, 0, 0, -0.5f, -0.5f, 0};
  kernels.scale_radar(bands.out(), {floors, normalisers});
  bands.each([&](Index c, Index, Index w) {
    const float a = std::max(raw(0, 0, w), 0.5f), b = std::max(raw(1, 0, w), 0.5f);
    const float wanted[] = {std::log(a), std::log(b),
                            std::clamp(raw(2, 0, w) / std::sqrt(a * b), -1.f, 1.f)};
    expect(std::abs(bands(c, 0, w) - wanted[c]) < 1e-5f, true);
  });
}

}  // namespace

int main() {
  const std::pair<const char*, void (*)(const Kernels&)> tests[] = {
      {"binary convolutions", test_binary_convolutions},
      {"pointwise", test_pointwise},
      {"integer convolution", test_integer_convolution},
      {"integer projection", test_integer_projection},
      {"whole numbers", test_whole_numbers},
      {"calibration", test_calibration},
      {"scales", test_scales},
      {"radar", test_radar},
      {"projection", test_projection},
      {"pools and decision", test_pools_and_decision},
      {"familiarity", test_familiarity},
      {"adaptation", test_adaptation},
      {"propagation", test_propagation},
      {"features", test_features},
  };
  int passed = 0, failed = 0, skipped = 0;
  const auto [items, count] = variants();
  for (const Variant* variant = items; variant != items + count; ++variant) {
    for (const auto& [name, test] : tests) {
      all_equal = true;
      if (variant->supported) test(*variant->kernels);
      const char* result = !variant->supported ? "skipped: not on this CPU"
                           : all_equal         ? "ok"
                                               : "FAILED";
      std::printf("%s, %s: %s\n", variant->name, name, result);
      ++(!variant->supported ? skipped : all_equal ? passed : failed);
    }
  }
  std::printf("kernels: %d passed, %d failed, %d skipped\n", passed, failed, skipped);
  return failed != 0;
}
