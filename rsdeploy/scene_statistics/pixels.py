"""Statistics of sampled pixels, for the methods that need no PyTorch."""

import numpy as np

from rsdeploy_runtime.core import Array


def principal_axes(pixels: Array, count: int) -> Array:
    """(count, bands): the directions along which (pixels, bands) vary most, as unit vectors."""
    centred = pixels - pixels.mean(axis=0, dtype=np.float64)
    return np.asarray(np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :count].T)


def some_rows(rows: Array, most: int, random: np.random.Generator) -> Array:
    """At most so many rows, in their order."""
    if len(rows) <= most:
        return rows
    return np.asarray(rows[np.sort(random.choice(len(rows), most, replace=False))])
