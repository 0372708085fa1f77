// Calls that are checked once, and then played any number of times without the GIL.
//
// A cell takes dozens of kernels. Taking the GIL back after each would put threads to sleep
// whenever another one holds it.
#pragma once

#include <nanobind/nanobind.h>

#include <chrono>
#include <functional>
#include <stdexcept>
#include <utility>
#include <vector>

namespace nb = nanobind;

namespace rsd {

class Tape {
 public:
  // Where this thread's next kernel is stored in place of being run, if anywhere.
  static inline thread_local std::function<void()>* recording = nullptr;

  // `call` must hold the arrays that it passes to its one kernel.
  void record(nb::callable call) {
    std::function<void()> kernel;
    recording = &kernel;
    try {
      call();
    } catch (...) {
      recording = nullptr;
      throw;
    }
    recording = nullptr;
    if (!kernel) throw std::invalid_argument("the call reached no kernel");
    steps_.push_back({std::move(call), std::move(kernel)});
  }

  void append(nb::callable call) { steps_.push_back({std::move(call), nullptr}); }

  // Returns each step's seconds.
  std::vector<double> play() const {
    nb::gil_scoped_release released;
    std::vector<double> seconds;
    auto start = std::chrono::steady_clock::now();
    for (const Step& step : steps_) {
      if (step.kernel) {
        step.kernel();
      } else {
        nb::gil_scoped_acquire held;
        step.call();
      }
      const auto end = std::chrono::steady_clock::now();
      seconds.push_back(std::chrono::duration<double>(end - std::exchange(start, end)).count());
    }
    return seconds;
  }

 private:
  struct Step {
    nb::callable call;
    std::function<void()> kernel;
  };
  std::vector<Step> steps_;
};

// Runs a kernel, or records it. So the arguments may point into Python's arrays, but not at locals.
template <class Kernel, class... Arguments>
void without_gil(Kernel kernel, const Arguments&... arguments) {
  if (Tape::recording) {
    *Tape::recording = [=] { kernel(arguments...); };
    return;
  }
  nb::gil_scoped_release released;
  kernel(arguments...);
}

}  // namespace rsd
