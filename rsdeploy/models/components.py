"""Fits the projection from a sensor's bands to a few components of unit variance."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg

from rsdeploy.spectra import log_floor
from rsdeploy_export.layers.projection import Projection
from rsdeploy_runtime.arrays import Array

_NOISE_RIDGE = 0.01
_LEAST_VARIANCE = 1e-8
_WITHIN_RIDGE, _LABELS_FOR_A_BAND = 1e-4, 4


class Labelled(NamedTuple):
    """Pixels as (bands, pixels), their classes, and how many components they may choose."""

    pixels: Array
    classes: Array
    components: int


def fit_components(
    projection: Projection,
    windows: list[Array],
    *,
    is_radar: bool,
    by_noise: bool,
    labelled: Labelled | None = None,
) -> None:
    """Fit to windows of (bands, rows, columns), which are NaN where there is no data.

    Args:
        projection: The layer to fill in.
        windows: A sample of the scene.
        is_radar: Whether to take the logarithm of values that are not already in decibels.
        by_noise: Whether to rank directions by their signal-to-noise ratio (the minimum noise
            fraction transform) and not by their variance, where bands must be left out.
        labelled: With these, the last components give way to those that best tell classes apart.
    """
    windows, mean, gain = _standardise(projection, windows, is_radar)
    covariance = _second_moment((window - mean[:, None, None] for window in windows), gain)

    noise = np.eye(len(mean))
    if by_noise and projection.channels < len(mean):
        # Neighbours mostly share their signal, so their differences are mostly noise.
        steps = (np.diff(window, axis=axis) for window in windows for axis in (1, 2))
        moment = _second_moment(steps, gain)
        if moment.any():
            noise = moment + noise * _NOISE_RIDGE * moment.diagonal().mean()
    directions = linalg.eigh(covariance, noise)[1][:, ::-1][:, : projection.channels].T
    if labelled and labelled.components and projection.channels < len(mean):
        floor = float(projection.log_floor)
        pixels = np.log(np.maximum(labelled.pixels, floor)) if floor else labelled.pixels
        telling = _discriminants((pixels.T - mean) * gain, labelled.classes, noise)
        telling = telling[: min(labelled.components, projection.channels - 1)]
        kept = directions[: len(directions) - len(telling)]
        directions = _uncorrelated(np.vstack([kept, telling]), covariance)
    variance = np.einsum("kb,bc,kc->k", directions, covariance, directions)
    has_signal = variance > _LEAST_VARIANCE * np.square(directions).sum(axis=1)
    scale = has_signal / np.sqrt(np.where(has_signal, variance, 1))
    weights = torch.from_numpy(directions * scale[:, None] * gain)
    projection.weights[: len(weights), :, 0, 0] = weights


def _discriminants(pixels: Array, classes: Array, noise: Array) -> Array:
    """Fisher's directions, best first. With few labels, noise stands in for spread in a class."""
    ids, members = np.unique(classes, return_inverse=True)
    if len(ids) < 2:
        return np.empty((0, len(noise)))
    centres = np.array([pixels[members == index].mean(axis=0) for index in range(len(ids))])[
        members
    ]
    within = np.cov((pixels - centres).T, bias=True) + _WITHIN_RIDGE * np.eye(len(noise))
    within += noise * _LABELS_FOR_A_BAND * len(noise) / len(pixels)
    return np.asarray(linalg.eigh(np.cov(centres.T), within)[1][:, ::-1][:, : len(ids) - 1].T)


def _uncorrelated(directions: Array, covariance: Array) -> Array:
    """Each direction less what the earlier ones say already."""
    result = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    for index, direction in enumerate(result):
        if (variance := direction @ covariance @ direction) > _LEAST_VARIANCE:
            later = result[index + 1 :]
            later -= np.outer(later @ covariance @ direction / variance, direction)
    return np.asarray(result)


def fit_average(projection: Projection, windows: list[Array], *, is_radar: bool) -> None:
    """Fit a projection to one component: the mean of the standardised bands."""
    gain = _standardise(projection, windows, is_radar)[2]
    projection.weights[0, :, 0, 0] = torch.from_numpy(gain / len(gain))


def _standardise(
    projection: Projection, windows: list[Array], is_radar: bool
) -> tuple[list[Array], Array, Array]:
    """Set the logarithm and the offset. Returns the windows after the first, means and gains."""
    pixels = _complete(windows)
    if is_radar and (floor := log_floor(pixels)):
        projection.log_floor.fill_(floor)
        windows = [np.log(np.maximum(window, floor)) for window in windows]
        pixels = _complete(windows)
    mean: Array = pixels.mean(axis=1, dtype=np.float64)
    deviation: Array = pixels.std(axis=1, dtype=np.float64)
    varies = deviation > 1e-6 * np.abs(mean)
    projection.offset[:, 0, 0] = torch.from_numpy(mean)
    return windows, mean, np.divide(1, deviation, out=np.zeros_like(deviation), where=varies)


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
