// Every kernel and every operation, once. kernels.hpp, variant.cpp and engine/steps.cpp each
// include this list with their own meaning of one of its two macros.
//
// RSD_KERNEL(name, parameters...) is a function that is compiled for each instruction set.
// RSD_OPERATION(number, name, settings, arrays) is a step of the engine, which `bind_NAME` in
// kernels/layers/ checks and turns into calls of kernels. `plan.bin` stores the number, and the
// settings and arrays in this order, so none of them may ever change. Python reads them from here.

#ifndef RSD_KERNEL
#define RSD_KERNEL(name, ...)
#endif
#ifndef RSD_OPERATION
#define RSD_OPERATION(number, name, settings, arrays)
#endif

// Convolutions. A kernel with two outputs writes `signs` if that has data, and else `out`.
RSD_OPERATION(0, float_conv, "size dilation relu slides window stride", "weights bias")
RSD_KERNEL(pointwise, const Channels*, Index runs, const Pointwise&, MutableFloats out,
           MutableBytes signs)
RSD_OPERATION(1, integer_conv, "size dilation", "weights bias scale")
RSD_KERNEL(integer_conv, const Int8Words*, Index runs, const IntegerConv&, MutableFloats out,
           MutableBytes signs)
RSD_OPERATION(2, quantise, "", "")
RSD_KERNEL(quantise, const Channels&, MutableInt8Words)
RSD_OPERATION(3, xnor_conv, "size dilation relu slides window stride", "weights thresholds")
RSD_KERNEL(xnor_conv, Bytes, const PackedConv&, const float* thresholds, MutableBytes)
RSD_OPERATION(4, xnor_sums, "size dilation relu slides window stride", "weights scale bias")
RSD_KERNEL(xnor_sums, Bytes, const PackedConv&, const float* scale, const float* bias,
           MutableFloats)
RSD_OPERATION(5, sign_conv, "size dilation relu slides window stride", "weights scale bias")
RSD_KERNEL(sign_conv, Floats, const PackedConv&, const float* scale, const float* bias, bool relu,
           MutableFloats)

// Other layers.
RSD_OPERATION(6, max_pool, "", "")
RSD_KERNEL(max_pool, Floats, Index size, MutableFloats)
RSD_KERNEL(max_pool_signs, Bytes, Index size, MutableBytes)
RSD_OPERATION(7, smooth, "", "taps")
RSD_KERNEL(smooth, Floats, Floats valid, const float* taps, Index radius, MutableFloats)
RSD_OPERATION(8, gradient_harmonics, "", "")
RSD_KERNEL(gradient_harmonics, Floats, Floats valid, MutableFloats)
RSD_OPERATION(9, pool_harmonics, "", "taps")
RSD_KERNEL(pool_harmonics, Floats, const float* taps, Index radius, MutableFloats)
RSD_OPERATION(10, link_anchors, "links count self_weight", "keys bias messages")
RSD_KERNEL(link_anchors, Floats, const Anchors&, MutableFloats)
RSD_OPERATION(11, familiarity, "count outliers sets", "whitening weights bias")
RSD_KERNEL(familiarity, const Floats*, Index inputs, Floats set, const Prototypes*, Index sets,
           MutableFloats)
RSD_OPERATION(25, by_sensor_set, "count", "members values")
RSD_KERNEL(by_sensor_set, const Floats* masks, const SensorSets&, MutableFloats)
RSD_OPERATION(12, graph_attention, "keys long_range", "")
RSD_KERNEL(graph_attention, Floats, Floats adjacency, const Attention&, MutableFloats out,
           MutableBytes signs)
RSD_OPERATION(13, salient_graph, "nodes", "weights bias")
RSD_KERNEL(salient_graph, Floats, Floats valid, const Salient&, MutableFloats)
RSD_OPERATION(14, product, "", "")
RSD_KERNEL(product, Floats, Floats, MutableFloats)
RSD_KERNEL(product_signs, Bytes, Bytes, MutableBytes)
RSD_OPERATION(15, join, "", "")
RSD_OPERATION(21, sum, "", "")
RSD_KERNEL(sum, Floats, Floats, MutableFloats)

// Between the scene's pixels and coarse ones. Each kernel works on one coarse row.
RSD_OPERATION(22, coarsen, "", "")
RSD_KERNEL(coarsen, Floats, Floats valid, MutableFloats)
RSD_OPERATION(23, repeat, "", "")
RSD_OPERATION(24, interpolate, "", "")
RSD_KERNEL(interpolate, Floats, MutableFloats)

// Superpixels. With two channels more than its input, a row of nodes has their places too.
RSD_OPERATION(16, nearest_corners, "", "")
RSD_KERNEL(join_nearest_corners, Floats valid, Index step, MutableBytes corners)
RSD_OPERATION(17, node_mean, "", "")
RSD_KERNEL(average_nodes, const BlockRows&, Index step, MutableFloats row_of_nodes)
RSD_OPERATION(18, nearest_seeds, "compactness", "")
RSD_KERNEL(join_nearest_seeds, const Floats*, Index runs, Floats valid, Floats seeds, Index step,
           float compactness, MutableBytes corners)
RSD_OPERATION(19, node_spread, "", "")
RSD_KERNEL(node_spread, Floats nodes, Bytes corners, Index step, MutableFloats)
RSD_KERNEL(node_spread_signs, Bytes nodes, Bytes corners, Index step, MutableBytes)
RSD_KERNEL(node_spread_int8, Int8Words nodes, Bytes corners, Index step, MutableInt8Words)
RSD_OPERATION(20, adjacency, "", "")
RSD_KERNEL(adjacency, Bytes corners, Index step, MutableFloats)

// A projection writes components + 1 planes, `stride` apart. The last is 1 where a pixel has data.
RSD_KERNEL(project, const Spectra&, const Projection&, float* out, Index stride)
RSD_KERNEL(project_pairs, const Spectra&, const PairProjection&, float* out, Index stride)
// Copies some pixels, in the same layout, as signed 16-bit samples less `shift`. `fits` says for
// each pixel whether all its bands that are `used` were such numbers.
RSD_KERNEL(as_words, const Spectra&, Index first, Index count, const std::int32_t* used,
           float shift, std::int16_t* words, std::int32_t* fits)
// Writes (counts - dark) / span for runs of counts, `run_step` apart. Each gives a row.
RSD_KERNEL(calibrate, const void* counts, Sample, Index run_step, const float* dark,
           const float* span, MutableFloats)
// Works in place, on (bands, 1, pixels).
RSD_KERNEL(scale_radar, MutableFloats, const RadarScaling&)
// Hashes each pixel of float samples.
RSD_KERNEL(fingerprint, const Spectra&, const std::uint32_t* factors, std::uint32_t* out)
// Changes the spectra's `data` in place. A pixel's cover runs from 0, which leaves it alone, to 1.
RSD_KERNEL(adapt, const Spectra&, void* data, const float* cover, const Adaptation&)
// Writes kEdges planes of costs, and of the offsets that they belong to.
RSD_KERNEL(cheapest_edges, Floats, const EdgeSearch&, MutableFloats costs,
           Planes<std::int32_t> chosen)
// Leaves its result in `beliefs`, after an even number of iterations.
RSD_KERNEL(propagate, const Influence*, Index parts, const float* priors, const std::int32_t* rows,
           Index iterations, float* beliefs, float* spare)
// Writes the best class's number, and its probability times the pixel's familiarity. Where that is
// not above 0, it writes the last number. `confidence` may be left without data.
RSD_KERNEL(decide, Floats logits, Floats familiarity, float temperature,
           const std::int32_t* numbers, Planes<std::int32_t> best, MutableFloats confidence)
// Writes every class's probability, or 0 without data.
RSD_KERNEL(softmax, Floats logits, Floats familiarity, float temperature, MutableFloats)

// Merging scenes. A mesh is (2, kMeshSide, kMeshSide) of the scene's columns and rows. `places` gets
// the tile's pixel under each of the cell's, or -1.
RSD_KERNEL(cast_ballot, const double* mesh, const ClassifiedTile&, std::int32_t* places,
           std::uint16_t* ballot, std::uint16_t* support, BallotCounts&)
RSD_KERNEL(count_votes, const Voter*, Index count, const MergedCell&)

#undef RSD_KERNEL
#undef RSD_OPERATION
