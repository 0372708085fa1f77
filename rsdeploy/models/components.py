"""Fits the projection from a sensor's bands to a few components of unit variance."""

from collections.abc import Iterable

import numpy as np
import torch
from scipy import linalg

from rsdeploy_export.layers.projection import Projection
from rsdeploy_runtime.arrays import Array

_NOISE_RIDGE = 0.01
_LEAST_VARIANCE = 1e-8


def fit_components(
    projection: Projection, windows: list[Array], *, is_radar: bool, by_noise: bool
) -> None:
    """Fit to windows of (bands, rows, columns), which are NaN where there is no data.

    Args:
        projection: The layer to fill in.
        windows: A sample of the scene.
        is_radar: Whether to take the logarithm of values that are not already in decibels.
        by_noise: Whether to rank directions by their signal-to-noise ratio (the minimum noise
            fraction transform) and not by their variance, where bands must be left out.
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
    variance = np.einsum("kb,bc,kc->k", directions, covariance, directions)
    has_signal = variance > _LEAST_VARIANCE * np.square(directions).sum(axis=1)
    scale = has_signal / np.sqrt(np.where(has_signal, variance, 1))
    weights = torch.from_numpy(directions * scale[:, None] * gain)
    projection.weights[: len(weights), :, 0, 0] = weights


def fit_average(projection: Projection, windows: list[Array], *, is_radar: bool) -> None:
    """Fit a projection to one component: the mean of the standardised bands."""
    gain = _standardise(projection, windows, is_radar)[2]
    projection.weights[0, :, 0, 0] = torch.from_numpy(gain / len(gain))


def _standardise(
    projection: Projection, windows: list[Array], is_radar: bool
) -> tuple[list[Array], Array, Array]:
    """Set the logarithm and the offset. Returns the windows after the first, means and gains."""
    pixels = _complete(windows)
    if is_radar and _is_linear_power(pixels):
        floor = float(np.median(pixels[pixels > 0])) * 1e-4
        projection.log_floor.fill_(floor)
        windows = [np.log(np.maximum(window, floor)) for window in windows]
        pixels = _complete(windows)
    mean: Array = pixels.mean(axis=1, dtype=np.float64)
    deviation: Array = pixels.std(axis=1, dtype=np.float64)
    varies = deviation > 1e-6 * np.abs(mean)
    projection.offset[:, 0, 0] = torch.from_numpy(mean)
    return windows, mean, np.divide(1, deviation, out=np.zeros_like(deviation), where=varies)


def _is_linear_power(pixels: Array) -> bool:
    """Decibels are mostly negative; noise removal leaves a few negative powers at most."""
    return bool((pixels < 0).mean() < 0.05 and (pixels > 0).any())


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
