"""Where two grids lie to each other. No I/O."""

from typing import Any

import numpy as np
from rasterio import warp
from rasterio._err import CPLE_BaseError

from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.scenes.rasters import Grid

_PROBES = 100


def reprojected(points: Array, source: Any, target: Any) -> Array:
    """(2, count) of x and y in another coordinate system; NaN where they have no place in it."""
    if not source or not target or source == target or not points.size:
        return points
    try:
        moved = np.array(warp.transform(source, target, *points))
    except CPLE_BaseError:
        if points.shape[1] == 1:
            return np.full(points.shape, np.nan)
        return np.hstack(
            [reprojected(p, source, target) for p in np.array_split(points, 2, axis=1)]
        )
    return np.where(np.isfinite(moved), moved, np.nan)


def transformed(points: Array, transform: Any) -> Array:
    """(2, count) of x and y through an affine transform."""
    (a, b, c, d, e, f), (x, y) = tuple(transform)[:6], points
    return np.array([a * x + b * y + c, d * x + e * y + f])


def carry(points: Array, source: Grid, target: Grid) -> Array:
    """(2, count) of columns and rows, from one georeferenced grid to another."""
    ground = reprojected(transformed(points, source.transform), source.crs, target.crs)
    return transformed(ground, ~target.transform)


def covered_share(grid: Grid, cover: Grid) -> float:
    """The share of a grid's pixels that lie on another grid, from a sample of them."""
    rows, columns = (np.linspace(0.5, size - 0.5, min(size, _PROBES)) for size in grid.shape)
    x, y = carry(np.reshape(np.meshgrid(columns, rows), (2, -1)), grid, cover)
    return float(((x >= 0) & (x < cover.shape[1]) & (y >= 0) & (y < cover.shape[0])).mean())


def mismatch(
    grid: Grid, reference: Grid, reference_name: str, tolerance: float = 0.5
) -> str | None:
    """How a grid differs, in size or, where both say where they lie, by more pixels than that."""
    if grid.shape != reference.shape:
        own, other = (
            f"{rows} rows and {columns} columns" for rows, columns in (grid.shape, reference.shape)
        )
        return f"has {own}, but {reference_name} has {other}"
    if not grid.transform or not reference.transform:
        return None
    rows, columns = grid.shape
    corners = np.array([[0, columns, 0], [0, 0, rows]], float)
    shift = np.abs(carry(corners, grid, reference) - corners).max()
    if shift <= tolerance:
        return None
    if grid.crs and reference.crs and grid.crs != reference.crs:
        return f"has another coordinate system than {reference_name}"
    return f"lies {shift:.1f} pixels off {reference_name}"


def require_same_grid(name: str, grid: Grid, reference_name: str, reference: Grid) -> None:
    """Refuse a raster that does not lie on the reference's pixels."""
    if cause := mismatch(grid, reference, reference_name):
        raise InputError(
            f"{name} {cause}. Resample it onto that grid, for example with `rio warp --like`."
        )
