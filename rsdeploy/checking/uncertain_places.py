"""Chooses the places where a new label would teach most: wide, unsure ground, far apart."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rsdeploy.labels import classes_at
from rsdeploy.maps import PIECE, MapFile
from rsdeploy_runtime.core import Array, Buffer, InputError, Source, Window, import_extra

# These lengths are shares of the distance that the points would have, were they spread evenly.
_SQUARE, _SURROUNDINGS, _LEAST_DISTANCE = 1 / 8, 1 / 6, 0.6
_MOST_SQUARES = 4_000_000


class _Squares(NamedTuple):
    """A coarse grid: the sum of each square's doubt, its most doubtful pixel, and that doubt."""

    total: Array
    pixel: Array
    most: Array


def choose_uncertain(map: MapFile, confidence: Source, points: int) -> tuple[Array, Array]:
    """Return (3, points) of rows, columns and classes, best first; and their confidence.

    The least sure pixels alone would crowd into one field, or lie on borders, where they are mixed.
    """
    ndimage = import_extra("scipy.ndimage", "formats")
    grid = map.labels.grid
    usable = sum(int((doubt >= 0).sum()) for _, doubt in _doubts(confidence))
    if not usable:
        raise map.empty_error()
    spacing = math.sqrt(usable / points)
    side = max(round(_SQUARE * spacing), math.ceil(math.sqrt(grid.window.area / _MOST_SQUARES)))
    squares = _gather(confidence, side)
    around = ndimage.gaussian_filter(squares.total, _SURROUNDINGS * spacing / side, mode="constant")
    candidates = np.flatnonzero(squares.most >= 0)
    if len(candidates) < points:
        raise InputError(
            f"{map.labels.name} has room for {len(candidates):,} points, not {points:,}. "
            "Lower --points."
        )
    weighted_doubt = (squares.total * around).ravel()[candidates]
    ranked = np.unravel_index(candidates[np.argsort(-weighted_doubt, kind="stable")], around.shape)
    chosen = _spread(np.array(ranked), around.shape, _LEAST_DISTANCE * spacing / side, points)
    rows, columns = np.unravel_index(squares.pixel[chosen], grid.shape)
    classes = classes_at(map.labels, grid, np.array([columns, rows]))
    return np.array([rows, columns, classes]), 1 - squares.most[chosen]


def _doubts(confidence: Source) -> Iterator[tuple[Window, Array]]:
    """Yield 1 minus the confidence, piece by piece; -1 where no point may lie.

    A pixel that was too unsure to get a class has kept its confidence, and so counts.
    """
    for window in confidence.grid.window.split(PIECE):
        sure = confidence.read(window, Buffer()).values().reshape(window.shape)
        if (wrong := sure[(sure < 0) | (sure > 1.001)]).size:
            raise InputError(
                f"{confidence.name} holds {wrong[0]:g}, but confidence runs from 0 to 1. Name the "
                "file that `rsdeploy predict --confidence` wrote."
            )
        yield window, np.where(sure > 0, np.maximum(1 - sure, 0), -1)


def _gather(confidence: Source, side: int) -> _Squares:
    size = confidence.grid.shape
    shape = (-(-size[0] // side), -(-size[1] // side))
    squares = _Squares(np.zeros(shape, "f"), np.zeros(shape, np.int64), np.full(shape, -1, "f"))
    total, pixel, most = (array.ravel() for array in squares)
    for window, doubt in _doubts(confidence):
        rows, columns = np.nonzero(doubt >= 0)
        values, rows, columns = doubt[rows, columns], rows + window.top, columns + window.left
        square = rows // side * shape[1] + columns // side
        np.add.at(total, square, values)
        np.maximum.at(most, square, values)
        is_most = values == most[square]
        pixel[square[is_most]] = (rows * size[1] + columns)[is_most]
    return squares


def _spread(ranked: Array, shape: tuple[int, int], gap: float, points: int) -> tuple[Array, ...]:
    """Return the first squares that lie `gap` from all before them, or less if too few would."""
    while True:
        reach = int(gap)
        offsets = np.arange(-reach, reach + 1)
        disc = np.hypot(offsets[:, None], offsets) < gap
        is_near, chosen = np.zeros(np.add(shape, 2 * reach), bool), []
        for row, column in zip(*ranked, strict=True):
            if not is_near[row + reach, column + reach]:
                is_near[row : row + len(disc), column : column + len(disc)] |= disc
                chosen.append((row, column))
                if len(chosen) == points:
                    return tuple(np.array(chosen).T)
        gap *= 0.8
