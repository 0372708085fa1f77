"""Labels on scenes that share ground, as neighbouring flight lines do."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rsdeploy.labels.interface import UNLABELLED, Labels
from rsdeploy_runtime.core import Array, Grid, Window
from rsdeploy_runtime.io import overlapping, pixels_on_grid, points_across

OUTSIDE = -2
"""What `classes_at` gives for a place that is not on the layer's grid."""
LOOKUP_PIECE = (256, 256)
"""So many places can be looked up at once within a few megabytes."""

_MOST_READ_PIXELS = 2 * LOOKUP_PIECE[0] * LOOKUP_PIECE[1]  # Holds a piece at any angle.
_PROBES = 5
_MOST_EXACT_PLACES = 1000
_FIT_TOLERANCE = 0.01  # In pixels.
_EDGE_NUDGE = 1e-6  # A place on a pixel's edge must fall on the same side, whatever the rounding.


class LabelSubset(Labels):
    """Some of the labels. `keeps` goes from a window and its labels to those that stay."""

    def __init__(self, whole: Labels, keeps: Callable[[Window, Array], Array]) -> None:
        self.name, self.grid, self._whole, self._keeps = whole.name, whole.grid, whole, keeps

    def read(self, window: Window) -> Array:
        labels = self._whole.read(window)
        return np.where(self._keeps(window, labels), labels, UNLABELLED)

    def windows(self) -> Iterator[Window]:
        return self._whole.windows()

    def close(self) -> None:
        self._whole.close()


def neighbours_of(labels: Sequence[Labels]) -> list[list[int]]:
    """List, for each layer, the others whose grids may share ground with it."""
    return overlapping([each.grid for each in labels])


def pixel_centres(window: Window, asked: Array) -> Array:
    """Return (2, count) of columns and rows: the centres of a window's asked pixels."""
    rows, columns = np.nonzero(asked)
    return np.array([columns + window.left, rows + window.top]) + 0.5


def classes_at(layer: Labels, grid: Grid, places: Array) -> Array:
    """Return a layer's class at (2, count) of columns and rows of any grid, or `OUTSIDE`."""
    classes = np.full(places.shape[1], OUTSIDE, np.int32)
    if classes.size and layer.grid is not grid and layer.grid.is_placed and grid.is_placed:
        places = _on_other_grid(places, grid, layer.grid) + _EDGE_NUDGE
    is_inside = ((places >= 0) & (places < np.array(layer.grid.shape)[::-1, None])).all(axis=0)
    if is_inside.any():
        classes[is_inside] = _read_pixels(layer, places.compress(is_inside, 1).astype(np.int32))
    return classes


def marked(layers: Sequence[Labels], grid: Grid, window: Window, asked: Array) -> Array:
    """At which of the asked pixels of a window any of the layers, on any grid, has a label."""
    found = np.zeros(window.shape, bool)
    for layer in layers:
        for piece in window.split(LOOKUP_PIECE):
            part = piece.within(found, window)
            is_open = piece.within(asked, window) & ~part
            part[is_open] = classes_at(layer, grid, pixel_centres(piece, is_open)) >= 0
        if layer.grid is not grid:  # There may be more neighbours than open files.
            layer.close()
    return found


def near(layers: Sequence[Labels], grid: Grid, window: Window, asked: Array, gap: int) -> Array:
    """Like `marked`, for a label up to `gap` rows and columns away."""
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
    """It shrinks by `gap` on each side."""
    for axis in (0, 1):
        mask = reduce(
            np.logical_or, np.moveaxis(sliding_window_view(mask, 2 * gap + 1, axis), 2, 0)
        )
    return mask
