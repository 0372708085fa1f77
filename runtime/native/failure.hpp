// An error that the user can mend, with its status for the C interface.
#pragma once

#include <cstdarg>
#include <cstdio>
#include <stdexcept>

#include "rsdeploy.h"

namespace rsd {

struct Failure : std::invalid_argument {
  Failure(rsdeploy_status kind, const char* message) : invalid_argument(message), status(kind) {}
  rsdeploy_status status;
};

[[noreturn]] __attribute__((format(printf, 2, 3))) inline void fail(rsdeploy_status status,
                                                                    const char* format, ...) {
  rsdeploy_error error;
  std::va_list values;
  va_start(values, format);
  std::vsnprintf(error.message, sizeof error.message, format, values);
  va_end(values);
  throw Failure(status, error.message);
}

}  // namespace rsd
