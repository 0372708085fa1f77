"""Trainable convolution blocks at any of the four precisions.

Weights follow Libra parameter binarization, from "Forward and Backward Information Retention for
Accurate Binary Neural Networks" (Qin, Gong, Liu, Shen, Wei, Yu and Song).
"""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from rsdeploy_export.layers.base import Layer, join
from rsdeploy_export.layers.folded import Activation, FloatConv, SignConv, XnorConv
from rsdeploy_export.layers.integer import IntegerConv, in_steps, integer_weights
from rsdeploy_runtime.model import STEPS_IN_ONE


@dataclass(frozen=True)
class Precision:
    """Whether weights, and whether activations, have one bit; and whether the rest has eight."""

    binary_weights: bool
    binary_activations: bool
    integers: bool = False


PRECISIONS = {
    "32w32a": Precision(False, False),
    "1w32a": Precision(True, False),
    "32w1a": Precision(False, True),
    "1w1a": Precision(True, True),
}


class _Sign(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, sharpness: float) -> Tensor:
        context.save_for_backward(values)
        context.sharpness = sharpness
        # Several times faster than torch.where, and 0 also becomes +1.
        return values.sign().add_(0.5).sign_()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        soft = (context.saved_tensors[0] * context.sharpness).tanh_()
        return torch.ops.aten.tanh_backward(gradient, soft), None


def soft_sign(values: Tensor, sharpness: float = 1.0) -> Tensor:
    """Take the sign, +1 at 0. Its gradient is that of tanh(sharpness x), scaled to peak at 1."""
    signs: Tensor = _Sign.apply(values, sharpness)  # type: ignore[no-untyped-call]
    return signs


def binarize(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the signs of each output's standardised weights, and a power of two as their scale."""
    flat = weights.flatten(1)
    centred = flat - flat.mean(dim=1, keepdim=True)
    standard = centred / (centred.square().mean(dim=1, keepdim=True) + 1e-12).sqrt()
    scale = standard.detach().abs().mean(dim=1).clamp(min=1e-6).log2().round().exp2()
    return soft_sign(standard).view_as(weights), scale


class ConvBlock(Layer):
    """An unpadded convolution, a batch norm, and then a sign or a ReLU.

    In evaluation it runs its folded form, so it compares the very sums that a device does.

    Args:
        inputs: Channels in.
        outputs: Channels out.
        precision: At 1-bit activations the inputs must be signs, unless this is a first layer.
        size: The kernel's side. (size - 1) x dilation must be even.
        dilation: The distance between its taps.
        first: Whether it sees measurements, and so keeps weights of 8 or 32 bits.
        output: `signed` has no ReLU, but is a sign at 1-bit activations; `linear` is never one.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        precision: Precision,
        size: int = 1,
        dilation: int = 1,
        first: bool = False,
        output: Literal["activated", "signed", "linear"] = "activated",
    ) -> None:
        signs = precision.binary_activations and output != "linear"
        super().__init__(outputs, (size - 1) * dilation // 2, signs)
        self.relu, self.on_signs = output == "activated", precision.binary_activations
        self.dilation, self.sharpness = dilation, 1.0
        self.binary_weights = precision.binary_weights and not first
        self.integers = precision.integers and first
        self.weight = nn.Conv2d(inputs, outputs, size, bias=False).weight
        self.norm = nn.BatchNorm2d(outputs)

    def forward(self, *inputs: Tensor) -> Tensor:
        if not self.training:
            folded: Tensor = self.fold()(*inputs)
            return folded
        weights: Tensor = self.weight
        if self.binary_weights:
            signs, scale = binarize(weights)
            weights = signs * scale.view(-1, 1, 1, 1)
        values = join(inputs)
        if self.integers:
            whole, weight_scale = integer_weights(weights)
            values = in_steps(values)
            weights = whole * (weight_scale / STEPS_IN_ONE).view(-1, 1, 1, 1)
        values = self.norm(functional.conv2d(values, weights, dilation=self.dilation))
        if self.signs:
            return soft_sign(values, self.sharpness)
        return functional.relu(values) if self.relu else values

    @torch.no_grad()
    def fold(self) -> Layer:
        norm = self.norm
        assert norm.running_mean is not None
        assert norm.running_var is not None
        gain = norm.weight.double() / (norm.running_var.double() + norm.eps).sqrt()
        bias = norm.bias - gain * norm.running_mean
        if not self.binary_weights:
            weights = self.weight * gain.view(-1, 1, 1, 1)
            activation: Activation = "sign" if self.signs else "relu" if self.relu else "none"
            conv = FloatConv(weights, bias, activation, self.dilation)
            return IntegerConv.like(conv) if self.integers else conv
        signs, scale = binarize(self.weight)
        gain = gain * scale
        if not self.signs:
            return SignConv(
                signs, gain, bias, self.dilation, relu=self.relu, on_signs=self.on_signs
            )
        # gain x sum + bias >= 0. Negating a channel's weights makes its gain positive.
        signs = torch.where(gain.view(-1, 1, 1, 1) < 0, -signs, signs)
        beyond = torch.full_like(bias, signs[0].numel() + 1)
        crossing = torch.where(
            gain == 0, torch.where(bias >= 0, -beyond, beyond), -bias / gain.abs()
        )
        return XnorConv(signs, crossing.clamp(-beyond, beyond).ceil() - 0.5, self.dilation)
