#include <iterator>

#include "kernels.hpp"
#include "x86_cpu.hpp"

#if defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace rsd {

#define RSD_DECLARE(name, supported) \
  namespace name {                   \
  extern const Kernels kernels;      \
  }
RSD_VARIANTS(RSD_DECLARE)

Variants variants() {
#define RSD_ROW(name, supported) {#name, supported, &name::kernels},
  static const Variant table[] = {RSD_VARIANTS(RSD_ROW)};
  return {table, static_cast<Index>(std::size(table))};
}

bool has_dot_product() {
#if defined(__x86_64__)
  return cpu().has_vnni;
#elif defined(__ARM_FEATURE_DOTPROD)  // As on every Mac.
  return true;
#elif defined(__aarch64__) && defined(__linux__)
  return (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0;
#else
  return false;
#endif
}

}  // namespace rsd
