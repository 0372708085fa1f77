"""Convolutions of 8-bit values with 8-bit weights, and training through their rounding."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from rsdeploy_export.layers.base import Kernel, Layer, join
from rsdeploy_export.layers.folded import FloatConv, sign
from rsdeploy_runtime.model import LARGEST_STEP, LARGEST_WEIGHT, STEPS_IN_ONE

_LARGEST_BIAS = 2**22  # With it, float32 still holds every sum exactly.
_LEAST_STEP = 2.0**-20


def _rounded(values: Tensor) -> Tensor:
    """Return the nearest whole numbers. Gradients pass as if nothing were rounded."""
    return values + (values.round() - values).detach() if values.requires_grad else values.round()


def in_steps(values: Tensor) -> Tensor:
    """Return the whole numbers that an `IntegerConv` takes these values for."""
    return _rounded((values * STEPS_IN_ONE).clamp(-LARGEST_STEP, LARGEST_STEP))


def integer_weights(weights: Tensor, powers_of_two: bool = False) -> tuple[Tensor, Tensor]:
    """Round the weights to whole numbers, and return the size of one step for each output too."""
    largest = weights.detach().abs().amax(dim=(1, 2, 3))
    weight_scale = (largest / LARGEST_WEIGHT).clamp(min=_LEAST_STEP)
    weight_scale = weight_scale.log2().ceil().exp2() if powers_of_two else weight_scale
    return _rounded(weights / weight_scale.view(-1, 1, 1, 1)), weight_scale


class IntegerConv(Layer):
    """A convolution in whole numbers, alike on every back end, and then a sign or a scale."""

    def __init__(self, weights: Tensor, bias: Tensor, scale: Tensor | None, dilation: int) -> None:
        super().__init__(len(weights), (weights.shape[2] - 1) * dilation // 2, scale is None)
        self.dilation = dilation
        self.weights = nn.Buffer(weights.detach().to(torch.int8).contiguous())
        self.bias = nn.Buffer(bias.detach().clamp(-_LARGEST_BIAS, _LARGEST_BIAS).float())
        if scale is not None:
            self.scale = nn.Buffer(scale.detach().float().view(-1, 1, 1))

    @classmethod
    def like(cls, conv: FloatConv) -> "IntegerConv":
        """Make the nearest integer layer to a convolution without a ReLU."""
        weights, weight_scale = integer_weights(conv.weights, powers_of_two=not conv.signs)
        scale = weight_scale / STEPS_IN_ONE
        if conv.signs:
            return cls(weights, (conv.bias / scale).floor(), None, conv.dilation)
        return cls(weights, (conv.bias / scale).round(), scale, conv.dilation)

    def forward(self, *inputs: Tensor) -> Tensor:
        steps = in_steps(join(inputs))
        sums = functional.conv2d(steps, self.weights.float(), self.bias, dilation=self.dilation)
        return sign(sums, -0.5) if self.signs else sums * self.scale

    def kernel(self) -> Kernel:
        arrays: dict[str, Tensor] = {"weights": self.weights, "bias": self.bias}
        arrays |= {} if self.signs else {"scale": self.scale.flatten()}
        return Kernel("integer_conv", arrays, {"dilation": self.dilation})


class RoundedConv(FloatConv):
    """Frozen float weights that run as an `IntegerConv`."""

    def forward(self, *inputs: Tensor) -> Tensor:
        values: Tensor = self.fold()(*inputs)
        return values

    def fold(self) -> IntegerConv:
        return IntegerConv.like(self)
