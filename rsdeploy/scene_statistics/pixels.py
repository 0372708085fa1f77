"""Reads sampled pixels, thins them out and finds their principal axes, without PyTorch."""

import numpy as np
from numpy.typing import ArrayLike

from rsdeploy_runtime.core import Array, Buffer, Source, Window


def read_bands(source: Source, window: Window, bands: ArrayLike | None = None) -> Array:
    """Return (bands, rows, columns) of these bands, or else of all; NaN without data."""
    samples = source.read(window, Buffer())
    samples = samples if bands is None else samples.pick(np.asarray(bands))
    return samples.values().reshape(-1, *window.shape)


def complete_pixels(windows: list[Array]) -> Array:
    """Return (bands, pixels) of the windows' pixels that have every band."""
    return np.concatenate([window[:, ~np.isnan(window).any(axis=0)] for window in windows], axis=1)


def principal_axes(pixels: Array, count: int) -> Array:
    """Return the (count, bands) unit vectors along which (pixels, bands) vary most."""
    centred = pixels - pixels.mean(axis=0, dtype=np.float64)
    return np.asarray(np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :count].T)


def some_rows(rows: Array, most: int, random: np.random.Generator) -> Array:
    """Return at most so many random rows, in their order."""
    if len(rows) <= most:
        return rows
    return np.asarray(rows[np.sort(random.choice(len(rows), most, replace=False))])
