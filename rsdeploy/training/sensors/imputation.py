"""Fills in a missing sensor from the others, for classifiers that need every channel."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rsdeploy.scene_statistics import principal_axes
from rsdeploy_runtime.core import Array

_PREDICTORS, _MOST_PIXELS = 8, 8000
_LEAST_VARIANCE = 0.05  # Sensors overlap on different ground, so their covariances may disagree.


class Imputer:
    """A linear regression of each sensor on the principal components of those that a pixel has.

    It is fitted, only once it is needed, to each sensor's (pixels, channels) with NaN for no data.
    """

    def __init__(self, sample: Sequence[Array]) -> None:
        step = -(-len(sample[0]) // _MOST_PIXELS)
        self._sample = [part[::step].copy() for part in sample]

    def __call__(self, sensors: Sequence[Array]) -> list[Array]:
        """Return each sensor's (pixels, channels) without NaN."""
        present = np.array([~np.isnan(part).any(axis=1) for part in sensors])
        if present.all():
            return list(sensors)
        filled, predictors = [part.copy() for part in sensors], self._predictors(sensors)
        owners = np.repeat(range(len(sensors)), [axes.shape[1] for _, axes in self._components])
        among, with_sensors = self._covariances
        patterns, which = np.unique(present, axis=1, return_inverse=True)
        for index, pattern in enumerate(patterns.T):
            known, pixels = pattern[owners], which.ravel() == index
            variances, axes = np.linalg.eigh(among[np.ix_(known, known)])
            inverse = (axes / variances.clip(min=_LEAST_VARIANCE)) @ axes.T
            for missing in np.flatnonzero(~pattern):
                weights = inverse @ with_sensors[missing][known]
                mean = self._components[missing][0]
                filled[missing][pixels] = mean + predictors[np.ix_(pixels, known)] @ weights
        return filled

    @cached_property
    def _components(self) -> list[tuple[Array, Array]]:
        """Each sensor's mean, and its axes as (channels, predictors), scaled to unit variance."""
        result = []
        for part in self._sample:
            pixels = part[~np.isnan(part).any(axis=1)]
            pixels = pixels if len(pixels) else np.zeros_like(part[:1])
            axes = principal_axes(pixels, _PREDICTORS).T
            result.append((pixels.mean(axis=0), axes / (pixels @ axes).std(axis=0).clip(min=1e-3)))
        return result

    @cached_property
    def _covariances(self) -> tuple[Array, list[Array]]:
        """The predictors' covariance with themselves, and with each sensor's channels."""
        predictors = self._predictors(self._sample)
        centred = (p - mean for p, (mean, _) in zip(self._sample, self._components, strict=True))
        return _covariance(predictors, predictors), [_covariance(predictors, c) for c in centred]

    def _predictors(self, sensors: Sequence[Array]) -> Array:
        pairs = zip(sensors, self._components, strict=True)
        return np.hstack([(part - mean) @ axes for part, (mean, axes) in pairs])


def _covariance(first: Array, second: Array) -> Array:
    """Return the mean products of centred channels, over the pixels that have both."""
    counts = np.isfinite(first).T.astype("f") @ np.isfinite(second).astype("f")
    return np.asarray(np.nan_to_num(first).T @ np.nan_to_num(second) / counts.clip(min=1))
