"""What the graph compares: a few components of each sensor, fixed for the whole scene."""

from collections.abc import Sequence

import numpy as np

from rsdeploy.scene_statistics import (
    RadarScaling,
    choose_bands,
    principal_axes,
    read_bands,
    some_rows,
)
from rsdeploy_runtime.core import BACKSCATTER, Array, Buffer, Samples, Source, Window

COMPONENTS = 10
_FITTED_VALUES = 3_000_000
_PIXELS_AT_ONCE = 4096


class Components:
    """Standardised bands, reduced to principal components whose variances add up to 1.

    Attributes:
        scale: The usual squared distance between adjacent pixels.
    """

    def __init__(self, source: Source, windows: Sequence[Window]) -> None:
        self._source, good = source, source.sensor.used_bands
        most = max(4, _FITTED_VALUES // (len(good) * max(window.area for window in windows)))
        windows = some_rows(np.array(windows), most, np.random.default_rng(0)).tolist()
        read = [read_bands(source, Window(*edges), good) for edges in windows]
        sensor, read = choose_bands(source, source.sensor, read)
        self._bands = np.array(sensor.used_bands)
        pixels = np.concatenate([values.reshape(len(values), -1).T for values in read])
        pixels = pixels[~np.isnan(pixels).any(axis=1)]
        self._radar = RadarScaling.recognise(pixels.T) if sensor.kind == BACKSCATTER else None
        pixels = self._scaled(pixels.T).T
        self._mean = pixels.mean(axis=0)
        deviation = np.maximum(pixels.std(axis=0), 1e-30)
        standard = (pixels - self._mean) / deviation
        axes = principal_axes(standard, COMPONENTS)
        total = max(float((standard @ axes.T).var(axis=0).sum()), 1e-12)
        self._weights = (axes / deviation / total**0.5).astype(np.float32)
        self.planes = len(axes) + 1
        projected = [self._project(v.reshape(len(v), -1)).reshape(-1, *v.shape[1:]) for v in read]
        steps = np.concatenate(
            [np.square(np.diff(p, axis=a)).sum(axis=0).ravel() for p in projected for a in (1, 2)]
        )
        self.scale = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0

    def project(self, samples: Samples, out: Array) -> None:
        """Fill (planes, pixels): the components, 0 without data, and then 1 where there is data."""
        samples = samples.pick(self._bands)
        for start in range(0, out.shape[1], _PIXELS_AT_ONCE):
            part = slice(start, start + _PIXELS_AT_ONCE)
            values = self._project(samples.take(part).values())
            out[-1, part] = valid = (np.abs(values) < 1e12).all(axis=0)
            out[:-1, part] = np.where(valid, values, 0)

    def read(self, window: Window) -> Array:
        """Read and project a small window, as (planes, rows, columns)."""
        projected = np.empty((self.planes, window.area), np.float32)
        self.project(self._source.read(window, Buffer()), projected)
        return projected.reshape(-1, *window.shape)

    def _project(self, bands: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(self._weights @ (self._scaled(bands) - self._mean[:, None]))

    def _scaled(self, bands: Array) -> Array:
        return self._radar(bands) if self._radar else bands
