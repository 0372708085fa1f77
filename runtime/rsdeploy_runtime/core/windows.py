"""Window arithmetic, free of I/O."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core.arrays import Array

Shape = tuple[int, int]

Seams = tuple[Sequence[int], Sequence[int]]
"""The rows, and the columns, at which a lattice starts again; in order."""

NO_SEAMS: Seams = (), ()


class Window(NamedTuple):
    """Pixels from (top, left) up to, but not including, (bottom, right)."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def at(cls, top: int, left: int, shape: Shape) -> "Window":
        return cls(top, left, top + shape[0], left + shape[1])

    @property
    def shape(self) -> Shape:
        return self.bottom - self.top, self.right - self.left

    @property
    def area(self) -> int:
        return max(0, self.bottom - self.top) * max(0, self.right - self.left)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def ranges(self) -> tuple[Shape, Shape]:
        """The window as rasterio takes it."""
        return (self.top, self.bottom), (self.left, self.right)

    def grown(self, by: int) -> "Window":
        return Window(self.top - by, self.left - by, self.bottom + by, self.right + by)

    def __and__(self, other: "Window") -> "Window":
        return Window(
            max(self.top, other.top),
            max(self.left, other.left),
            min(self.bottom, other.bottom),
            min(self.right, other.right),
        )

    def relative_to(self, outer: "Window") -> "Window":
        """Return this window, counted from the corner of `outer`."""
        return Window.at(self.top - outer.top, self.left - outer.left, self.shape)

    def within(self, array: Array, outer: "Window") -> Array:
        """Return this window's part of an array whose last two axes cover `outer`."""
        rows, columns = self.relative_to(outer).slices
        return array[..., rows, columns]

    def lattice(self, shape: Shape, seams: Seams = NO_SEAMS) -> Iterator["Window"]:
        """Yield the cells that touch this window, row by row, of a lattice tied to the origin."""
        columns = list(spans(self.left, self.right, shape[1], seams[1]))
        for top, bottom in spans(self.top, self.bottom, shape[0], seams[0]):
            for left, right in columns:
                yield Window(top, left, bottom, right)

    @property
    def as_origin(self) -> Seams:
        """The seams that tie a `lattice` to this window's corner."""
        return (self.top,), (self.left,)

    def split(self, shape: Shape, seams: Seams = NO_SEAMS) -> list["Window"]:
        """Return this window, cut along a `lattice`."""
        return [cell & self for cell in self.lattice(shape, seams)]


def along_diagonal(scene: Window, shape: Shape) -> list[Window]:
    """Return five small windows. Stored adaptations know their scene by these very pixels."""
    corners = ((scene.bottom * n // 6, scene.right * n // 6) for n in range(1, 6))
    return [Window.at(*corner, shape) & scene for corner in corners]


def random_cells(scene: Window, shape: Shape, most: int) -> Iterator[Window]:
    """Yield at most so many of a scene's cells of this shape, in one fixed random order."""
    down, across = -(-scene.bottom // shape[0]), -(-scene.right // shape[1])
    count = down * across
    for index in np.random.default_rng(0).choice(count, min(count, most), replace=False).tolist():
        yield Window.at(index // across * shape[0], index % across * shape[1], shape) & scene


def spans(start: int, stop: int, step: int, seams: Sequence[int] = ()) -> Iterator[Shape]:
    """Yield a lattice's cells that touch a range on one axis. A seam cuts a cell short."""
    upcoming = bisect_right(seams, start)
    start -= (start - (seams[upcoming - 1] if upcoming else 0)) % step
    while start < stop:
        end = start + step
        if upcoming < len(seams) and seams[upcoming] <= end:
            end, upcoming = seams[upcoming], upcoming + 1
        yield start, end
        start = end


def round_up(value: int, step: int) -> int:
    """Return the least multiple of `step` that is not below `value`."""
    return -(-value // step) * step


def mirror_outside(array: Array, window: Window, scene: Window, depth: int) -> None:
    """Fill the part of `array` that lies outside the scene from the part inside.

    The scene is mirrored about its edge pixels for `depth` pixels, and constant beyond. The window
    must reach `depth` pixels into the scene, or across it.
    """
    if window & scene == window:
        return
    inside = (window & scene).within(array, window).shape
    for axis, start, size in ((-1, window.left, scene.right), (-2, window.top, scene.bottom)):
        lines = array.swapaxes(axis, -2)
        if lines.shape[-2] == inside[axis]:
            continue
        places = np.arange(start, start + lines.shape[-2])
        outside = np.flatnonzero((places < 0) | (places >= size))
        period = max(2 * size - 2, 1)
        folded = np.clip(places[outside], -depth, size - 1 + depth) % period
        lines[..., outside, :] = lines[..., np.minimum(folded, period - folded) - start, :]
