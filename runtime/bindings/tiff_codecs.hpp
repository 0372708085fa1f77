// Python bindings of the TIFF decoders. They are the same on every CPU, so they are no kernels.
#pragma once

#include "arguments.hpp"
#include "tiff.hpp"

namespace rsd {

using Stream = Contiguous<1, std::uint8_t>;

inline std::tuple<Index, Index, Index> decode_lzw(Weights<1, std::uint8_t> in, Index bit,
                                                  Stream out) {
  require(bit >= 0, "the first bit is negative");
  nb::gil_scoped_release released;
  const auto done = unpack_lzw(in.data(), extent(in, 0), bit, out.data(), extent(out, 0));
  return {done.written, done.cleared_bit, done.cleared_written};
}

template <class T>
void bind_predictor(nb::module_& module) {
  const auto undo = [](Contiguous<3, T> words, bool is_bytewise) {
    nb::gil_scoped_release released;
    undo_predictor(words.data(), extent(words, 0), extent(words, 1), extent(words, 2), is_bytewise);
  };
  module.def("undo_predictor", undo, nb::arg().noconvert(), nb::arg());
}

inline void bind_tiff(nb::module_& module) {
  module.def("decode_lzw", decode_lzw, nb::arg().noconvert(), nb::arg(), nb::arg().noconvert());
  bind_predictor<std::uint8_t>(module);
  bind_predictor<std::uint16_t>(module);
  bind_predictor<std::uint32_t>(module);
  bind_predictor<std::uint64_t>(module);
}

}  // namespace rsd
