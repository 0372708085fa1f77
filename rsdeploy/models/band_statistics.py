"""The means, covariance and noise of a sensor's bands, from a sample of the scenes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from rsdeploy.scene_statistics import RadarScaling
from rsdeploy_runtime.core import Array

_NOISE_RIDGE = 0.01
LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class BandStatistics:
    """Everything after `radar` describes the bands as that has scaled them.

    Attributes:
        gain: With `mean`, gives each band a variance of 1; 0 for a constant one.
        covariance: Of the bands so standardised.
        noise: Likewise, of the steps between neighbours, which mostly share their signal.
    """

    radar: RadarScaling | None
    mean: Array
    gain: Array
    covariance: Array
    noise: Array

    @classmethod
    def of(cls, windows: list[Array], is_radar: bool = False) -> "BandStatistics":
        """From windows of (bands, rows, columns), which are NaN where there is no data."""
        radar = RadarScaling.recognise(_complete(windows)) if is_radar else None
        windows = [radar(window) for window in windows] if radar else windows
        pixels = _complete(windows)
        mean: Array = pixels.mean(axis=1, dtype=np.float64)
        deviation = np.array([band.std(dtype=np.float64) for band in pixels])
        varies = deviation > 1e-6 * np.abs(mean)
        gain = np.divide(1, deviation, out=np.zeros_like(deviation), where=varies)
        covariance = _second_moment((window - mean[:, None, None] for window in windows), gain)
        steps = _second_moment((np.diff(w, axis=axis) for w in windows for axis in (1, 2)), gain)
        ridge = _NOISE_RIDGE * steps.diagonal().mean() if steps.any() else 1
        return cls(radar, mean, gain, covariance, steps + ridge * np.eye(len(mean)))

    def without(self, is_left_out: Array) -> "BandStatistics":
        """As if those bands were constant, so that no direction gives them any weight."""
        both = np.outer(~is_left_out, ~is_left_out)
        noise = self.noise * (both | np.eye(len(both), dtype=bool))
        gain, covariance = self.gain * ~is_left_out, self.covariance * both
        return replace(self, gain=gain, covariance=covariance, noise=noise)

    @property
    def raw_covariance(self) -> Array:
        deviation = np.divide(1, self.gain, out=np.zeros_like(self.gain), where=self.gain > 0)
        return np.asarray(self.covariance * np.outer(deviation, deviation))

    def standardised(self, values: Array) -> Array:
        """From raw (bands, ...) to (..., bands) of float32."""
        scaled = np.moveaxis(self.radar(values) if self.radar else values, 0, -1)
        return np.asarray((scaled - self.mean.astype("f")) * self.gain.astype("f"), np.float32)

    def directions(self, count: int, noise: Array | None = None) -> Array:
        """Up to `count` rows, by falling variance or, given a noise, signal-to-noise ratio.

        The first are principal components, and the second the minimum noise fraction (MNF).
        """
        return np.asarray(linalg.eigh(self.covariance, noise)[1][:, ::-1][:, :count].T)

    def variances(self, directions: Array) -> Array:
        return np.asarray(((directions @ self.covariance) * directions).sum(axis=1))

    def with_unit_variance(self, directions: Array) -> Array:
        """Those along which nothing varies become 0."""
        variance = self.variances(directions)
        has_signal = variance > LEAST_VARIANCE * np.square(directions).sum(axis=1)
        scale = has_signal / np.sqrt(np.where(has_signal, variance, 1))
        return np.asarray(directions * scale[:, None])


def _complete(windows: list[Array]) -> Array:
    """(bands, pixels) of the pixels that have every band."""
    return np.concatenate([window[:, ~np.isnan(window).any(axis=0)] for window in windows], axis=1)


def _second_moment(windows: Iterable[Array], gain: Array) -> Array:
    total, count = np.zeros((len(gain), len(gain))), 0
    for window in windows:
        scaled = _complete([window]) * gain[:, None]
        total += scaled @ scaled.T
        count += scaled.shape[1]
    return total / max(count, 1)
