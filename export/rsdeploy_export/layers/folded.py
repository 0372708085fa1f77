"""Convolutions as they are deployed, with batch norm folded in."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from rsdeploy_export.layers.base import Kernel, Layer, join
from rsdeploy_runtime.model import MOST_FLOAT_TAPS

Activation = Literal["none", "relu", "sign"]


def sign(values: Tensor, threshold: Tensor | float = 0.0) -> Tensor:
    """Return +1 at or above the threshold, else -1. ONNX's Sign would give 0 at the threshold."""
    return torch.where(values >= threshold, 1.0, -1.0)


def _stored(values: Tensor) -> Tensor:
    return values.detach().float().contiguous()


class FloatConv(Layer):
    """A convolution with float weights and a bias."""

    def __init__(
        self, weights: Tensor, bias: Tensor, activation: Activation = "none", dilation: int = 1
    ) -> None:
        super().__init__(len(weights), (weights.shape[2] - 1) * dilation // 2, activation == "sign")
        self.relu, self.dilation = activation == "relu", dilation
        self.weights = nn.Buffer(_stored(weights))
        self.bias = nn.Buffer(_stored(bias))

    def forward(self, *inputs: Tensor) -> Tensor:
        values = functional.conv2d(join(inputs), self.weights, self.bias, dilation=self.dilation)
        if self.signs:
            return sign(values)
        return functional.relu(values) if self.relu else values

    def kernel(self) -> Kernel | None:
        if self.weights[0, 0].numel() > MOST_FLOAT_TAPS:
            return None
        arrays = {"weights": self.weights, "bias": self.bias}
        return Kernel("float_conv", arrays, {"relu": self.relu, "dilation": self.dilation})


class _PackedConv(Layer):
    """Weights of plus and minus one, stored as (outputs, size, size, ceil(inputs / 8)) bytes."""

    def __init__(self, weights: Tensor, dilation: int, signs: bool) -> None:
        outputs, self.inputs, size, _ = weights.shape
        super().__init__(outputs, (size - 1) * dilation // 2, signs)
        self.dilation = dilation
        place = 2 ** torch.arange(8, device=weights.device)
        bits = functional.pad((weights > 0).permute(0, 2, 3, 1).long(), (0, -self.inputs % 8))
        packed = (bits.unflatten(3, (-1, 8)) * place).sum(4)
        self.packed = nn.Buffer(packed.to(torch.uint8).contiguous())
        # TensorRT has no bitwise operators, so bytes are unpacked by looking them up.
        every_byte = torch.arange(256, device=weights.device)
        self.byte_signs = nn.Buffer(sign(every_byte[:, None] & place, 1).to(torch.int8))

    def sums(self, values: Tensor) -> Tensor:
        weights = functional.embedding(self.packed.int(), self.byte_signs.float()).flatten(3)
        weights = weights[..., : self.inputs].permute(0, 3, 1, 2)
        return functional.conv2d(values, weights, dilation=self.dilation)


class XnorConv(_PackedConv):
    """1w1a: integer sums of signs against half-integer thresholds, which no rounding can flip."""

    def __init__(self, weights: Tensor, thresholds: Tensor, dilation: int) -> None:
        super().__init__(weights, dilation, signs=True)
        self.thresholds = nn.Buffer(_stored(thresholds).view(-1, 1, 1))

    def forward(self, *inputs: Tensor) -> Tensor:
        return sign(self.sums(join(inputs)), self.thresholds)

    def kernel(self) -> Kernel:
        arrays = {"weights": self.packed, "thresholds": self.thresholds.flatten()}
        return Kernel("xnor_conv", arrays, {"dilation": self.dilation})


class SignConv(_PackedConv):
    """Signed sums, then a scale, a bias and maybe a ReLU: 1w32a, or 1w1a if it is `on_signs`."""

    def __init__(
        self,
        weights: Tensor,
        scale: Tensor,
        bias: Tensor,
        dilation: int,
        *,
        relu: bool,
        on_signs: bool,
    ) -> None:
        super().__init__(weights, dilation, signs=False)
        self.relu, self.on_signs = relu, on_signs
        self.scale = nn.Buffer(_stored(scale).view(-1, 1, 1))
        self.bias = nn.Buffer(_stored(bias).view(-1, 1, 1))

    def forward(self, *inputs: Tensor) -> Tensor:
        values = self.sums(join(inputs)) * self.scale + self.bias
        return functional.relu(values) if self.relu else values

    def kernel(self) -> Kernel:
        arrays = {
            "weights": self.packed,
            "scale": self.scale.flatten(),
            "bias": self.bias.flatten(),
        }
        name = "xnor_sums" if self.on_signs else "sign_conv"
        return Kernel(name, arrays, {"dilation": self.dilation, "relu": self.relu})


class MaxPool(Layer):
    """The maximum over a square, at every pixel. Dilating later layers replaces a stride."""

    def forward(self, values: Tensor) -> Tensor:
        return functional.max_pool2d(values, 2 * self.reach + 1, stride=1)

    def kernel(self) -> Kernel:
        return Kernel("max_pool")
