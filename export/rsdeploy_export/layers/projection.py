"""The first layer of every model: from a sensor's bands to a few components."""

import torch
from torch import Tensor
from torch.nn import functional

from rsdeploy_export.layers.base import Kernel, Layer


class Projection(Layer):
    """Subtracts an offset from each band and mixes the bands, after an optional logarithm.

    Attributes:
        log_floor: If positive, values are raised to it and their logarithm is taken.
    """

    log_floor: Tensor
    offset: Tensor
    weights: Tensor

    def __init__(self, bands: int, components: int) -> None:
        super().__init__(components)
        self.register_buffer("log_floor", torch.zeros(()))
        self.register_buffer("offset", torch.zeros(bands, 1, 1))
        self.register_buffer("weights", torch.zeros(components, bands, 1, 1))

    def forward(self, bands: Tensor) -> Tensor:
        components: Tensor = self.fold()(bands)
        return components

    def fold(self) -> Layer:
        return _FixedProjection(self)


class _FixedProjection(Layer):
    """A projection whose graph no longer branches on a tensor."""

    offset: Tensor
    weights: Tensor

    def __init__(self, projection: Projection) -> None:
        super().__init__(projection.channels)
        self.log_floor = float(projection.log_floor)
        self.register_buffer("offset", projection.offset)
        self.register_buffer("weights", projection.weights)

    def forward(self, bands: Tensor) -> Tensor:
        if self.log_floor:
            bands = bands.clamp(min=self.log_floor).log()
        # Centring first keeps raw counts from swamping the small components in rounding.
        return functional.conv2d(bands - self.offset, self.weights)

    def kernel(self) -> Kernel | None:
        if self.log_floor:
            return None
        return Kernel("project", {"offset": self.offset, "weights": self.weights})
