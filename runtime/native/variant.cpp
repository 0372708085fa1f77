// All kernels, compiled for one instruction set.
#include "kernels/adapt.hpp"
#include "kernels/anchors.hpp"
#include "kernels/attention.hpp"
#include "kernels/copy.hpp"
#include "kernels/decide.hpp"
#include "kernels/familiarity.hpp"
#include "kernels/filters.hpp"
#include "kernels/fingerprint.hpp"
#include "kernels/nodes.hpp"
#include "kernels/pointwise.hpp"
#include "kernels/pool.hpp"
#include "kernels/product.hpp"
#include "kernels/project.hpp"
#include "kernels/propagate.hpp"
#include "kernels/salient.hpp"
#include "kernels/sign_conv.hpp"
#include "kernels/xnor_conv.hpp"

namespace rsd::RSD_VARIANT {

extern const Kernels kernels = {
    project,      fingerprint,    adapt,         graph_attention,
    pointwise,    xnor_conv,      xnor_sums,     sign_conv,
    max_pool,     max_pool_signs, smooth,        fourier_hog,
    link_anchors, familiarity,    salient_graph, segment,
    segment_mean, node_mean,      node_spread,   node_spread_signs,
    adjacency,    cheapest_edges, propagate,     copy,
    product,      decide,
};

}  // namespace rsd::RSD_VARIANT
