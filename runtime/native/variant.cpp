// All kernels, compiled for one instruction set.
#include "kernels/anchors.hpp"
#include "kernels/copy.hpp"
#include "kernels/decide.hpp"
#include "kernels/filters.hpp"
#include "kernels/pointwise.hpp"
#include "kernels/pool.hpp"
#include "kernels/project.hpp"
#include "kernels/sign_conv.hpp"
#include "kernels/superpixels.hpp"
#include "kernels/xnor_conv.hpp"

namespace rsd::RSD_VARIANT {

extern const Kernels kernels = {
    project,     pointwise,    xnor_conv, sign_conv,    max_pool, max_pool_signs, smooth,
    fourier_hog, link_anchors, segment,   segment_mean, copy,     decide,
};

}  // namespace rsd::RSD_VARIANT
