"""Chooses the grid of a merged map from its scenes' grids, whatever their order. No I/O."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rsdeploy_runtime.core import Array, Grid, InputError, Shape, Window
from rsdeploy_runtime.io import (
    ground_to_pixels,
    pixel_ratio,
    pixels_to_ground,
    placed_grid,
    points_across,
    reprojected,
    require_related_systems,
    same_system,
)

_SAME_PLACE = 0.01  # In pixels. Headers round their coordinates.
_MOST_ENLARGEMENT = 8
_MOST_LINES, _MOST_PIXELS = 4_000_000, 5 * 10**10
_EDGE_POINTS = 17
_EACH_ALONE = "or name a folder with -o for a map of each scene"


class Union(NamedTuple):
    """A grid that covers all scenes.

    Attributes:
        corners: The row and column at which each scene starts that has the grid's own pixels.
        lattices: Groups of scenes that have the same pixels, with each one's corner in its group.
    """

    grid: Grid
    corners: dict[str, Shape]
    lattices: list[dict[str, Shape]]


def union_of(grids: Mapping[str, Grid]) -> Union:
    """Return the union of these grids, which are given by their files' names.

    It keeps the scenes' pixels if all have the same. Otherwise north is up: on the lattice that has
    the most pixels or, if all are rotated, on a new one.
    """
    _require_related(grids)
    names = sorted(grids, key=lambda name: _sort_key(grids[name]))
    lattices = _lattices({name: grids[name] for name in names})
    lattices.sort(key=lambda lattice: -sum(grids[name].window.area for name in lattice))
    firsts = [grids[next(iter(lattice))] for lattice in lattices]
    usable = (
        (first, lattice)
        for first, lattice in zip(firsts, lattices, strict=True)
        if first.transform and (len(lattices) == 1 or _is_north_up(first))
    )
    base, corners = next(usable, None) or (_north_up(firsts[0]), {})
    boxes = {
        name: Window.at(*corners[name], grid.shape) if name in corners else _box(name, grid, base)
        for name, grid in grids.items()
    }
    tops, lefts, bottoms, rights = zip(*boxes.values(), strict=True)
    whole = Window(min(tops), min(lefts), max(bottoms), max(rights))
    _require_near(whole, boxes)
    a, b, _, d, e, _ = base.transform[:6]
    x, y = pixels_to_ground(np.array([whole.left, whole.top]), base).tolist()
    grid = placed_grid(whole.shape, base.crs, (a, b, x, d, e, y))
    moved = {
        name: (row - whole.top, column - whole.left) for name, (row, column) in corners.items()
    }
    return Union(grid, moved, lattices)


def _require_related(grids: Mapping[str, Grid]) -> None:
    for name, grid in grids.items():
        if not grid.is_placed:
            raise InputError(
                f"{name} has no georeferencing, so it has no place in one map with other scenes. "
                f"Georeference it, {_EACH_ALONE}."
            )
    first = next((name for name, grid in grids.items() if grid.crs), None)
    for name, grid in grids.items() if first else ():
        if not grid.crs:
            raise InputError(
                f"{name} names no coordinate system, but {first} does. Give it its system, "
                f"{_EACH_ALONE}."
            )
        require_related_systems(name, grid.crs, str(first), grids[str(first)].crs)


def _sort_key(grid: Grid) -> tuple[Any, ...]:
    """Return a key that depends only on the grid, and puts the north-west first."""
    corners = pixels_to_ground(np.array([[0, 1, 0], [0, 0, 1]], float), grid)
    (x, *other_xs), (y, *other_ys) = corners.tolist()
    return grid.crs.to_wkt() if grid.crs else "", -y, x, other_xs, other_ys, grid.shape


def _lattices(grids: Mapping[str, Grid]) -> list[dict[str, Shape]]:
    """Group the grids that differ only by whole pixels."""
    lattices = [{name: (0, 0)} for name, grid in grids.items() if not grid.transform]
    systems: list[list[str]] = []
    for name in (name for name, grid in grids.items() if grid.transform):
        alike = (names for names in systems if same_system(grids[names[0]].crs, grids[name].crs))
        if (names := next(alike, None)) is None:
            systems.append(names := [])
        names.append(name)
    for names in systems:
        pixels = np.stack([points_across(grids[name].window, 2) for name in names], axis=1)
        ground = np.stack(
            [pixels_to_ground(pixels[:, n], grids[k]) for n, k in enumerate(names)], 1
        )
        left = np.arange(len(names))
        while len(left):
            shifts = ground_to_pixels(ground[:, left], grids[names[left[0]]]) - pixels[:, left]
            whole = shifts[..., :1].round()
            fits = np.abs(shifts - whole).max(axis=(0, 2)) < _SAME_PLACE
            fits[0] = True
            found = zip(left[fits], *whole[::-1, fits, 0], strict=True)
            lattices.append({names[n]: (int(row), int(column)) for n, row, column in found})
            left = left[~fits]
    return lattices


def _is_north_up(grid: Grid) -> bool:
    return bool(grid.transform.b == grid.transform.d == 0 and grid.transform.e < 0)


def _north_up(grid: Grid) -> Grid:
    """Return a grid with square pixels of the same area, whose corners lie on their multiples."""
    points = np.array(grid.shape[::-1])[:, None] / 2 + [[0, 1, 0], [0, 0, 1]]
    ground = pixels_to_ground(points, grid)
    size = float(f"{math.sqrt(abs(np.linalg.det(np.diff(ground)))):.4g}")
    x, y = ((ground[:, 0] / size).round() * size).tolist()
    return placed_grid((1, 1), grid.crs, (size, 0, x, 0, -size, y))


def _box(name: str, grid: Grid, base: Grid) -> Window:
    """Return the pixels of `base` whose centres a grid may cover."""
    ground = pixels_to_ground(points_across(grid.window, _EDGE_POINTS), grid)
    points: Array = ground_to_pixels(reprojected(ground, grid.crs, base.crs), base)
    if not np.isfinite(points).all():
        raise InputError(
            f"{name} has no place in the coordinate system of the other scenes. Check its "
            f"georeferencing, {_EACH_ALONE}."
        )
    if not 1 / _MOST_ENLARGEMENT <= (ratio := pixel_ratio(grid, base)) <= _MOST_ENLARGEMENT:
        raise InputError(
            f"The pixels of {name} are {ratio:.3g} times as wide as those of the other scenes. "
            f"Check its georeferencing, {_EACH_ALONE}."
        )
    left, top = np.floor(points.min(axis=1) + 0.49).astype(int).tolist()
    right, bottom = np.ceil(points.max(axis=1) - 0.49).astype(int).tolist()
    return Window(top, left, max(bottom, top + 1), max(right, left + 1))


def _require_near(whole: Window, boxes: Mapping[str, Window]) -> None:
    if max(whole.shape) <= _MOST_LINES and whole.area <= _MOST_PIXELS:
        return
    axis = int(np.argmax(whole.shape))
    first, *_, last = sorted(boxes, key=lambda name: (boxes[name][axis], name))
    raise InputError(
        f"{first} and {last} lie too far apart for one map, which would have {whole.shape[0]:,} x "
        f"{whole.shape[1]:,} pixels. Map each site by itself, {_EACH_ALONE}."
    )


def model_origins(union: Union, grids: Mapping[str, Grid], step: int) -> dict[str, Shape]:
    """Return where the model's lattice starts in each scene: at its corner, or a little before.

    Coarse pixels and superpixels lie on a lattice of `step` pixels. Scenes that have the same
    pixels and touch each other share it, so they are classified as one scene of them all would be.
    """
    origins: dict[str, Shape] = {}
    for lattice in union.lattices:
        names = list(lattice)
        boxes = np.array([Window.at(*lattice[name], grids[name].shape) for name in names])
        for group in _touching(boxes):
            corners = boxes[group, :2]
            overhangs = ((corners - corners.min(axis=0)) % step).tolist()
            origins |= {
                names[n]: (-up, -left) for n, (up, left) in zip(group, overhangs, strict=True)
            }
    return origins


def _touching(boxes: Array) -> list[Sequence[int]]:
    """Group windows, given as (count, 4), that meet directly or through others."""
    is_left, groups = np.ones(len(boxes), bool), list[Sequence[int]]()
    while is_left.any():
        group = [int(is_left.argmax())]
        is_left[group] = False
        for box in (boxes[index] for index in group):  # The group grows meanwhile.
            meets = is_left & ((boxes[:, :2] <= box[2:]) & (boxes[:, 2:] >= box[:2])).all(axis=1)
            group += np.flatnonzero(meets).tolist()
            is_left &= ~meets
        groups.append(group)
    return groups
