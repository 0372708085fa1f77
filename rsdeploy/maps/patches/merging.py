"""A minimum mapping unit: each smaller patch joins its largest neighbour.

That is the rule of GDAL's sieve, ties included, but that holds every patch of a map in memory. It
also leaves two small patches that choose each other. Here the larger takes the other, and the map
is gone through again.
"""

import math
import re
from collections.abc import Callable
from contextlib import closing
from itertools import cycle
from pathlib import Path

import numpy as np

from rsdeploy.labels import Labels
from rsdeploy.maps.ground_sizes import HECTARE, PixelAreas
from rsdeploy.maps.map_file import open_classes
from rsdeploy.maps.patches.pieces import ENCLOSED, Patches, Piece, Room, load_scipy
from rsdeploy_runtime.core import LARGEST_CLASS, Array, Grid, InputError, Window
from rsdeploy_runtime.io import create_raster, gdal_cache

_SIDE = 256
_CACHE, _PIECE_BYTES = 8_000_000, 400 * _SIDE**2  # At worst, each pixel is a patch.
MERGING_BYTES = _CACHE + _PIECE_BYTES + 30_000_000
"""What to keep free for `merge_small`: enough for the rims of all but vast or noisy maps."""

_SQUARE_METRES = {"m2": 1, "ha": HECTARE, "km2": 1e6, "ac": 4046.8564224}
_PIXELS = "px"


class MinimumArea:
    """An area with its unit, like `0.5ha`."""

    def __init__(self, text: str) -> None:
        units = [*_SQUARE_METRES, _PIXELS]
        plain = text.strip().lower().replace("²", "2")
        match = re.fullmatch(rf"(\d{{1,15}}\.?\d*|\.\d+) *({'|'.join(units)})", plain)
        if not match:
            raise InputError(
                f"--min-area is `{text}`. Write a number and a unit, like 0.5ha. The units are "
                f"{', '.join(units)}."
            )
        load_scipy()
        self._text, self._size, self._unit = text, float(match[1]), match[2]

    def pixels(self, grid: Grid, name: str) -> int:
        """Return the fewest pixels that a patch of this scene may have."""
        size = self._size
        if self._unit != _PIXELS:
            areas = PixelAreas(grid)
            if not areas.is_known:
                raise InputError(
                    f"{name} has no coordinate system, so {self._text} cannot be measured on it. "
                    "Give --min-area in pixels, like 20px."
                )
            size *= _SQUARE_METRES[self._unit] / areas.typical
        if size >= grid.window.area:
            raise InputError(f"--min-area {self._text} is larger than all of {name}. Lower it.")
        return math.ceil(size - 1e-6)


def merge_small(
    path: Path,
    least: int,
    write: Callable[[Window, Array], None],
    budget: int,
    name: str,
    progress: Callable[[int, int], None],
    side: int = _SIDE,
) -> None:
    """Give `write` the map, with no patch below `least` pixels but those that have no neighbour.

    Other files are made beside the map, so it belongs in a temporary folder.
    """
    room = Room.left_of(budget).less(_CACHE + _PIECE_BYTES)
    with gdal_cache(_CACHE):
        for draft in cycle(Path(f"{path}.{turn}.tif") for turn in range(2)):
            with closing(open_classes(path)) as labels:
                merging = _Round(labels, least, Patches(labels, side, room, name))
                if not merging.has_pairs:
                    return merging.apply(write, progress)
                merging.save(draft, progress)
            path = draft


class _Round:
    """Decides the class of each patch at a rim. Enclosed ones are decided whenever they are read.

    Attributes:
        has_pairs: Whether any two small patches chose each other, and so may still be small.
    """

    def __init__(self, labels: Labels, least: int, patches: Patches) -> None:
        self._grid, self._least, self._patches, self.has_pairs = labels.grid, least, patches, False
        count = len(patches.sizes)
        # Each patch leads on to another at a rim or, where it leads to itself, ends in a class.
        onward, self._classes = np.arange(count), patches.classes.copy()
        best_size, best_time = np.zeros((2, count), np.int64)
        is_paired = np.zeros(count, bool)
        for piece, whole in patches.pieces():
            sizes, chosen, time, ends = self._choose(piece, whole)
            parts = np.flatnonzero(piece.at_rim & (chosen != np.arange(len(chosen))))
            parts = parts[_best_of_each(whole[parts], sizes[chosen[parts]], time[parts])]
            size, known = sizes[chosen[parts]], whole[parts]
            is_earlier = (size == best_size[known]) & (time[parts] < best_time[known])
            parts = parts[(size > best_size[known]) | is_earlier]
            patch, other = whole[parts], chosen[parts]
            best_size[patch], best_time[patch] = sizes[other], time[parts]
            is_pair = ~piece.at_rim[other] & (whole[chosen[other]] == patch)
            winner = np.where(_wins(parts, other, sizes, piece.classes), parts, other)
            end = np.where(is_pair, winner, ends[other])
            ends_here = whole[end] == ENCLOSED
            onward[patch], is_paired[patch] = np.where(ends_here, patch, whole[end]), is_pair
            self._classes[patch] = piece.classes[np.where(ends_here, end, parts)]
        self.has_pairs |= bool(is_paired.any())
        self._classes = self._classes[self._ends(onward, patches.sizes, patches.classes)]

    def apply(
        self, write: Callable[[Window, Array], None], progress: Callable[[int, int], None]
    ) -> None:
        for done, (piece, whole) in enumerate(self._patches.pieces(), start=1):
            classes = piece.classes.copy()
            classes[piece.at_rim] = self._classes[whole[piece.at_rim]]
            write(piece.window, classes[self._choose(piece, whole)[-1]][piece.inner_parts])
            progress(done, len(self._patches.windows))

    def save(self, path: Path, progress: Callable[[int, int], None]) -> None:
        profile = {"dtype": "uint16", "nodata": LARGEST_CLASS + 1}  # In 16 bits, -1 becomes this.
        with create_raster(path, Grid(self._grid.shape), (_SIDE, _SIDE), **profile) as file:

            def write(window: Window, numbers: Array) -> None:
                file.write(numbers.astype("u2")[None], window=window.ranges)

            self.apply(write, progress)

    def _choose(self, piece: Piece, whole: Array) -> tuple[Array, Array, Array, Array]:
        """Return each part's patch size, its choice here, when they meet, and where that leads.

        Choices are followed as far as a large patch, or one at the rim.
        """
        sizes = piece.sizes.copy()
        sizes[piece.at_rim] = self._patches.sizes[whole[piece.at_rim]]
        first, second, times = piece.contacts()
        part, other, times = np.hstack([[first, second, times], [second, first, times]])
        is_small = sizes[part] < self._least
        part, other, times = part[is_small], other[is_small], times[is_small]
        best = _best_of_each(part, sizes[other], times)
        chosen, time = np.arange(len(sizes)), np.zeros(len(sizes), np.int64)
        chosen[part[best]], time[part[best]] = other[best], times[best]
        onward = np.where(piece.at_rim, np.arange(len(sizes)), chosen)
        return sizes, chosen, time, self._ends(onward, sizes, piece.classes)

    def _ends(self, onward: Array, sizes: Array, classes: Array) -> Array:
        """Return where each chain of choices ends. Ties go to the earliest, so only pairs loop."""
        part = np.arange(len(onward))
        stays = (onward[onward] == part) & (onward != part) & _wins(part, onward, sizes, classes)
        self.has_pairs |= bool(stays.any())
        onward = np.where(stays, part, onward)
        while ((further := onward[onward]) != onward).any():
            onward = further
        return onward


def _best_of_each(owners: Array, sizes: Array, times: Array) -> Array:
    """Return for each owner the index of its largest size; of equal ones, the earliest."""
    order = np.lexsort((times, -sizes, owners))
    return np.asarray(order[np.diff(owners[order], prepend=-1) != 0])


def _wins(part: Array, other: Array, sizes: Array, classes: Array) -> Array:
    is_tie = sizes[part] == sizes[other]
    return np.where(is_tie, classes[part] < classes[other], sizes[part] > sizes[other])
