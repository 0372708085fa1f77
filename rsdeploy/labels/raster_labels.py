"""A file of class numbers, on whatever grid it has."""

from collections.abc import Mapping, Sequence
from contextlib import closing, suppress

import numpy as np

from rsdeploy.labels.interface import SMALL_PIECE, UNLABELLED, Labels
from rsdeploy.labels.reading.raster_legends import classes_of
from rsdeploy.labels.reading.rasters import LabelRaster
from rsdeploy.labels.reading.unlabelled_values import ValueCounts, unlabelled_values
from rsdeploy_runtime.core import Array, Grid, InputError, LandClass, Window
from rsdeploy_runtime.io import (
    ShapeHints,
    classes_on_grid,
    gdal_cache,
    open_source,
    pixel_ratio,
    pixels_on_grid,
    window_on_grid,
)

_FINER = 1.25
_GDAL_CACHE = 8_000_000
# Counting must not take longer than the work, as it would for the land cover of a continent.
_MOST_COUNTED_PIXELS, _MOST_COUNTED_SCENES = 50_000_000, 16


class RasterLayer:
    """A label raster.

    Attributes:
        legend: The classes that it names itself.
        numbers: For those, the number that each has among all labels.
        values: The class numbers that it holds, or that the rasters of its folder do.
        block_bytes: What must be decoded to read any of it: all, if it is stored as one strip.
    """

    def __init__(self, path: str) -> None:
        self._source = open_source(path, ShapeHints("labels"))
        self._source.close()
        self.name, self.grid, self.files = path, self._source.grid, list(self._source.files)
        self.block_bytes = self._source.decoded_bytes + self._source.held_bytes
        self.legend: list[LandClass] = []
        with suppress(InputError):  # Reading its pixels reports it.
            self.legend = classes_of(self._source.name, may_name_zero=True)
        self.numbers: Mapping[int, int] = {}
        self.values: set[int] = set()
        self._unlabelled: set[int] = set()

    @staticmethod
    def find_unlabelled(
        rasters: Sequence["RasterLayer"], known: Mapping[int, str], name: str
    ) -> None:
        """Decide which values are no class, alike for all rasters of the folder or file `name`."""
        for declares_nodata in {raster._source.declares_nodata for raster in rasters}:
            alike = [each for each in rasters if each._source.declares_nodata == declares_nodata]
            counts = ValueCounts()
            for raster in alike:
                with (
                    suppress(InputError),  # Reading the pixels of its scene reports it.
                    gdal_cache(_GDAL_CACHE + raster.block_bytes),
                    closing(LabelRaster(raster._source)),
                ):
                    counts.add(raster._source)
            names = {entry.id: entry.name for each in alike for entry in each.legend}
            if len(names) > 1:  # A legend says what its raster's 0 is, whatever the known 0 is.
                names.setdefault(0, "unlabelled")
            names = {**known, **names}
            unlabelled = unlabelled_values(counts, names, declares_nodata, name)
            for raster in alike:
                raster._unlabelled, raster.values = unlabelled, counts.pixels.keys() - unlabelled
                raster.legend = [entry for entry in raster.legend if entry.id not in unlabelled]

    def on_grid(self, grid: Grid, scene: str) -> LabelRaster:
        """The labels of one scene."""
        return LabelRaster(
            classes_on_grid(self._source, grid, scene), self.numbers, self._unlabelled
        )

    def unused(self, placed: Sequence[Labels], scenes: str) -> list[str]:
        """Warnings for the labelled pixels that do not reach these scenes."""
        if not self.grid.is_placed or any(each.grid is self.grid for each in placed):
            return []
        boxes = [window_on_grid(each.grid.window, each.grid, self.grid) for each in placed]
        area, covered = self.grid.window.area, sum((box & self.grid.window).area for box in boxes)
        if area > max(_MOST_COUNTED_PIXELS, _MOST_COUNTED_SCENES * covered):
            return [
                f"About {area - covered:,} of the {area:,} pixels of {self.name} lie outside "
                f"{scenes}, and any labels there are left out."
            ]
        total = outside = missed = 0
        with closing(LabelRaster(self._source, unlabelled=self._unlabelled)) as whole:
            for piece in self.grid.window.split(SMALL_PIECE):
                rows, columns = np.nonzero(whole.read(piece) != UNLABELLED)
                centres = np.array([columns + piece.left, rows + piece.top]) + 0.5
                is_inside, is_used = np.zeros((2, rows.size), bool)
                for each, box in zip(placed, boxes, strict=True):
                    if rows.size and (box.grown(max(box.shape) // 10) & piece).area:
                        inside, used = self._reach(each, centres)
                        is_inside, is_used = is_inside | inside, is_used | used
                total += rows.size
                outside += int((~is_inside).sum())
                missed += int((is_inside & ~is_used).sum())
        causes = {
            f"lie outside {scenes}": outside,
            f"are finer than the pixels of {scenes} and miss their centres": missed,
        }
        return [
            f"{count:,} of the {total:,} labelled pixels of {self.name} {cause}, and are left out."
            for cause, count in causes.items()
            if count
        ]

    def _reach(self, placed: Labels, centres: Array) -> tuple[Array, Array]:
        """Which of these pixels lie on a scene, and which in one of its pixels that got a label."""
        grid = placed.grid
        places = np.floor(np.nan_to_num(pixels_on_grid(centres, self.grid, grid), nan=-1))
        inside = ((places >= 0) & (places < np.array(grid.shape[::-1])[:, None])).all(axis=0)
        used = inside.copy()
        if inside.any() and pixel_ratio(grid, self.grid) > _FINER:
            columns, rows = places[:, inside].astype(int)
            box = Window(*map(int, (rows.min(), columns.min(), rows.max() + 1, columns.max() + 1)))
            used[inside] = placed.read(box)[rows - box.top, columns - box.left] != UNLABELLED
        return inside, used
