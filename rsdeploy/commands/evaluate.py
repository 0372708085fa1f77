"""`rsdeploy evaluate`."""

from typing import Any

import rasterio

from rsdeploy.labels.accuracy import Confusion
from rsdeploy.labels.raster import LabelRaster
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.scenes.maps import class_names
from rsdeploy_runtime.scenes.rasters import open_raster
from rsdeploy_runtime.scenes.scene import require_same_grid
from rsdeploy_runtime.scenes.sources import RasterSource

_GDAL_CACHE = 64_000_000


def evaluate(map: PathLike, *, labels: PathLike) -> dict[str, Any]:
    """Score a map on a raster of labels. A labelled pixel that the map leaves out counts as wrong.

    Returns `pixels`, `unclassified_pixels`, `overall_accuracy`, `average_accuracy`, `kappa`,
    `classes` (each with `id`, `name`, `pixels`, `precision` and `recall`) and `confusion_matrix`
    (true classes down, predicted across). Figures are fractions, or None where undefined.
    """
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE), open_raster(map) as dataset:
        said, truth = LabelRaster(RasterSource(map)), LabelRaster(RasterSource(labels))
        require_same_grid(truth.name, truth.grid, said.name, said.grid)
        confusion = Confusion()
        for window, numbers in truth.scan():
            confusion.add(numbers, said.read(window))
        if not confusion:
            raise InputError(f"{labels} has no labelled pixel.")
        return confusion.scores(class_names(dataset))
