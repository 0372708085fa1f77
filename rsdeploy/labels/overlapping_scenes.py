"""Looks up labels across scenes that share ground, as neighbouring flight lines do."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rsdeploy.labels.interface import Labels
from rsdeploy_runtime.core import Array, Grid, Window
from rsdeploy_runtime.io import overlapping, pixels_on_grid, points_across

OUTSIDE = -2
"""What `classes_at` gives for a place that is not on the layer's grid."""
LOOKUP_PIECE = (256, 256)
"""The places of a piece of this shape can be looked up at once within a few megabytes."""

_MOST_READ_PIXELS = 2 * LOOKUP_PIECE[0] * LOOKUP_PIECE[1]  # Holds a piece at any angle.
_PROBES = 5
_MOST_EXACT_PLACES = 1000
_FIT_TOLERANCE = 0.01  # In pixels.
_EDGE_NUDGE = 1e-6  # A place on a pixel's edge must fall on the same side, whatever the rounding.


def neighbours_of(labels: Sequence[Labels]) -> list[list[int]]:
    """List, for each layer, the others whose grids may share ground with it."""
    return overlapping([layer.grid for layer in labels])


def pixel_centres(window: Window, asked: Array) -> Array:
    """Return (2, count) of columns and rows: the centres of a window's asked pixels."""
    rows, columns = np.nonzero(asked)
    return np.array([columns + window.left, rows + window.top]) + 0.5


def lie_in(window: Window, places: Array) -> Array:
    """Tell which places lie in a window. `places` starts with their columns and their rows."""
    x, y = places[:2]
    is_within_columns = (window.left <= x) & (x < window.right)
    return np.asarray(is_within_columns & (window.top <= y) & (y < window.bottom))


def classes_at(layer: Labels, grid: Grid, places: Array) -> Array:
    """Return a layer's class at (2, count) of columns and rows of any grid, or `OUTSIDE`."""
    classes = np.full(places.shape[1], OUTSIDE, np.int32)
    if classes.size and layer.grid is not grid and layer.grid.is_placed and grid.is_placed:
        places = _on_other_grid(places, grid, layer.grid) + _EDGE_NUDGE
    is_inside = lie_in(layer.grid.window, places)
    if is_inside.any():
        classes[is_inside] = _read_pixels(layer, places.compress(is_inside, 1).astype(np.int32))
    return classes


def marked(layers: Sequence[Labels], grid: Grid, window: Window, asked: Array) -> Array:
    """Tell at which asked pixels of a window any of the layers, on any grid, has a label."""
    is_marked = np.zeros(window.shape, bool)
    for layer in layers:
        for piece in window.split(LOOKUP_PIECE):
            part = piece.within(is_marked, window)
            is_open = piece.within(asked, window) & ~part
            part[is_open] = classes_at(layer, grid, pixel_centres(piece, is_open)) >= 0
        if layer.grid is not grid:  # There may be more neighbours than open files.
            layer.close()
    return is_marked


def near(layers: Sequence[Labels], grid: Grid, window: Window, asked: Array, gap: int) -> Array:
    """Tell which asked pixels have a label of any layer up to `gap` rows and columns away."""
    around = _dilated(np.pad(asked, 2 * gap), gap)
    return asked & _dilated(marked(layers, grid, window.grown(gap), around), gap)


def _on_other_grid(places: Array, grid: Grid, other: Grid) -> Array:
    """Move places to another grid, by a fitted quadratic where that is exact enough."""
    is_affine = grid.transform and other.transform and grid.crs == other.crs
    if is_affine or places.shape[1] <= _MOST_EXACT_PLACES:
        return pixels_on_grid(places, grid, other)
    box = _box_around(places)
    corner, probes = np.array([[box.left], [box.top]]), points_across(box, _PROBES)
    terms, moved = _quadratic_terms(probes - corner), pixels_on_grid(probes, grid, other)
    if np.isfinite(moved).all():
        factors = np.linalg.lstsq(terms.T, moved.T, rcond=None)[0].T
        if np.abs(factors @ terms - moved).max() < _FIT_TOLERANCE:
            return np.asarray(factors @ _quadratic_terms(places - corner))
    return pixels_on_grid(places, grid, other)


def _quadratic_terms(places: Array) -> Array:
    x, y = places
    return np.array([np.ones_like(x), x, y, x * x, x * y, y * y])


def _box_around(places: Array) -> Window:
    (left, top), (right, bottom) = np.floor([places.min(axis=1), places.max(axis=1) + 1])
    return Window(*map(int, (top, left, bottom, right)))


def _read_pixels(layer: Labels, pixels: Array) -> Array:
    """Read the classes at (2, count) of columns and rows, halving a box that is too large."""
    box = _box_around(pixels)
    if box.area <= _MOST_READ_PIXELS:
        return np.asarray(layer.read(box)[pixels[1] - box.top, pixels[0] - box.left])
    along = pixels[0] if box.shape[1] > box.shape[0] else pixels[1]
    is_first = along <= (along.min() + along.max()) // 2
    classes = np.empty(len(along), np.int32)
    for half in (is_first, ~is_first):
        classes[half] = _read_pixels(layer, pixels[:, half])
    return classes


def _dilated(mask: Array, gap: int) -> Array:
    """Spread a mask's marks by `gap` pixels. The result is smaller by `gap` on each side."""
    for axis in (0, 1):
        shifted = np.moveaxis(sliding_window_view(mask, 2 * gap + 1, axis), 2, 0)
        mask = reduce(np.logical_or, shifted)
    return mask
