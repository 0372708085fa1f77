"""Brings a raster of labels onto scenes' grids, and counts the labels that are lost."""

from collections.abc import Mapping, Sequence
from contextlib import closing, suppress

import numpy as np

from rsdeploy.labels.interface import SMALL_PIECE, UNLABELLED, Labels
from rsdeploy.labels.overlapping_scenes import classes_at, lie_in, pixel_centres
from rsdeploy.labels.reading.raster_legends import classes_of
from rsdeploy.labels.reading.rasters import LabelRaster
from rsdeploy.labels.reading.unlabelled_values import ValueCounts, unlabelled_values
from rsdeploy_runtime.core import Array, Grid, InputError, LandClass, warn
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
        numbers: The number that each class of the legend has among all labels.
        values: The class numbers that it holds, or that the rasters of its folder do.
        block_bytes: What must be decoded to read any of it: all, if it is stored as one strip.
    """

    def __init__(self, path: str) -> None:
        self._source = open_source(path, ShapeHints("labels"))
        self._source.close()
        self.name, self.grid, self.files = path, self._source.grid, list(self._source.files)
        self.block_bytes = self._source.decoded_bytes + self._source.held_bytes
        self.legend: list[LandClass] = []
        with suppress(InputError):  # A damaged file is reported when its pixels are read.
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
            alike = [r for r in rasters if r._source.declares_nodata == declares_nodata]
            counts = ValueCounts()
            for raster in alike:
                with (
                    suppress(InputError),  # A damaged file is reported with its scene.
                    gdal_cache(_GDAL_CACHE + raster.block_bytes),
                    closing(LabelRaster(raster._source)),
                ):
                    counts.add(raster._source)
            names = {entry.id: entry.name for raster in alike for entry in raster.legend}
            if len(names) > 1:  # A legend says what its raster's 0 is, whatever the known 0 is.
                names.setdefault(0, "unlabelled")
            names = {**known, **names}
            unlabelled = unlabelled_values(counts, names, declares_nodata, name)
            for raster in alike:
                raster._unlabelled, raster.values = unlabelled, counts.pixels.keys() - unlabelled
                raster.legend = [entry for entry in raster.legend if entry.id not in unlabelled]

    def on_grid(self, grid: Grid, scene: str) -> LabelRaster:
        """Return the labels of one scene."""
        source = classes_on_grid(self._source, grid, scene)
        return LabelRaster(source, self.numbers, self._unlabelled)

    def warn_of_unused(self, placed: Sequence[Labels], scenes: str) -> None:
        """Count the labelled pixels that do not reach these scenes."""
        if not self.grid.is_placed or any(part.grid is self.grid for part in placed):
            return
        boxes = [window_on_grid(part.grid.window, part.grid, self.grid) for part in placed]
        area, covered = self.grid.window.area, sum((box & self.grid.window).area for box in boxes)
        if area > max(_MOST_COUNTED_PIXELS, _MOST_COUNTED_SCENES * covered):
            warn(
                f"About {area - covered:,} of the {area:,} pixels of {self.name} lie outside "
                f"{scenes}, and any labels there are left out."
            )
            return
        total = outside = missed = 0
        with closing(LabelRaster(self._source, unlabelled=self._unlabelled)) as whole:
            for piece in self.grid.window.split(SMALL_PIECE):
                centres = pixel_centres(piece, whole.read(piece) != UNLABELLED)
                is_inside, is_used = np.zeros((2, centres.shape[1]), bool)
                for part, box in zip(placed, boxes, strict=True):
                    if centres.size and (box.grown(max(box.shape) // 10) & piece).area:
                        inside, used = self._reach(part, centres)
                        is_inside, is_used = is_inside | inside, is_used | used
                total += centres.shape[1]
                outside += int((~is_inside).sum())
                missed += int((is_inside & ~is_used).sum())
        labelled = f"of the {total:,} labelled pixels of {self.name}"
        if outside:
            warn(f"{outside:,} {labelled} lie outside {scenes}, and are left out.")
        if missed:
            warn(
                f"{missed:,} {labelled} are finer than the pixels of {scenes} and miss their "
                "centres, and are left out."
            )

    def _reach(self, placed: Labels, centres: Array) -> tuple[Array, Array]:
        """Tell which of these pixels lie on a scene, and which in a pixel that got a label."""
        places = pixels_on_grid(centres, self.grid, placed.grid)
        inside = lie_in(placed.grid.window, places)
        if inside.any() and pixel_ratio(placed.grid, self.grid) > _FINER:
            return inside, classes_at(placed, placed.grid, places) >= 0
        return inside, inside
