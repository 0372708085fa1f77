"""Puts each band of a SAR image on a scale that suits a classifier.

Powers spread over orders of magnitude, so they get a logarithm, unless they are in decibels. The
signed cross terms of a covariance or coherency matrix (C2, C3, T3) are divided by the root of
their two powers, which makes them correlations. Kinds are told from the values, in any band order.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rsdeploy_runtime.core import Array

_NEGATIVE_MASS = 0.02  # Noise removal leaves a few small negative powers.
_FLOOR = 1e-4  # Of the median power.
_NEPERS_IN_A_DECIBEL = math.log(10) / 10
_BOUND, _WITHIN_BOUND, _LEAST_CORRELATION = 1.05, 0.98, 0.2
_MOST_PIXELS, _MOST_PAIRED_BANDS = 4000, 64
_LARGEST_EXPONENT = 60.0


@dataclass(frozen=True)
class RadarScaling:
    """How each band is scaled.

    Attributes:
        log_floor: For a linear power, the least value whose logarithm is taken; else 0.
        normalisers: (bands, bands). A cross term is multiplied by the exponential of its row times
            the bands after their logarithms. Other bands' rows are 0.
    """

    log_floor: Array
    normalisers: Array

    @classmethod
    def recognise(cls, pixels: Array) -> "RadarScaling":
        """Tell each band's scaling from (bands, pixels) that all have data."""
        pixels = pixels[:, :: -(-pixels.shape[1] // _MOST_PIXELS)].astype(np.float64)
        bands = len(pixels)
        positive, negative = pixels.clip(min=0).sum(axis=1), -pixels.clip(max=0).sum(axis=1)
        log_floor = np.zeros(bands)
        # Uncalibrated decibels are positive too, but have no long upper tail.
        is_skewed = pixels.mean(axis=1) > np.median(pixels, axis=1)
        for band in np.flatnonzero((negative < _NEGATIVE_MASS * positive) & is_skewed):
            log_floor[band] = _FLOOR * np.median(pixels[band][pixels[band] > 0])
        normalisers = np.zeros((bands, bands))
        if bands <= _MOST_PAIRED_BANDS:
            to_nepers = np.where(log_floor > 0, 1, _NEPERS_IN_A_DECIBEL)
            nepers = cls(log_floor, normalisers)(pixels) * to_nepers[:, None]
            for band in np.flatnonzero((negative > 0) & (positive > 0)):
                pair = _powers_of(int(band), pixels[band], nepers)
                normalisers[band, pair] = -0.5 * to_nepers[pair]
            log_floor[normalisers.any(axis=1)] = 0
        return cls(log_floor.astype(np.float32), normalisers.astype(np.float32))

    def __call__(self, values: Array) -> Array:
        """Scale (bands, ...). NaN stays NaN."""
        scaled = values.reshape(len(values), -1).copy()
        is_power = self.log_floor > 0
        scaled[is_power] = np.log(np.maximum(scaled[is_power], self.log_floor[is_power, None]))
        if (is_cross := self.normalisers.any(axis=1)).any():
            exponents = np.minimum(self.normalisers[is_cross] @ scaled, _LARGEST_EXPONENT)
            scaled[is_cross] = np.clip(scaled[is_cross] * np.exp(exponents), -1, 1)
        return scaled.reshape(values.shape)


def _powers_of(band: int, values: Array, log_powers: Array) -> list[int]:
    """Return the two bands whose geometric mean bounds this one and follows it best, if any."""
    size, nepers = np.log(np.abs(values[values != 0])), log_powers[:, values != 0]
    best, chosen = _LEAST_CORRELATION, []
    for pair in combinations(np.delete(np.arange(len(nepers)), band).tolist(), 2):
        bound = nepers[list(pair)].mean(axis=0)
        is_bounded = np.mean(size <= bound + math.log(_BOUND)) >= _WITHIN_BOUND
        # A band of small values, read as decibels, is a power of about 1 that bounds anything.
        is_varied = size.std() > 0 and nepers[list(pair)].std(axis=1).min() > 0.1 * bound.std() > 0
        if is_bounded and is_varied and (correlation := np.corrcoef(size, bound)[0, 1]) > best:
            best, chosen = correlation, list(pair)
    return chosen
