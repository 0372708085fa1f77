"""Any raster that GDAL reads."""

import math
import queue
import threading
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import RasterioError

from rsdeploy_runtime.arrays import Array, Buffer
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.readers.cubes import SPATIAL_AXES
from rsdeploy_runtime.readers.envi import Header
from rsdeploy_runtime.readers.raw import raw_reader
from rsdeploy_runtime.readers.storage import files_of, storage_of
from rsdeploy_runtime.readers.truncation import require_whole
from rsdeploy_runtime.scenes.rasters import (
    OPEN_SOURCES,
    allows_direct_reads,
    describe_bands,
    grid_of,
    open_raster,
    subdataset,
    unreadable,
)
from rsdeploy_runtime.scenes.samples import Samples
from rsdeploy_runtime.scenes.sources import Source, empty_cube
from rsdeploy_runtime.scenes.windows import Window

# GDAL fails once all files of its pool are in use, and a VRT of VRTs uses two for a read.
_VRT_READERS = threading.Semaphore(max(1, OPEN_SOURCES // 2))


class RasterSource(Source):
    """A file that GDAL reads."""

    def __init__(self, path: PathLike, part: str | None = None) -> None:
        self.name = path = subdataset(path, part) if part else str(path)
        dataset = open_raster(path)
        header = Header(dataset)
        require_whole(dataset)
        _require_bands_first(dataset)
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
        self._extreme = _rounded_extreme(dataset)
        self._scale, self._offset = header.scaling(
            np.array(dataset.scales), np.array(dataset.offsets)
        )
        self.declares_nodata = dataset.nodata is not None
        flags = dict(zip(dataset.indexes, dataset.mask_flag_enums, strict=True))
        shared = [band for band in flags if MaskFlags.per_dataset in flags[band]]
        self._mask_bands = shared[:1] + [band for band in flags if not flags[band]]
        self._has_one_type = len(set(dataset.dtypes)) == 1
        self.grid = header.placed(grid_of(dataset))
        self.sensor = header.with_good_bands(describe_bands(dataset))
        # GDAL takes alpha as a mask only beside one band or three.
        is_alpha = [kind == ColorInterp.alpha for kind in dataset.colorinterp]
        self._alphas = [] if shared or all(is_alpha) else np.flatnonzero(is_alpha).tolist()
        if self._alphas:
            self.sensor = replace(
                self.sensor, used=[b for b in self.sensor.used_bands if not is_alpha[b]]
            )
        self.files = tuple(files_of(dataset))
        self.pixel_bytes = dataset.count * self._dtype.itemsize
        self.block, self.decoded_bytes, self.held_bytes = storage_of(dataset, self._is_direct)
        # Direct reads are plain copies in the file's own order. GDAL's cache is band by band.
        self._interleaved = self._is_direct and dataset.interleaving == Interleaving.pixel
        self._turn = _VRT_READERS if dataset.driver == "VRT" else nullcontext()
        self._raw = raw_reader(dataset, header, self._is_direct)

    def read(self, window: Window, buffer: Buffer) -> Samples:
        with self._turn:
            return self._read(window, buffer)

    def _read(self, window: Window, buffer: Buffer) -> Samples:
        try:
            dataset = self._idle.get_nowait()
        except queue.Empty:
            dataset = open_raster(self.name, self._is_direct)
        try:
            cube = self._cube(dataset, window, buffer)
            if self._extreme:
                (np.maximum if self._extreme < 0 else np.minimum)(cube, self._extreme, out=cube)
            masked = (cube[self._alphas] == 0).any(axis=0).ravel() if self._alphas else None
            for band in self._mask_bands:
                hidden = dataset.read_masks(band, window=window.ranges).ravel() == 0
                masked = hidden if masked is None else masked | hidden
        except (RasterioError, OSError) as error:
            raise unreadable(self.name, error) from error
        finally:
            self._idle.put(dataset)
        data = cube.reshape(len(cube), -1)
        every = np.arange(len(cube), dtype=np.int32)
        return Samples(data, every, self._nodata, self._scale, self._offset, masked)

    def _cube(self, dataset: Any, window: Window, buffer: Buffer) -> Array:
        if self._raw and (cube := self._raw.read(dataset, window, buffer)) is not None:
            return cube
        cube = empty_cube(buffer, self.sensor.bands, window, self._dtype, self._interleaved)
        if self._has_one_type:
            dataset.read(window=window.ranges, out=cube)
        else:
            for band, plane in enumerate(cube, start=1):
                plane[...] = dataset.read(band, window=window.ranges)
        return cube

    def close(self) -> None:
        while not self._idle.empty():
            self._idle.get().close()


def _require_bands_first(dataset: Any) -> None:
    """GDAL takes a netCDF's last two axes for the ground, whatever they are."""
    if (axis := dataset.tags().get("NETCDF_DIM_EXTRA", "").strip("{}").lower()) in SPATIAL_AXES:
        raise InputError(
            f"{dataset.name} has `{axis}` where GDAL expects the bands. Save it as netCDF-4, or "
            "with the bands first."
        )


def _rounded_extreme(dataset: Any) -> np.float32 | None:
    """A nodata value like -3.40282e+38: an end of float32's range, printed with too few digits."""
    if dataset.nodata is None or set(dataset.dtypes) != {"float32"}:
        return None
    stored = np.float32(_as_stored(dataset.nodata, "float32"))
    return stored if 3.4e38 <= abs(stored) < np.finfo(np.float32).max else None


def _as_stored(nodata: float | None, dtype: str) -> float:
    """A band's nodata value, rounded as its pixels are."""
    if nodata is None:
        return math.nan
    with np.errstate(over="ignore"):
        return float(np.float32(nodata)) if dtype == "float32" else nodata
