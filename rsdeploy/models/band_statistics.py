"""The means, covariance and noise of a sensor's bands, from a sample of the scenes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from rsdeploy.scene_statistics import RadarScaling, complete_pixels
from rsdeploy_runtime.core import Array

_NOISE_RIDGE = 0.01
LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class BandStatistics:
    """The statistics of a sensor's bands, as `radar` has scaled them if there is one.

    Attributes:
        gain: With `mean`, gives each band a variance of 1; 0 for a constant one.
        covariance: That of the bands so standardised.
        noise: The covariance of the steps between neighbours, which mostly share their signal.
    """

    radar: RadarScaling | None
    mean: Array
    gain: Array
    covariance: Array
    noise: Array

    @classmethod
    def of(cls, windows: list[Array], is_radar: bool = False) -> "BandStatistics":
        """Measure windows of (bands, rows, columns), which are NaN where there is no data."""
        radar = RadarScaling.recognise(complete_pixels(windows)) if is_radar else None
        windows = [radar(window) for window in windows] if radar else windows
        pixels = complete_pixels(windows)
        mean: Array = pixels.mean(axis=1, dtype=np.float64)
        deviation = np.array([band.std(dtype=np.float64) for band in pixels])
        varies = deviation > 1e-6 * np.abs(mean)
        gain = np.divide(1, deviation, out=np.zeros_like(deviation), where=varies)
        covariance = _second_moment((window - mean[:, None, None] for window in windows), gain)
        steps = _second_moment((np.diff(w, axis=axis) for w in windows for axis in (1, 2)), gain)
        ridge = _NOISE_RIDGE * steps.diagonal().mean() if steps.any() else 1
        return cls(radar, mean, gain, covariance, steps + ridge * np.eye(len(mean)))

    def without(self, is_left_out: Array) -> "BandStatistics":
        """Treat these bands as constant, so that no direction gives them any weight."""
        both = np.outer(~is_left_out, ~is_left_out)
        noise = self.noise * (both | np.eye(len(both), dtype=bool))
        gain, covariance = self.gain * ~is_left_out, self.covariance * both
        return replace(self, gain=gain, covariance=covariance, noise=noise)

    @property
    def raw_covariance(self) -> Array:
        deviation = np.divide(1, self.gain, out=np.zeros_like(self.gain), where=self.gain > 0)
        return np.asarray(self.covariance * np.outer(deviation, deviation))

    def standardised(self, values: Array) -> Array:
        """Turn raw (bands, ...) into standardised (..., bands) of float32."""
        scaled = np.moveaxis(self.radar(values) if self.radar else values, 0, -1)
        return np.asarray((scaled - self.mean.astype("f")) * self.gain.astype("f"), np.float32)

    def directions(self, count: int, noise: Array | None = None) -> Array:
        """Return up to `count` rows, by falling variance or, given a noise, signal-to-noise ratio.

        The first are principal components, and the second the minimum noise fraction (MNF).
        """
        return np.asarray(linalg.eigh(self.covariance, noise)[1][:, ::-1][:, :count].T)

    def variances(self, directions: Array) -> Array:
        return np.asarray(((directions @ self.covariance) * directions).sum(axis=1))

    def with_unit_variance(self, directions: Array) -> Array:
        """Scale directions to a variance of 1. Those along which nothing varies become 0."""
        variance = self.variances(directions)
        has_signal = variance > LEAST_VARIANCE * np.square(directions).sum(axis=1)
        scale = has_signal / np.sqrt(np.where(has_signal, variance, 1))
        return np.asarray(directions * scale[:, None])


def _second_moment(windows: Iterable[Array], gain: Array) -> Array:
    total, count = np.zeros((len(gain), len(gain))), 0
    for window in windows:
        scaled = complete_pixels([window]) * gain[:, None]
        total += scaled @ scaled.T
        count += scaled.shape[1]
    return total / max(count, 1)
