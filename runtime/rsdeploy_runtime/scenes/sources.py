"""Windowed readers for one sensor: a raster file, or an array."""

import math
import queue
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from rasterio.enums import Interleaving, MaskFlags
from rasterio.errors import RasterioError

from rsdeploy_runtime.arrays import Array, Buffer
from rsdeploy_runtime.bundle.manifest import Sensor
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.scenes.rasters import (
    Grid,
    allows_direct_reads,
    describe_bands,
    grid_of,
    open_raster,
    unreadable,
)
from rsdeploy_runtime.scenes.samples import Samples
from rsdeploy_runtime.scenes.storage import files_of, storage_of
from rsdeploy_runtime.scenes.windows import Shape, Window


class Source(ABC):
    """One sensor's bands. Any number of threads may read at once.

    Attributes:
        name: What to call it in a message.
        block: The shape of the least piece that can be read without waste.
        pixel_bytes: The size of all bands of a stored pixel.
        decoded_bytes: What GDAL must hold to serve a read, for each reading thread.
        files: The files that hold it.
    """

    name: str
    grid: Grid
    sensor: Sensor
    block: Shape
    pixel_bytes: int
    decoded_bytes: int = 0
    files: tuple[str, ...] = ()

    @abstractmethod
    def read(self, window: Window, buffer: Buffer) -> Samples:
        """The pixels of a window inside the grid, row by row. They may live in `buffer`."""

    def close(self) -> None:  # noqa: B027 (not every source holds a file)
        """Release the files, until the next read."""


class Derived(Source):
    """Another source, seen differently. It starts as that one's like."""

    def __init__(self, source: Source) -> None:
        self.source, self.name, self.files = source, source.name, source.files
        self.grid, self.sensor, self.block = source.grid, source.sensor, source.block
        self.pixel_bytes, self.decoded_bytes = source.pixel_bytes, source.decoded_bytes

    def close(self) -> None:
        self.source.close()


class ArraySource(Source):
    """An array of (bands, rows, columns). NaN, infinities and masked entries are no data."""

    def __init__(self, array: Any, sensor: str) -> None:
        self.name = f"The {sensor} array"
        self._array = np.asanyarray(array)
        if self._array.ndim != 3 or not self._array.size or self._array.dtype.kind not in "iuf":
            raise InputError(
                f"{self.name} has shape {self._array.shape} and type {self._array.dtype}. "
                "Pass real numbers as (bands, rows, columns); for one band, use array[None]."
            )
        bands, rows, columns = self._array.shape
        self.grid, self.sensor = Grid((rows, columns)), Sensor(bands)
        self.block = (64, 256)
        self.pixel_bytes = bands * self._array.itemsize

    def read(self, window: Window, buffer: Buffer) -> Samples:
        part, bands = window.within(self._array, self.grid.window), self.sensor.bands
        is_interleaved = abs(part.strides[0]) < abs(part.strides[2])
        cube = _cube(buffer, bands, window, part.dtype.newbyteorder("="), is_interleaved)
        cube[...] = part
        masked = np.ma.getmaskarray(part).any(axis=0).ravel() if np.ma.is_masked(part) else None
        return Samples.plain(cube.reshape(bands, -1), masked)


class RasterSource(Source):
    """A file that GDAL reads."""

    def __init__(self, path: PathLike) -> None:
        self.name = str(path)
        dataset = open_raster(path)
        self._is_direct = allows_direct_reads(dataset)
        if self._is_direct:
            dataset.close()
            dataset = open_raster(path, direct=True)
        # A GDAL dataset serves one thread at a time.
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._idle.put(dataset)
        self._dtype = np.result_type(*dataset.dtypes)
        bands = zip(dataset.nodatavals, dataset.dtypes, strict=True)
        self._nodata = np.array([_as_stored(value, dtype) for value, dtype in bands])
        self._scale, self._offset = np.array(dataset.scales), np.array(dataset.offsets)
        flags = dict(zip(dataset.indexes, dataset.mask_flag_enums, strict=True))
        shared = [band for band in flags if MaskFlags.per_dataset in flags[band]]
        self._mask_bands = shared[:1] + [band for band in flags if not flags[band]]
        self._has_one_type = len(set(dataset.dtypes)) == 1
        self.grid, self.sensor = grid_of(dataset), describe_bands(dataset)
        self.files = tuple(files_of(dataset))
        self.pixel_bytes = dataset.count * self._dtype.itemsize
        self.block, self.decoded_bytes = storage_of(dataset, self._is_direct)
        # Direct reads are plain copies in the file's own order. GDAL's cache is band by band.
        self._interleaved = self._is_direct and dataset.interleaving == Interleaving.pixel

    def read(self, window: Window, buffer: Buffer) -> Samples:
        try:
            dataset = self._idle.get_nowait()
        except queue.Empty:
            dataset = open_raster(self.name, self._is_direct)
        try:
            bands = self.sensor.bands
            cube = _cube(buffer, bands, window, self._dtype, self._interleaved)
            if self._has_one_type:
                dataset.read(window=window.ranges, out=cube)
            else:
                for band, plane in enumerate(cube, start=1):
                    plane[...] = dataset.read(band, window=window.ranges)
            masked = None
            for band in self._mask_bands:
                hidden = dataset.read_masks(band, window=window.ranges).ravel() == 0
                masked = hidden if masked is None else masked | hidden
        except RasterioError as error:
            raise unreadable(self.name, error) from error
        finally:
            self._idle.put(dataset)
        every = np.arange(bands, dtype=np.int32)
        return Samples(
            cube.reshape(bands, -1), every, self._nodata, self._scale, self._offset, masked
        )

    def close(self) -> None:
        while not self._idle.empty():
            self._idle.get().close()


def _as_stored(nodata: float | None, dtype: str) -> float:
    """A band's nodata value, rounded as its pixels are."""
    if nodata is None:
        return math.nan
    with np.errstate(over="ignore"):
        return float(np.float32(nodata)) if dtype == "float32" else nodata


def _cube(buffer: Buffer, bands: int, window: Window, dtype: Any, interleaved: bool) -> Array:
    if interleaved:
        return buffer.shaped((*window.shape, bands), dtype).transpose(2, 0, 1)
    return buffer.shaped((bands, *window.shape), dtype)
