"""Turns an entry of a stage's `kernels` list into calls of the C++ kernels."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rsdeploy_runtime._native import Kernels
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.stages.program import Allocate, Call

# Each kernel's arguments before its output: operands, and the entry's arrays and settings.
_ARGUMENTS = {
    "xnor_conv": ("values", "inputs", "weights", "dilation", "thresholds"),
    "xnor_sums": ("values", "inputs", "weights", "dilation", "scale", "bias"),
    "sign_conv": ("values", "weights", "dilation", "scale", "bias", "relu"),
    "max_pool": ("values", "size"),
    "max_pool_signs": ("values", "size"),
    "smooth": ("values", "second", "taps"),
    "fourier_hog": ("values", "second", "taps"),
    "link_anchors": ("values", "keys", "bias", "messages", "links", "self_weight"),
    "familiarity": ("leading", "second", "whitening", "weights", "bias"),
    "graph_attention": ("values", "second", "keys", "long_range", "reach"),
    "salient_graph": ("values", "second", "nodes", "reach", "weights", "bias"),
}
_TAKE_JOINED_INPUTS = {"xnor_conv", "xnor_sums", "sign_conv"}


class Operand(NamedTuple):
    """A tensor and its channels. A uint8 tensor holds packed signs."""

    tensor: Array
    channels: int

    def part(self, first: int, count: int) -> "Operand":
        """Some of its channels; of packed signs, whole bytes."""
        unit = 8 if self.tensor.dtype == np.uint8 else 1
        return Operand(self.tensor[first // unit : (first + count) // unit], count)


def bind_kernel(
    kernels: Kernels, entry: Mapping[str, Any], operands: Sequence[Operand], allocate: Allocate
) -> tuple[Operand, list[Call]]:
    """The kernel's output, and the calls that fill it. `entry` holds its arrays by name too."""
    first, channels = operands[0].tensor, entry["channels"]
    shape = [size - 2 * entry["reach"] for size in first.shape[1:]]
    planes, dtype = (-(-channels // 8), np.uint8) if entry["signs"] else (channels, np.float32)
    out = Operand(allocate((planes, *shape), dtype), channels)
    calls: list[Call] = []
    if entry["kernel"] in _TAKE_JOINED_INPUTS and len(operands) > 1:
        tensors = [operand.tensor for operand in operands]
        joined = allocate((sum(map(len, tensors)), *first.shape[1:]), first.dtype)
        calls.append(partial(np.concatenate, tensors, out=joined))
        operands = [Operand(joined, sum(operand.channels for operand in operands))]
    for inputs, target in _positions(entry, operands, out):
        calls.append(_call(kernels, entry, inputs, target.tensor))
    return out, calls


def _positions(
    entry: Mapping[str, Any], operands: Sequence[Operand], out: Operand
) -> Iterator[tuple[Sequence[Operand], Operand]]:
    """The inputs and output of each call: several, for a kernel that slides along channels."""
    if "slide" not in entry:
        yield operands, out
        return
    window, stride, count = (entry["slide"][key] for key in ("window", "stride", "count"))
    width = out.channels // count
    for index in range(count):
        yield [operands[0].part(index * stride, window)], out.part(index * width, width)


def _call(
    kernels: Kernels, entry: Mapping[str, Any], operands: Sequence[Operand], out: Array
) -> Call:
    name = entry["kernel"]
    if name == "product":
        return partial(_multiply, [operand.tensor for operand in operands], out)
    if name == "float_conv":
        # A convolution is a pointwise layer on shifted views of its input.
        weights, (rows, columns) = entry["weights"], out.shape[1:]
        shifts = np.arange(weights.shape[2]) * entry["dilation"]
        views = [
            (tensor[:, down : down + rows, across : across + columns], channels)
            for down in shifts
            for across in shifts
            for tensor, channels in operands
        ]
        flat = np.ascontiguousarray(weights.transpose(0, 2, 3, 1)).reshape(len(weights), -1)
        return partial(kernels.pointwise, views, flat, entry["bias"], entry["relu"], out)
    values, inputs = operands[0]
    *leading, last = (operand.tensor for operand in operands)
    known = {"values": values, "inputs": inputs, "leading": leading, "second": last, **entry}
    return partial(getattr(kernels, name), *map(known.get, _ARGUMENTS[name]), out)


def _multiply(factors: Sequence[Array], out: Array) -> None:
    product = factors[0]
    for factor in factors[1:]:
        if out.dtype == np.uint8:
            product = np.invert(np.bitwise_xor(product, factor, out), out)
        else:
            product = np.multiply(product, factor, out)
