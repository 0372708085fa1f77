"""Turns an entry of a stage's `kernels` list into a call of the C++ kernel."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rsdeploy_runtime._native import Kernels
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.stages.program import Allocate, Call

# Each kernel's arguments before its output: operands, and the entry's arrays and settings.
_ARGUMENTS = {
    "pointwise": ("operands", "weights", "bias", "relu"),
    "xnor_conv": ("values", "inputs", "weights", "dilation", "thresholds"),
    "sign_conv": ("values", "weights", "dilation", "scale", "bias"),
    "max_pool": ("values", "size"),
    "max_pool_signs": ("values", "size"),
    "smooth": ("values", "valid", "taps"),
    "fourier_hog": ("values", "valid", "taps"),
    "link_anchors": ("values", "keys", "bias", "messages", "links", "self_weight"),
}


class Operand(NamedTuple):
    """A tensor and its channels. A uint8 tensor holds packed signs."""

    tensor: Array
    channels: int


def bind_kernel(
    kernels: Kernels,
    entry: Mapping[str, Any],
    arrays: Mapping[str, Array],
    operands: Sequence[Operand],
    allocate: Allocate,
) -> tuple[Operand, Call]:
    """The kernel's output, and the call that fills it."""
    (values, inputs), name, channels = operands[0], entry["kernel"], entry["channels"]
    shape = [size - 2 * entry["reach"] for size in values.shape[1:]]
    out = (
        allocate((-(-channels // 8), *shape), np.uint8)
        if entry["signs"]
        else allocate((channels, *shape))
    )
    known = {"operands": operands, "values": values, "inputs": inputs, "valid": operands[-1].tensor}
    known |= {**entry, **arrays}
    arguments = [known[key] for key in _ARGUMENTS[name]]
    return Operand(out, channels), partial(getattr(kernels, name), *arguments, out)
