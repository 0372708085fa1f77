"""Layers without weights of their own."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from rsdeploy_export.layers.base import Kernel, Layer


class Product(Layer):
    """The inputs multiplied, element by element. On packed signs that is an XNOR.

    A later input of floats may have one channel, which multiplies all.
    """

    def forward(self, first: Tensor, *others: Tensor) -> Tensor:
        return math.prod(others, start=first)

    def kernel(self) -> Kernel | None:
        return None if self.signs and self.channels % 8 else Kernel("product")


class ProductOfSensors(Product):
    """A product of signs that are 0 where their sensor has no data. A bit holds that as +1."""

    def forward(self, first: Tensor, *others: Tensor) -> Tensor:
        return super().forward(*(part + (1 - part * part).detach() for part in (first, *others)))


class Sum(Layer):
    """Two inputs added, element by element."""

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        return first + second

    def kernel(self) -> Kernel:
        return Kernel("sum")


class Sliding(Layer):
    """A 3-D convolution, as one 2-D layer that slides along the channels.

    Channels are ordered depth first, so each position's inputs and outputs are adjacent.

    Args:
        layer: Applied at each position.
        window: The channels that it takes.
        stride: The channels from one position to the next.
        count: The positions.
    """

    def __init__(self, layer: Layer, window: int, stride: int, count: int) -> None:
        super().__init__(layer.channels * count, layer.reach, layer.signs)
        self.layer, self.window, self.stride, self.count = layer, window, stride, count

    def forward(self, values: Tensor) -> Tensor:
        starts = range(0, self.count * self.stride, self.stride)
        batch = len(values)
        stacked: Tensor = self.layer(torch.cat([values[:, s : s + self.window] for s in starts]))
        if torch.is_grad_enabled() and self.training:
            return torch.cat(stacked.split(batch), dim=1)  # A reshape's gradient would cost more.
        return stacked.reshape(-1, batch, *stacked.shape[1:]).transpose(0, 1).flatten(1, 2)

    def fold(self) -> "Sliding":
        return Sliding(self.layer.fold(), self.window, self.stride, self.count)

    def kernel(self) -> Kernel | None:
        inner = self.layer.kernel()
        if inner is None or (self.signs and self.layer.channels % 8):
            return None
        slide = {"window": self.window, "stride": self.stride, "count": self.count}
        return replace(inner, settings={**inner.settings, "slide": slide})
