"""Opening raster files with GDAL, and what they say of themselves."""

import math
import os
import threading
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from rsdeploy_runtime.bundle.manifest import Sensor
from rsdeploy_runtime.errors import InputError, one_line
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.scenes.windows import Shape, Window

_WARNINGS_LOCK = threading.Lock()  # The warning filters are shared by all threads.


@dataclass(frozen=True)
class Grid:
    """A raster's size and, if it has one, its place on the ground."""

    shape: Shape
    crs: Any = None
    transform: Any = None
    gcps: Any = None
    rpcs: Any = None

    @property
    def window(self) -> Window:
        return Window.at(0, 0, self.shape)


class _CachingReader(DatasetReader):  # type: ignore[misc]
    """Each `read` rebuilds these lists, holding the GIL: for 400 bands, 2 ms a call."""

    @cached_property
    def mask_flag_enums(self) -> Any:
        return super().mask_flag_enums

    @cached_property
    def indexes(self) -> Any:
        return super().indexes


def open_quietly(path: PathLike, mode: str = "r", **profile: Any) -> Any:
    """`rasterio.open`, without its warning that a scene has no georeferencing."""
    with _WARNINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, **profile)


def open_raster(path: PathLike, direct: bool = False) -> Any:
    """Open a raster of real numbers, or say why that is not possible.

    `direct` bypasses GDAL's block cache. Use it only where `allows_direct_reads`.
    """
    if os.path.isdir(path):  # noqa: PTH112 (pathlib raises on a name that is too long)
        raise InputError(f"{path} is a folder. Name one raster file.")
    try:
        # GDAL would pass off one huge strip as many small ones, and hide what reading it takes.
        with rasterio.Env(GTIFF_DIRECT_IO=direct, GDAL_ENABLE_TIFF_SPLIT=False):
            dataset = open_quietly(path)
    except RasterioError as error:
        if not os.path.exists(path):  # noqa: PTH110
            raise InputError(f"{path} does not exist. Check the path.") from error
        raise unreadable(str(path), error) from error
    if type(dataset) is DatasetReader:
        dataset.__class__ = _CachingReader
    problem = None
    if dataset.count == 0 or any("complex" in dtype for dtype in dataset.dtypes):
        problem = "has no bands of real numbers. Convert it, for example with gdal_translate."
    elif _is_short_envi(dataset):
        problem = "is shorter than its header says. Copy it again, or correct the header."
    if problem:
        dataset.close()
        raise InputError(f"{path} {problem}")
    return dataset


def allows_direct_reads(dataset: Any) -> bool:
    """Whether it is a whole, uncompressed TIFF. Direct reads do not report a missing strip."""
    path = Path(dataset.name)
    if dataset.driver != "GTiff" or dataset.compression is not None or not path.is_file():
        return False
    sizes = zip(dataset.shape, dataset.block_shapes[0], strict=True)
    last_row, last_column = ((size - 1) // side for size, side in sizes)
    end = block_end(dataset, dataset.count, last_row, last_column)
    return end is not None and max(end, _raw_bytes(dataset)) <= path.stat().st_size


def block_end(dataset: Any, band: int, row: int, column: int) -> int | None:
    """Where a TIFF's block ends in its file, or None if it was never written."""
    start, length = (
        int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", bidx=band) or 0)
        for item in ("OFFSET", "SIZE")
    )
    return start + length if length else None


def unreadable(name: str, error: Exception) -> InputError:
    """The error for a file that GDAL fails on."""
    return InputError(f"Cannot read {name}: {one_line(error)}. Check that it is a whole raster.")


def grid_of(dataset: Any) -> Grid:
    """The grid of a rasterio dataset."""
    transform = None if dataset.transform.is_identity else dataset.transform
    points, points_crs = dataset.gcps
    gcps = points if points and transform is None else None
    return Grid(dataset.shape, points_crs if gcps else dataset.crs, transform, gcps, dataset.rpcs)


def describe_bands(dataset: Any) -> Sensor:
    """The bands of a rasterio dataset, with their wavelengths and units where it has them."""
    tags = [{k.lower(): v for k, v in dataset.tags(band).items()} for band in dataset.indexes]
    units = [unit or None for unit in dataset.units] if any(dataset.units) else None
    try:
        wavelengths = [float(band["wavelength"]) for band in tags]
    except (KeyError, ValueError):
        return Sensor(dataset.count, units=units)
    return Sensor(dataset.count, wavelengths, tags[0].get("wavelength_units"), units)


def _raw_bytes(dataset: Any) -> int:
    return int(math.prod(dataset.shape) * sum(np.dtype(dtype).itemsize for dtype in dataset.dtypes))


def _is_short_envi(dataset: Any) -> bool:
    """GDAL would read the missing part as zeros."""
    header, path = dataset.tags(ns="ENVI"), Path(dataset.name)
    if dataset.driver != "ENVI" or header.get("file_compression", "0") != "0" or not path.is_file():
        return False
    offset = header.get("header_offset", "0")
    return path.stat().st_size < (int(offset) if offset.isdecimal() else 0) + _raw_bytes(dataset)
