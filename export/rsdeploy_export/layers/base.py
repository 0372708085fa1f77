"""What the exporter needs to know of a layer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Kernel:
    """A native kernel that equals a layer.

    Its names are those in `native/kernels.inc`, and its arrays are buffers that `forward` uses.
    """

    name: str
    arrays: Mapping[str, Tensor] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)


class Layer(nn.Module):
    """An unpadded, shift-invariant function of (batch, channels, rows, columns) tensors.

    Attributes:
        channels: The output's channels.
        reach: How much smaller the output is, on each side.
        signs: Whether the output is only plus and minus one.
        step: The shift of its input that shifts its output alike. Strides inside make it above 1.
        pixel_side: The side of the output's pixels in the scene's, if the inputs' is another.
            The reach counts the inputs' pixels.
    """

    step = 1
    pixel_side: int | None = None

    def __init__(self, channels: int, reach: int = 0, signs: bool = False) -> None:
        super().__init__()
        self.channels, self.reach, self.signs = channels, reach, signs

    def fold(self) -> "Layer":
        """Return the form that is deployed."""
        return self

    def kernel(self) -> Kernel | None:
        """Return the deployed form's native kernel, if there is one."""
        return None


class Chain(Layer):
    """Layers in turn. The first takes all the inputs."""

    def __init__(self, *layers: Layer) -> None:
        super().__init__(
            layers[-1].channels, sum(layer.reach for layer in layers), layers[-1].signs
        )
        self.layers = nn.ModuleList(layers)

    def forward(self, *inputs: Tensor) -> Tensor:
        for layer in self.layers:
            inputs = (layer(*inputs),)
        return inputs[0]

    def fold(self) -> "Chain":
        return Chain(*(layer.fold() for layer in parts(self)))


def parts(layer: Layer) -> list[Layer]:
    """Return a chain's layers, or else the layer alone."""
    if not isinstance(layer, Chain):
        return [layer]
    return [part for child in layer.layers if isinstance(child, Layer) for part in parts(child)]


def join(inputs: tuple[Tensor, ...]) -> Tensor:
    """Return the inputs' channels, in order."""
    return inputs[0] if len(inputs) == 1 else torch.cat(inputs, dim=1)


def crop(tensor: Tensor, by: int) -> Tensor:
    """Drop `by` pixels from each side."""
    return tensor[..., by:-by, by:-by] if by else tensor
