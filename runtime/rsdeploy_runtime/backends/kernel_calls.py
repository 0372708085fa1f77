"""Turns an entry of a stage's `kernels` list into a call of the C++ kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rsdeploy_runtime._native import Kernels
from rsdeploy_runtime.arrays import Array, Buffer

Operand = tuple[Array, int]
"""A tensor and its channels. A uint8 tensor holds packed signs."""


class KernelCall:
    """One kernel with its weights. The entry's `kernel` names the method that calls it."""

    def __init__(self, kernels: Kernels, entry: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._kernels, self._entry, self._arrays = kernels, entry, arrays
        self._call: Callable[[Sequence[Operand], Array], None]
        self._call = getattr(self, f"_{entry['kernel']}")

    def __call__(self, operands: Sequence[Operand], buffer: Buffer) -> Operand:
        channels, signs, reach = (self._entry[key] for key in ("channels", "signs", "reach"))
        _, rows, columns = operands[0][0].shape
        shape = (-(-channels // 8) if signs else channels, rows - 2 * reach, columns - 2 * reach)
        out = buffer.shaped(shape, np.uint8 if signs else np.float32)
        self._call(operands, out)
        return out, channels

    def _pointwise(self, operands: Sequence[Operand], out: Array) -> None:
        weights, bias = self._arrays["weights"], self._arrays["bias"]
        self._kernels.pointwise(operands, weights, bias, self._entry["relu"], out)

    def _xnor_conv(self, operands: Sequence[Operand], out: Array) -> None:
        weights, thresholds = self._arrays["weights"], self._arrays["thresholds"]
        self._kernels.xnor_conv(*operands[0], weights, self._entry["dilation"], thresholds, out)

    def _sign_conv(self, operands: Sequence[Operand], out: Array) -> None:
        weights, scale, bias = (self._arrays[name] for name in ("weights", "scale", "bias"))
        self._kernels.sign_conv(operands[0][0], weights, self._entry["dilation"], scale, bias, out)

    def _max_pool(self, operands: Sequence[Operand], out: Array) -> None:
        pool = self._kernels.max_pool_signs if self._entry["signs"] else self._kernels.max_pool
        pool(operands[0][0], 2 * self._entry["reach"] + 1, out)

    def _smooth(self, operands: Sequence[Operand], out: Array) -> None:
        self._kernels.smooth(operands[0][0], operands[1][0], self._arrays["taps"], out)

    def _fourier_hog(self, operands: Sequence[Operand], out: Array) -> None:
        self._kernels.fourier_hog(operands[0][0], operands[1][0], self._arrays["taps"], out)

    def _link_anchors(self, operands: Sequence[Operand], out: Array) -> None:
        keys, bias, messages = (self._arrays[name] for name in ("keys", "bias", "messages"))
        links, self_weight = self._entry["links"], self._entry["self_weight"]
        self._kernels.link_anchors(operands[0][0], keys, bias, messages, links, self_weight, out)
