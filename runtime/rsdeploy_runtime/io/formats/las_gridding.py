"""Grids points that come in any order, in bounded memory.

They are sorted on disk by their squares of the grid, so that each square is made only once.
"""

import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from rasterio.fill import fillnodata

from rsdeploy_runtime.core import Array, Shape

POINTS_AT_ONCE, SQUARE = 100_000, 256
TOP, CLASSED, LOWEST = range(3)
"""The planes of a square: each pixel's highest point, lowest ground point and lowest point."""

_SQUARES_AT_ONCE, _FILES_AT_ONCE = 16, 64
_POINT = np.dtype([("square", "u4"), ("place", "u2"), ("is_ground", "?"), ("z", "f4")], align=True)


class GriddedPoints:
    """The squares of a grid, and a ring of them around it, in a temporary file."""

    def __init__(self, shape: Shape) -> None:
        self._down, self._across = (-(-side // SQUARE) + 2 for side in shape)
        # The system deletes such a file even if the process is killed.
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._places: dict[int, int] = {}
        self._ground_levels = np.full((self._down, self._across), np.nan, np.float32)

    def points(self, rows: Array, columns: Array, z: Array, is_ground: Array) -> Array:
        """Return the points in these pixels, as `grid` takes them."""
        (down, row), (across, column) = np.divmod(rows, SQUARE), np.divmod(columns, SQUARE)
        points = np.empty(len(z), _POINT)
        points["square"], points["place"] = self._number(down, across), row * SQUARE + column
        points["is_ground"], points["z"] = is_ground, z
        return points

    def grid(self, chunks: Iterable[Array]) -> None:
        """Grid all points. Call it only once."""
        self._sort(chunks, range(self._down * self._across))
        self._ground_levels = filled(self._ground_levels, self._down + self._across)

    def ground_level(self, top: int, left: int) -> float:
        """Return the ground's height in the square with this corner, or else around it."""
        return float(self._ground_levels.flat[self._number(top // SQUARE, left // SQUARE)])

    def planes(self, top: int, left: int) -> Array:
        """Return (3, rows, columns) of the square with this corner; NaN where no point is."""
        planes = np.full((3, SQUARE, SQUARE), np.nan, np.float32)
        if (place := self._places.get(self._number(top // SQUARE, left // SQUARE))) is not None:
            with self._lock:
                self._file.seek(place)
                self._file.readinto(planes.data)
        return planes

    def _number(self, down: Any, across: Any) -> Any:
        return (down + 1) * self._across + across + 1

    def _sort(self, chunks: Iterable[Array], squares: range) -> None:
        """Part the points among a few files, and those again until their squares fit in memory."""
        step = max(_SQUARES_AT_ONCE, -(-len(squares) // _FILES_AT_ONCE))
        files: dict[int, IO[bytes]] = {}
        with ExitStack() as stack:
            for points in chunks:
                parts = ((points["square"] - squares.start) // step).astype(np.uint8)
                ordered, counts = points.take(parts.argsort(kind="stable")), np.bincount(parts)
                for part, share in enumerate(np.split(ordered, counts.cumsum())):
                    if share.size and part not in files:
                        files[part] = stack.enter_context(tempfile.TemporaryFile())
                    if share.size:
                        files[part].write(share.view(np.uint8).data)
            for part, file in files.items():
                with file:
                    work = self._sort if step > _SQUARES_AT_ONCE else self._make_squares
                    work(_stored_chunks(file), squares[part * step : (part + 1) * step])

    def _make_squares(self, chunks: Iterable[Array], squares: range) -> None:
        planes = np.full((3, len(squares) * SQUARE**2), np.nan, np.float32)
        for points in chunks:
            pixels = (points["square"] - squares.start).astype(np.intp) * SQUARE**2
            pixels += points["place"]
            z, is_ground = points["z"].copy(), points["is_ground"]
            np.fmax.at(planes[TOP], pixels, z)
            np.fmin.at(planes[LOWEST], pixels, z)
            np.fmin.at(planes[CLASSED], pixels[is_ground], z[is_ground])
        for square, layers in zip(squares, np.hsplit(planes, len(squares)), strict=True):
            if not np.isnan(layers[TOP]).all():
                self._places[square] = self._file.tell()
                self._file.write(layers.tobytes())
            if (ground := layers[CLASSED][~np.isnan(layers[CLASSED])]).size:
                self._ground_levels.flat[square] = ground.mean()


def filled(plane: Array, distance: float) -> Array:
    """Return a plane with each NaN interpolated from the values within so many pixels."""
    is_known = ~np.isnan(plane)
    if not is_known.any():
        return plane
    return np.asarray(fillnodata(plane.copy(), is_known.astype(np.uint8), distance))


def _stored_chunks(file: IO[bytes]) -> Iterator[Array]:
    file.seek(0)
    while content := file.read(POINTS_AT_ONCE * _POINT.itemsize):
        yield np.frombuffer(content, _POINT)
