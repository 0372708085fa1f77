"""Fits the projection from a sensor's bands to a few components of unit variance."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg

from rsdeploy.models.band_statistics import LEAST_VARIANCE, BandStatistics
from rsdeploy_export.layers import Projection
from rsdeploy_runtime.core import Array

_WITHIN_RIDGE, _LABELS_FOR_A_BAND = 1e-4, 4
_WHOLE_TOTAL = 32_700  # Weights of this total keep a sum of 16-bit samples within 32 bits.
_ROUNDING_DEVIATION = 0.05


class Labelled(NamedTuple):
    """Pixels as (bands, pixels), their classes, and how many components they may choose."""

    pixels: Array
    classes: Array
    components: int


def fit_components(
    projection: Projection,
    statistics: BandStatistics,
    method: str,
    labelled: Labelled | None = None,
    disturbance: Array | None = None,
) -> None:
    """Fit a projection to the bands' most telling directions.

    Args:
        projection: The layer.
        statistics: Those of the sensor's bands.
        method: Where bands must be left out, `mnf` ranks directions by their signal-to-noise
            ratio (the minimum noise fraction), and `pca` by their variance.
        labelled: With these, the last components are replaced by linear discriminants (LDA).
        disturbance: The covariance of changes in the raw bands that should count as noise too.
    """
    is_reduced = projection.channels < len(statistics.mean)
    noise = statistics.noise if method == "mnf" and is_reduced else np.eye(len(statistics.mean))
    changes = np.zeros_like(noise)
    if disturbance is not None:
        changes = disturbance * np.outer(statistics.gain, statistics.gain)
    directions = statistics.directions(projection.channels, noise + changes)
    if labelled and labelled.components and is_reduced:
        pixels = statistics.standardised(labelled.pixels).astype(np.float64)
        telling = _discriminants(pixels, labelled.classes, noise, changes)
        telling = telling[: min(labelled.components, projection.channels - 1)]
        kept = directions[: len(directions) - len(telling)]
        directions = _uncorrelated(np.vstack([kept, telling]), statistics.covariance)
    _fill(projection, statistics, statistics.with_unit_variance(directions))


def fit_average(projection: Projection, statistics: BandStatistics) -> None:
    """Fit a projection to one component: the mean of the standardised bands."""
    bands = len(statistics.mean)
    _fill(projection, statistics, np.full((1, bands), 1 / bands))


def _fill(projection: Projection, statistics: BandStatistics, directions: Array) -> None:
    if statistics.radar:
        projection.log_floor[:, 0, 0] = torch.from_numpy(statistics.radar.log_floor)
        projection.normalisers[..., 0, 0] = torch.from_numpy(statistics.radar.normalisers)
    projection.offset[:, 0, 0] = torch.from_numpy(statistics.mean)
    weights = directions * statistics.gain
    if projection.integers and not statistics.radar:
        totals = np.abs(weights).sum(axis=1, keepdims=True)
        scale = totals / (_WHOLE_TOTAL - weights.shape[1]) + 1e-30
        # Each band takes over the rounding error of the one before, whose value is much the same.
        whole = np.diff((weights / scale).cumsum(axis=1).round(), prepend=0)
        errors = (whole * scale - weights) / np.maximum(statistics.gain, 1e-30)
        if ((errors @ statistics.covariance * errors).sum(axis=1) < _ROUNDING_DEVIATION**2).all():
            weights = whole * scale
            projection.weight_scale[:] = 1
            projection.weight_scale[: len(scale), :, 0] = torch.from_numpy(scale)
    projection.weights[: len(directions), :, 0, 0] = torch.from_numpy(weights)


def linear_accuracy(statistics: BandStatistics, labelled: Labelled, disturbance: Array) -> float:
    """Return the share of the labels that LDA gets right, if it must ignore such changes."""
    pixels = statistics.standardised(labelled.pixels).astype(np.float64)
    members, centres, within = _class_spread(pixels, labelled.classes, statistics.noise)
    changes = disturbance * np.outer(statistics.gain, statistics.gain)
    weights = np.linalg.solve(within + changes, centres.T)
    bias = np.log(np.bincount(members)) - 0.5 * (centres * weights.T).sum(axis=1)
    return float(np.mean((pixels @ weights + bias).argmax(axis=1) == members))


def _class_spread(pixels: Array, classes: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Return each pixel's class as an index, the classes' centres, and the spread around them.

    With few labels, noise stands in for that spread, which is a covariance.
    """
    ids, members = np.unique(classes, return_inverse=True)
    centres = np.array([pixels[members == index].mean(axis=0) for index in range(len(ids))])
    within = np.cov((pixels - centres[members]).T, bias=True) + _WITHIN_RIDGE * np.eye(len(noise))
    return members, centres, within + noise * _LABELS_FOR_A_BAND * len(noise) / len(pixels)


def _discriminants(pixels: Array, classes: Array, noise: Array, changes: Array) -> Array:
    """Return Fisher's directions, best first."""
    members, centres, within = _class_spread(pixels, classes, noise)
    directions = linalg.eigh(np.cov(centres[members].T), within + changes)[1]
    return np.asarray(directions[:, ::-1][:, : len(centres) - 1].T)


def _uncorrelated(directions: Array, covariance: Array) -> Array:
    """Return each direction less what the earlier ones say already."""
    result = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    for index, direction in enumerate(result):
        if (variance := direction @ covariance @ direction) > LEAST_VARIANCE:
            later = result[index + 1 :]
            later -= np.outer(later @ covariance @ direction / variance, direction)
    return np.asarray(result)
