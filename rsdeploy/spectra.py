"""Statistics of sampled pixels, for the methods that need no PyTorch."""

import numpy as np

from rsdeploy_runtime.arrays import Array


def principal_axes(pixels: Array, count: int) -> Array:
    """(count, bands): the directions along which (pixels, bands) vary most, as unit vectors."""
    centred = pixels - pixels.mean(axis=0, dtype=np.float64)
    return np.asarray(np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :count].T)


def log_floor(radar: Array) -> float:
    """The least power whose logarithm is taken, or 0 if these pixels are in decibels already."""
    # Decibels are mostly negative; noise removal leaves a few negative powers at most.
    is_power = (radar < 0).mean() < 0.05 and (radar > 0).any()
    return 1e-4 * float(np.median(radar[radar > 0])) if is_power else 0.0


def some_rows(rows: Array, most: int, random: np.random.Generator) -> Array:
    """At most so many rows, in their order."""
    if len(rows) <= most:
        return rows
    return np.asarray(rows[np.sort(random.choice(len(rows), most, replace=False))])
