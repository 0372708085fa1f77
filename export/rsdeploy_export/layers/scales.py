"""Between the scene's pixels and coarse ones, each of which stands for 2 x 2 of them."""

from torch import Tensor
from torch.nn import functional

from rsdeploy_export.layers.base import Kernel, Layer, crop
from rsdeploy_runtime.model import COARSE


class Coarsen(Layer):
    """The mean of those of 2 x 2 pixels that have data.

    It takes values that are 0 where invalid, and their mask. A mask alone gives the coarse one.
    """

    pixel_side = COARSE

    def forward(self, *inputs: Tensor) -> Tensor:
        share = functional.avg_pool2d(inputs[-1], COARSE).clamp(min=1 / COARSE**2)
        return functional.avg_pool2d(inputs[0], COARSE) / share

    def kernel(self) -> Kernel:
        return Kernel("coarsen")


class Repeat(Layer):
    """Gives each pixel the values of its coarse pixel."""

    pixel_side = 1

    def forward(self, values: Tensor) -> Tensor:
        return functional.interpolate(values, scale_factor=float(COARSE), mode="nearest")

    def kernel(self) -> Kernel:
        return Kernel("repeat")


class Interpolate(Layer):
    """Interpolates coarse pixels bilinearly, so that borders in the map have no steps of two."""

    pixel_side = 1

    def __init__(self, channels: int) -> None:
        super().__init__(channels, reach=1)

    def forward(self, values: Tensor) -> Tensor:
        pixels = functional.interpolate(values, scale_factor=float(COARSE), mode="bilinear")
        return crop(pixels, COARSE)

    def kernel(self) -> Kernel:
        return Kernel("interpolate")
