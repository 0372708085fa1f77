"""The area of each class of a map. Where maps overlap, each piece of ground counts once."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing

import numpy as np

from rsdeploy.labels import (
    ALL_GROUND,
    LOOKUP_PIECE,
    OUTSIDE,
    UNLABELLED,
    Ground,
    Labels,
    classes_at,
    pixel_centres,
)
from rsdeploy.maps.ground_sizes import PixelAreas
from rsdeploy.maps.map_file import open_classes
from rsdeploy_runtime.core import Array, Grid, LandClass, PathLike, Window, release_freed_memory
from rsdeploy_runtime.io import gdal_cache, overlapping, window_on_grid

_GDAL_CACHE = 4_000_000
_MOST_OPEN_NEIGHBOURS = 8
_BOX_MARGIN = 0.02  # A share of a box's size, as edges may bulge on another projection.


class ClassAreas:
    """The pixels and the ground that one map gives to each class.

    Attributes:
        totals: (2, class numbers): the pixels, and their area in the unit of `pixel_areas`.
        unclassified_pixels: The pixels that have no class, here or in a map that overlaps.
        shares_ground: Whether another map gives a class to some of the same ground.
    """

    def __init__(self, grid: Grid, classes: list[LandClass]) -> None:
        self.grid, self.pixel_areas = grid, PixelAreas(grid)
        self.totals = np.zeros((2, max((entry.id for entry in classes), default=0) + 1))
        self.unclassified_pixels = grid.window.area
        self.shares_ground = False

    def add(self, numbers: Array, areas: Array, shares: Array | None = None) -> None:
        """Count pixels of these classes and areas: whole, or by their `shares`."""
        has_class = (numbers >= 0) & (numbers < self.totals.shape[1])
        pixel_weights = None if shares is None else shares[has_class]
        area_weights = (areas if shares is None else shares * areas)[has_class]
        for total, weights in zip(self.totals, (pixel_weights, area_weights), strict=True):
            total += np.bincount(numbers[has_class], weights, len(total))
        self.unclassified_pixels -= len(area_weights)


def count_shared_ground_once(
    areas: Sequence[ClassAreas], maps: Mapping[str, PathLike], ground: Ground = ALL_GROUND
) -> None:
    """Count the maps that overlap again, and correct their `areas`.

    Ground is measured in the pixels of the first map that gives it a class. It is shared equally
    among the classes of all maps that give it one.
    """
    neighbours = overlapping([map_areas.grid for map_areas in areas])
    if not any(neighbours):
        return
    release_freed_memory()
    with gdal_cache(_GDAL_CACHE):
        layers = [_open(path, name, ground) for name, path in maps.items()]
        for index, (map_areas, others) in enumerate(zip(areas, neighbours, strict=True)):
            if others:
                earlier = [layers[other] for other in others if other < index]
                later = [layers[other] for other in others if other > index]
                _Recount(map_areas, layers[index], earlier, later).run()


def _open(path: PathLike, name: str, ground: Ground) -> Labels:
    """Return a map's classes with its file closed, which the next read opens again."""
    with closing(ground.of_labels(open_classes(path), name)) as labels:
        return labels


class _Recount:
    """Counts the ground that falls to one map, given those that come `earlier` and `later`."""

    def __init__(
        self, areas: ClassAreas, map: Labels, earlier: list[Labels], later: list[Labels]
    ) -> None:
        self._areas, self._map, self._earlier, self._later = areas, map, earlier, later
        boxes = {m: window_on_grid(m.grid.window, m.grid, map.grid) for m in (*earlier, *later)}
        self._boxes = {m: box.grown(int(_BOX_MARGIN * max(box.shape))) for m, box in boxes.items()}

    def run(self) -> None:
        self._areas.totals.fill(0)
        with ExitStack() as stack:
            for layer in (self._map, *self._boxes):
                stack.callback(layer.close)
            unclassified = sum(map(self._count, self._map.grid.window.split(LOOKUP_PIECE)))
        self._areas.unclassified_pixels = unclassified

    def _count(self, piece: Window) -> int:
        """Add a piece to the totals, and return its pixels that no map gives a class."""
        classes, areas = self._map.read(piece).ravel(), self._areas.pixel_areas.of(piece).ravel()
        earlier, later = self._near(self._earlier, piece), self._near(self._later, piece)
        if not earlier and not later:
            self._areas.add(classes, areas)
            return int((classes == UNLABELLED).sum())
        places = pixel_centres(piece, np.ones(piece.shape, bool))
        for other in earlier:
            taken = self._classes_of(other, places)
            is_left = (taken == OUTSIDE) | ((taken == UNLABELLED) & (classes != UNLABELLED))
            classes, areas, places = classes[is_left], areas[is_left], places.compress(is_left, 1)
        has_class = classes != UNLABELLED
        maps = has_class.astype(np.int32)
        for other in later:
            maps += self._classes_of(other, places) >= 0
        self._areas.shares_ground |= bool((maps > 1).any())
        shares = has_class / np.maximum(maps, 1)
        self._areas.add(classes, areas, shares)
        for other in later:  # Reading again keeps memory from growing with the number of maps.
            self._areas.add(self._classes_of(other, places), areas, shares)
        return int((maps == 0).sum())

    def _near(self, others: list[Labels], piece: Window) -> list[Labels]:
        return [other for other in others if (self._boxes[other] & piece).area]

    def _classes_of(self, other: Labels, places: Array) -> Array:
        classes = classes_at(other, self._map.grid, places)
        if len(self._boxes) > _MOST_OPEN_NEIGHBOURS:
            other.close()
        return classes
