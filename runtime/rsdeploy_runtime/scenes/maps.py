"""Writing maps and confidence as tiled, compressed GeoTIFFs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.manifest import LandClass
from rsdeploy_runtime.scenes.rasters import Grid, block_end, open_quietly
from rsdeploy_runtime.scenes.windows import Shape

NO_CONFIDENCE = 0.0
LARGEST_CLASS = 65534
_NAME_TAG = "CLASS_"


def class_numbers(classes: Sequence[LandClass]) -> Array:
    """Each class's number in a map, and last the nodata value: 0, unless that is a class."""
    ids = [entry.id for entry in classes]
    dtype = np.uint8 if max(ids) < 255 else np.uint16
    return np.array([*ids, np.iinfo(dtype).max if 0 in ids else 0], dtype)


def class_names(dataset: Any) -> dict[int, str]:
    """The class names stored in a map that is open in rasterio."""
    tags = {key.removeprefix(_NAME_TAG): name for key, name in dataset.tags(1).items()}
    return {int(key): name for key, name in tags.items() if key.isdecimal()}


@contextmanager
def create_map(path: Path, grid: Grid, block: Shape, classes: Sequence[LandClass]) -> Iterator[Any]:
    """Open a map for writing, with its colours and class names."""
    numbers = class_numbers(classes)
    with _create(path, grid, block, dtype=numbers.dtype, nodata=int(numbers[-1])) as dataset:
        dataset.write_colormap(1, {entry.id: (*entry.rgb, 255) for entry in classes})
        dataset.update_tags(1, **{f"{_NAME_TAG}{entry.id}": entry.name for entry in classes})
        dataset.set_band_description(1, "class")
        yield dataset


@contextmanager
def create_confidence(path: Path, grid: Grid, block: Shape) -> Iterator[Any]:
    """Open a raster for the probability of each pixel's class."""
    with _create(path, grid, block, dtype="float32", nodata=NO_CONFIDENCE, predictor=3) as dataset:
        dataset.set_band_description(1, "confidence")
        yield dataset


@contextmanager
def _create(path: Path, grid: Grid, block: Shape, **profile: Any) -> Iterator[Any]:
    profile.update(driver="GTiff", count=1, height=grid.shape[0], width=grid.shape[1])
    profile.update(tiled=True, blockysize=block[0], blockxsize=block[1])
    profile.update(compress="deflate", zlevel=1, bigtiff="IF_SAFER")
    profile.update(crs=grid.crs, transform=grid.transform, gcps=grid.gcps, rpcs=grid.rpcs)
    with open_quietly(path, "w", **profile) as dataset:
        yield dataset
    _require_whole(path)


def _require_whole(path: Path) -> None:
    """GDAL writes its last blocks and their index on closing, where a failure raises nothing."""
    size = path.stat().st_size
    with open_quietly(path) as dataset:
        for (row, column), _ in dataset.block_windows(1):
            if (block_end(dataset, 1, row, column) or size + 1) > size:
                raise OSError("not every block reached the disk")
