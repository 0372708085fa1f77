"""The first layer of every model: from a sensor's bands to a few components."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from rsdeploy_export.layers.base import Kernel, Layer

_LARGEST_EXPONENT = 60.0


class Projection(Layer):
    """Subtracts an offset from each band and mixes the bands. Radar bands are scaled first.

    Attributes:
        log_floor: Where it is positive, a radar band is raised to it and its logarithm is taken.
        normalisers: A radar band whose row is not 0 is multiplied by the exponential of that
            row times the bands after their logarithms, and then kept within plus and minus one.
        weight_scale: With `integers`, the step of each component's whole weights. It is 0
            where that would be too coarse.
    """

    def __init__(
        self, bands: int, components: int, is_radar: bool = False, integers: bool = False
    ) -> None:
        super().__init__(components)
        scaled = bands if is_radar else 0
        self.log_floor = nn.Buffer(torch.zeros(scaled, 1, 1))
        self.normalisers = nn.Buffer(torch.zeros(scaled, scaled, 1, 1))
        self.offset = nn.Buffer(torch.zeros(bands, 1, 1))
        self.weights = nn.Buffer(torch.zeros(components, bands, 1, 1))
        self.integers = integers
        self.weight_scale = nn.Buffer(torch.zeros(components, 1, 1), persistent=integers)

    def forward(self, bands: Tensor) -> Tensor:
        components: Tensor = self.fold()(bands)
        return components

    def fold(self) -> Layer:
        return _FixedProjection(self)


class _FixedProjection(Layer):
    """A projection whose graph no longer branches on a tensor."""

    def __init__(self, projection: Projection) -> None:
        super().__init__(projection.channels)
        is_power, is_cross = projection.log_floor > 0, projection.normalisers.any(dim=1)
        self.has_powers, self.has_cross_terms = bool(is_power.any()), bool(is_cross.any())
        self.is_power = nn.Buffer(is_power)
        self.log_floor = nn.Buffer(torch.where(is_power, projection.log_floor, 1.0))
        self.is_cross = nn.Buffer(is_cross)
        self.normalisers = nn.Buffer(projection.normalisers)
        self.offset = nn.Buffer(projection.offset)
        self.is_whole = bool(projection.weight_scale.all())
        weights: Tensor = projection.weights
        if self.is_whole:
            weights = (weights / projection.weight_scale[..., None]).round().to(torch.int16)
        self.weights = nn.Buffer(weights)
        self.weight_scale = nn.Buffer(projection.weight_scale)

    def forward(self, bands: Tensor) -> Tensor:
        if self.has_powers:
            bands = torch.where(self.is_power, torch.maximum(bands, self.log_floor).log(), bands)
        if self.has_cross_terms:
            factors = functional.conv2d(bands, self.normalisers).clamp(max=_LARGEST_EXPONENT).exp()
            bands = torch.where(self.is_cross, (bands * factors).clamp(-1, 1), bands)
        # Centring first keeps raw counts from swamping the small components in rounding.
        if self.is_whole:
            return functional.conv2d(bands - self.offset, self.weights.float()) * self.weight_scale
        return functional.conv2d(bands - self.offset, self.weights)

    def kernel(self) -> Kernel | None:
        settings = {}
        if self.has_powers or self.has_cross_terms:
            floors = (self.log_floor * self.is_power).flatten()
            settings["radar"] = [floors.tolist(), self.normalisers.flatten(1).tolist()]
        arrays = {"offset": self.offset, "weights": self.weights}
        arrays |= {"weight_scale": self.weight_scale} if self.is_whole else {}
        return Kernel("project", arrays, settings)
