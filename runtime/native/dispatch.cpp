#include <iterator>

#include "kernels.hpp"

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

}  // namespace rsd
