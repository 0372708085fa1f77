"""A raster of class numbers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from rasterio.errors import RasterioError

from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.scenes.maps import LARGEST_CLASS
from rsdeploy_runtime.scenes.rasters import grid_of, open_raster, unreadable
from rsdeploy_runtime.scenes.windows import Window

UNLABELLED = -1
_SCAN = (256, 4096)


class LabelRaster:
    """Labels or a map. Pixels at its nodata value, or at 0 if it declares none, have no class."""

    def __init__(self, name: str, dataset: Any) -> None:
        if dataset.count != 1:
            raise InputError(f"{name} has {dataset.count} bands. Give one band of class numbers.")
        self.name, self.dataset, self.grid = name, dataset, grid_of(dataset)

    def read(self, window: Window) -> Array:
        """Class numbers as int32; `UNLABELLED` where there is none, and outside the grid."""
        inside = window & self.grid.window
        try:
            stored = self.dataset.read(1, window=inside.ranges, masked=True)
        except RasterioError as error:
            raise unreadable(self.name, error) from error
        has_class = ~np.ma.getmaskarray(stored) & ~np.isnan(stored.data)
        if self.dataset.nodata is None:
            has_class &= stored.data != 0
        values = stored.data[has_class]
        wrong = values[
            (values < 0) | (values > np.int32(LARGEST_CLASS)) | (values != values.round())
        ]
        if wrong.size:
            raise InputError(
                f"{self.name} holds {wrong[0]}, but classes are whole numbers up to "
                f"{LARGEST_CLASS}. If it means unlabelled, declare it as the file's nodata value."
            )
        labels = np.full(window.shape, UNLABELLED, np.int32)
        inside.within(labels, window)[has_class] = values
        return labels

    def scan(self) -> Iterator[tuple[Window, Array]]:
        """The pieces that hold any label, one at a time."""
        is_empty = True
        for window in self.grid.window.split(_SCAN):
            labels = self.read(window)
            if labels.max() != UNLABELLED:
                is_empty = False
                yield window, labels
        if is_empty:
            raise InputError(
                f"{self.name} has no labelled pixel: all are {self.dataset.nodata or 0:g}, which "
                "means unlabelled. Give a raster with class numbers."
            )


@contextmanager
def open_labels(path: PathLike) -> Iterator[LabelRaster]:
    """Open a label raster or a map."""
    with open_raster(path) as dataset:
        yield LabelRaster(str(path), dataset)
