"""The areas of maps that overlap, in which each piece of ground counts once."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing

import numpy as np

from rsdeploy.labels import (
    ALL_GROUND,
    LOOKUP_PIECE,
    OUTSIDE,
    UNLABELLED,
    Ground,
    LabelRaster,
    Labels,
    classes_at,
    pixel_centres,
)
from rsdeploy.maps.previews import MapPreview
from rsdeploy_runtime.core import Array, PathLike, Window, release_freed_memory
from rsdeploy_runtime.io import ShapeHints, gdal_cache, open_source, overlapping, window_on_grid

_GDAL_CACHE = 4_000_000
_MOST_OPEN_NEIGHBOURS = 8
_BOX_MARGIN = 0.02  # Of a box's size: a map's edges may bulge on another projection.


def count_shared_ground_once(
    previews: Sequence[MapPreview], maps: Mapping[str, PathLike], ground: Ground = ALL_GROUND
) -> None:
    """Count the maps that overlap again, and give their previews the totals.

    Ground is measured in the pixels of the first map that gives it a class. It is shared equally
    among the classes of all maps that give it one.
    """
    neighbours = overlapping([preview.grid for preview in previews])
    if not any(neighbours):
        return
    release_freed_memory()
    with gdal_cache(_GDAL_CACHE):
        layers = [_open(path, name, ground) for name, path in maps.items()]
        for index, (preview, others) in enumerate(zip(previews, neighbours, strict=True)):
            if others:
                earlier = [layers[other] for other in others if other < index]
                later = [layers[other] for other in others if other > index]
                _Recount(preview, layers[index], earlier, later).run()


def _open(path: PathLike, name: str, ground: Ground) -> Labels:
    whole = LabelRaster(open_source(path, ShapeHints("labels")))
    with closing(ground.of_labels(whole, name)) as labels:
        return labels


class _Recount:
    """Counts the ground that falls to one map, given those that come `earlier` and `later`."""

    def __init__(
        self, preview: MapPreview, map: Labels, earlier: list[Labels], later: list[Labels]
    ) -> None:
        self._preview, self._map, self._earlier, self._later = preview, map, earlier, later
        boxes = {m: window_on_grid(m.grid.window, m.grid, map.grid) for m in (*earlier, *later)}
        self._boxes = {m: box.grown(int(_BOX_MARGIN * max(box.shape))) for m, box in boxes.items()}
        self._totals = np.zeros((2, max((c.id for c in preview.classes), default=0) + 1))

    def run(self) -> None:
        with ExitStack() as stack:
            for layer in (self._map, *self._boxes):
                stack.callback(layer.close)
            unclassified = sum(map(self._count, self._map.grid.window.split(LOOKUP_PIECE)))
        self._preview.replace_totals(self._totals, unclassified)

    def _count(self, piece: Window) -> int:
        """Add a piece to the totals, and return its pixels that no map gives a class."""
        classes, areas = self._map.read(piece).ravel(), self._preview.areas.of(piece).ravel()
        earlier, later = self._near(self._earlier, piece), self._near(self._later, piece)
        if not earlier and not later:
            self._add(classes, np.ones(len(areas)), areas)
            return int((classes == UNLABELLED).sum())
        places = pixel_centres(piece, np.ones(piece.shape, bool))
        for other in earlier:
            found = self._classes_of(other, places)
            is_left = (found == OUTSIDE) | ((found == UNLABELLED) & (classes != UNLABELLED))
            classes, areas, places = classes[is_left], areas[is_left], places.compress(is_left, 1)
        has_class = classes != UNLABELLED
        maps = has_class.astype(np.int32)
        for other in later:
            maps += self._classes_of(other, places) >= 0
        self._preview.shares_ground |= bool((maps > 1).any())
        shares = has_class / np.maximum(maps, 1)
        self._add(classes, shares, areas)
        for other in later:  # Reading again keeps memory from growing with the number of maps.
            self._add(self._classes_of(other, places), shares, areas)
        return int((maps == 0).sum())

    def _near(self, others: list[Labels], piece: Window) -> list[Labels]:
        return [other for other in others if (self._boxes[other] & piece).area]

    def _classes_of(self, other: Labels, places: Array) -> Array:
        classes = classes_at(other, self._map.grid, places)
        if len(self._boxes) > _MOST_OPEN_NEIGHBOURS:
            other.close()
        return classes

    def _add(self, classes: Array, shares: Array, areas: Array) -> None:
        size = self._totals.shape[1]
        classes = np.where(classes < 0, size, classes)  # Past the last class, to be cut off.
        for total, weights in zip(self._totals, (shares, shares * areas), strict=True):
            total += np.bincount(classes, weights, size)[:size]
