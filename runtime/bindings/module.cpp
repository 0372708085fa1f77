// The Python module. Its bindings check every shape, so that no caller can make a kernel overrun.
#include "bands.hpp"
#include "camera.hpp"
#include "engine.hpp"
#include "files.hpp"
#include "plain_kernels.hpp"
#include "plans.hpp"
#include "sample_block.hpp"
#include "tiff_codecs.hpp"
#include "voting.hpp"

NB_MODULE(_native, module) {
  nb::set_leak_warnings(false);  // The command line exits without a last collection.
  rsd::bind_kernels(module);
  rsd::bind_plans(module);
  rsd::bind_bands(module);
  rsd::bind_files(module);
  rsd::bind_sample_block(module);
  rsd::bind_engine(module);
  rsd::bind_camera(module);
  rsd::bind_tiff(module);
  rsd::bind_voting(module);
}
