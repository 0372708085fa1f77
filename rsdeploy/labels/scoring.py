"""Scores maps on labels."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import rasterio

from rsdeploy.labels.accuracy import Confusion
from rsdeploy.labels.opening import LabelSet
from rsdeploy.labels.raster import LabelRaster
from rsdeploy_runtime.bundle.manifest import LandClass
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.readers.addresses import Address
from rsdeploy_runtime.readers.cubes import Expected
from rsdeploy_runtime.readers.opening import open_source
from rsdeploy_runtime.scenes.maps import stored_classes
from rsdeploy_runtime.scenes.rasters import open_raster

GDAL_CACHE = 32_000_000


def classes_of(path: str | Path) -> list[LandClass]:
    """The classes that a map names. Only GeoTIFFs do."""
    if Address.parse(path).suffix not in (".tif", ".tiff"):
        return []
    with open_raster(path) as dataset:
        return stored_classes(dataset)


def score_maps(
    maps: Mapping[str, str | Path], labels: LabelSet, is_folder: bool
) -> tuple[dict[str, Any], dict[str, str]]:
    """The scores of all maps together, and the error of each one of a folder that was left out."""
    total, failed = Confusion(), {}
    labels.warn_of_unpaired(maps)
    with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE):
        for name, path in maps.items():
            confusion = Confusion()
            try:
                if any(labels.names.get(c.id) != c.name for c in classes_of(path)):
                    raise InputError(
                        f"{path} has other classes than the first map. Score it alone."
                    )
                with closing(LabelRaster(open_source(path, Expected("labels")))) as said:
                    truth = labels.on_grid(name, said.name, said.grid, is_folder)
                    for window, numbers in truth.scan():
                        confusion.add(numbers, said.read(window))
            except InputError as error:
                if not is_folder:
                    raise
                failed[name] = str(error)
            else:
                total.update(confusion)
    if not total and failed:
        raise InputError(next(iter(failed.values())))
    if not total:
        first = next(iter(maps.values()))
        labels.require_any([], f"{first} and the other maps" if is_folder else str(first))
    return total.scores(labels.names), failed
