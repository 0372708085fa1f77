"""Isotropic filters and Fourier HOG. Each takes values that are 0 where invalid, and their mask."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from rsdeploy_export.layers.base import Kernel, Layer, crop, join

# Keeps a pool of invalid pixels from dividing by zero.
_LEAST_WEIGHT = 1e-6
# Keeps roots smooth near zero, where they would magnify rounding.
_ROOT_FLOOR = 1e-4


class Pool(nn.Module):
    """A weighted mean of the valid pixels around each pixel."""

    def __init__(self, taps: Tensor) -> None:
        """Make a pool from a square kernel, or from one side of a separable one."""
        super().__init__()
        self.reach = len(taps) // 2
        self.taps = nn.Buffer(taps / taps.sum())

    @classmethod
    def gaussian(cls, sigma: float) -> "Pool":
        reach = round(2 * sigma)
        return cls(torch.exp(-0.5 * (torch.arange(-reach, reach + 1) / sigma) ** 2))

    @classmethod
    def ring(cls, radius: int, width: int) -> "Pool":
        """Return a ring of triangular profile; at radius 0, a cone."""
        places = torch.arange(1 - radius - width, radius + width, dtype=torch.float32)
        distance = torch.hypot(places[:, None], places)
        return cls((1 - (distance - radius).abs() / width).clamp(min=0))

    @property
    def is_separable(self) -> bool:
        return self.taps.ndim == 1

    def forward(self, values: Tensor, valid: Tensor) -> Tensor:
        planes = torch.cat([values, valid], dim=1)
        count, size = planes.shape[1], len(self.taps)
        for shape in [(1, size), (size, 1)] if self.is_separable else [(size, size)]:
            weights = self.taps.view(1, 1, *shape).expand(count, 1, *shape)
            planes = functional.conv2d(planes, weights, groups=count)
        return planes[:, :-1] / (planes[:, -1:] + _LEAST_WEIGHT)


class Smooth(Layer):
    """A Gaussian filter of the first `channels` channels."""

    def __init__(self, channels: int, sigma: float) -> None:
        pool = Pool.gaussian(sigma)
        super().__init__(channels, pool.reach)
        self.pool = pool

    def forward(self, values: Tensor, valid: Tensor) -> Tensor:
        smoothed: Tensor = self.pool(values[:, : self.channels], valid)
        return smoothed

    def kernel(self) -> Kernel:
        return Kernel("smooth", {"taps": self.pool.taps})


class FourierHog(Layer):
    """Rotation-invariant gradient statistics of the first `components` channels.

    Order m is the gradient's magnitude times exp(i m angle), pooled. A rotation only turns its
    phase, so its magnitude is invariant, and so is its product with the conjugate of the same order
    from the next pool. Both are compressed by roots, as in HOG. The method is from
    "Rotation-Invariant HOG Descriptors Using Fourier Analysis in Polar and Spherical Coordinates"
    (Liu, Skibbe, Schmidt, Blein, Palme, Brox and Ronneberger).
    """

    def __init__(self, components: int, order: int, pools: Sequence[Pool]) -> None:
        features = len(pools) * (order + 1) + (len(pools) - 1) * order
        super().__init__(components * features, 1 + max(pool.reach for pool in pools))
        self.components, self.order = components, order
        self.pools = nn.ModuleList(pools)

    def forward(self, values: Tensor, valid: Tensor) -> Tensor:
        harmonics, usable = self._harmonics(values[:, : self.components], valid)
        turning = self.order * self.components
        features, inner = [], None
        for pool in self._pools():
            unused = self.reach - 1 - pool.reach
            pooled = pool(crop(harmonics, unused), crop(usable, unused))
            real, imaginary = pooled[:, -2 * turning : -turning], pooled[:, -turning:]
            magnitude = (real * real + imaginary * imaginary + _ROOT_FLOOR).sqrt()
            features += [(pooled[:, : self.components] + _ROOT_FLOOR).sqrt(), magnitude.sqrt()]
            if inner is not None:
                product = inner[0] * real + inner[1] * imaginary
                features.append(product / (inner[2] * magnitude).sqrt())
            inner = real, imaginary, magnitude
        return torch.cat(features, dim=1)

    def kernel(self) -> Kernel | None:
        pool, *others = self._pools()
        if others or self.components > 1 or not pool.is_separable:
            return None
        return Kernel("fourier_hog", {"taps": pool.taps})

    def _pools(self) -> list[Pool]:
        return [pool for pool in self.pools if isinstance(pool, Pool)]

    def _harmonics(self, values: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        """Return the magnitude, each order's real and imaginary parts, and their mask."""
        left, right, up, down = _neighbours(valid)
        usable = left * right * up * down
        left, right, up, down = _neighbours(values)
        x, y = (right - left) * 0.5 * usable, (down - up) * 0.5 * usable
        magnitude = (x * x + y * y + _ROOT_FLOOR).sqrt()
        cosine, sine = x / magnitude, y / magnitude
        reals, imaginaries = [x], [y]
        for _ in range(1, self.order):
            real, imaginary = reals[-1], imaginaries[-1]
            reals.append(real * cosine - imaginary * sine)
            imaginaries.append(real * sine + imaginary * cosine)
        return join((magnitude * usable, *reals, *imaginaries)), usable


def _neighbours(planes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    rows, columns = planes[..., 1:-1, :], planes[..., 1:-1]
    return rows[..., :-2], rows[..., 2:], columns[..., :-2, :], columns[..., 2:, :]
