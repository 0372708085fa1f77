// All kernels, compiled for one instruction set.
#include "kernels/adapt.hpp"
#include "kernels/calibrate.hpp"
#include "kernels/decide.hpp"
#include "kernels/fingerprint.hpp"
#include "kernels/project.hpp"
#include "kernels/project_pairs.hpp"
#include "kernels/propagate.hpp"
#include "kernels/radar.hpp"
#include "kernels/voting.hpp"
#include "layer_kernels.hpp"

namespace rsd::RSD_VARIANT {

extern const Kernels kernels = {
#define RSD_KERNEL(name, ...) .name = name,
#include "kernels.inc"
};

}  // namespace rsd::RSD_VARIANT
