"""The stored pixels of one file that GDAL opens, by the fastest way that its layout allows."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import Interleaving
from rasterio.errors import RasterioError

from rsdeploy_runtime.core import Array, Buffer, Samples, StoredRows, Window, empty_cube
from rsdeploy_runtime.io.fast.compressed_tiff import CompressedBlocks, compressed_reader
from rsdeploy_runtime.io.fast.switch import fast_readers_are_on
from rsdeploy_runtime.io.fast.uncompressed import (
    EnviLines,
    PlainRows,
    RawReader,
    TiffBlocks,
    has_verbatim_pixels,
)
from rsdeploy_runtime.io.formats.envi import EnviHeader
from rsdeploy_runtime.io.formats.truncation import (
    changed_file,
    file_sizes,
    require_sizes,
    require_whole,
)
from rsdeploy_runtime.io.gdal import OPEN_SOURCES, allows_direct_reads, open_raster
from rsdeploy_runtime.io.read_errors import CHECK_RASTER, reading_file
from rsdeploy_runtime.io.storage import files_of, storage_of

# GDAL fails once all files of its pool are in use, and a VRT of VRTs uses two for a read.
_VRT_READERS = threading.Semaphore(max(1, OPEN_SOURCES // 2))
_MOST_MEASURED = 64  # So many files have their sizes checked after each read.


class DatasetPool:
    """Lends GDAL datasets, each to one thread at a time, and keeps one for each thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[tuple[tuple[str, bool], Any]] = []

    @contextmanager
    def lend(self, name: str, direct: bool) -> Iterator[Any]:
        key = name, direct
        with self._lock:
            place = next((n for n, (held, _) in enumerate(self._idle) if held == key), 0)
            held, dataset = self._idle.pop(place) if self._idle else (None, None)
        if held != key:
            if dataset is not None:
                dataset.close()
            dataset = open_raster(name, direct)
        try:
            yield dataset
        finally:
            with self._lock:
                self._idle.append((key, dataset))

    def close(self) -> None:
        """Release the files, until the next read."""
        while self._idle:
            self._idle.pop()[1].close()


class RasterFile:
    """The stored pixels of one file. Any number of threads may read at once.

    Attributes:
        is_interleaved: Whether a read gives the bands of each pixel side by side.
        pixel_bytes: What a read takes for each pixel.
        reads_any_window: As for a `Source`.
    """

    def __init__(self, name: str, pool: DatasetPool) -> None:
        self.name, self._pool = name, pool
        with pool.lend(name, False) as dataset:
            self.header = EnviHeader(dataset)
            require_whole(dataset)
            self._is_direct = allows_direct_reads(dataset)
            self.bands, self.shape, self.driver = dataset.count, dataset.shape, dataset.driver
            self.dtype = np.result_type(*dataset.dtypes)
            self.has_one_type = len(set(dataset.dtypes)) == 1
            self.files, self.storage = files_of(dataset), storage_of(dataset, self._is_direct)
            self._sizes = file_sizes(self.files[:_MOST_MEASURED])
            self.files += self.header.files
            self.pixel_bytes = self.bands * self.dtype.itemsize
            # Direct reads are plain copies in the file's own order. GDAL's cache is band by band.
            self.is_interleaved = self._is_direct and dataset.interleaving == Interleaving.pixel
            self._raw = self._fast_reader(dataset) if fast_readers_are_on() else None
            self.reads_any_window = isinstance(self._raw, PlainRows)
            if isinstance(self._raw, CompressedBlocks):
                self.storage, self.is_interleaved = self._raw.storage, True

    def _fast_reader(self, dataset: Any) -> RawReader | None:
        if self.header.is_plain and Path(dataset.name).is_file():
            return EnviLines(dataset, self.header.offset, self.header.interleave)
        if self._is_direct and has_verbatim_pixels(dataset):
            return TiffBlocks(dataset)
        return compressed_reader(dataset)

    @contextmanager
    def dataset(self) -> Iterator[Any]:
        """Lend the file, open in rasterio."""
        turn = _VRT_READERS if self.driver == "VRT" else nullcontext()
        with turn, self._pool.lend(self.name, self._is_direct) as dataset:
            if (dataset.count, dataset.shape) != (self.bands, self.shape):
                raise changed_file(self.name)
            with reading_file(self.name, RasterioError, OSError, fix=CHECK_RASTER):
                yield dataset
                require_sizes(self._sizes)

    def expect_all(self) -> None:
        """Take the promise of `Source.expect_all`."""
        if self._raw:
            self._raw.expect_all()

    def stored_rows(self, window: Window, like: Samples) -> StoredRows | None:
        """Return where a window lies in the file, if the engine can read it by itself."""
        if not isinstance(raw := self._raw, PlainRows):
            return None
        with self.dataset() as dataset:
            runs = raw.runs(dataset, window)
        return runs and StoredRows(raw.path, *runs, raw.is_interleaved, like)

    def read(self, window: Window, buffer: Buffer) -> Array:
        """Return (bands, rows, columns), in `buffer`."""
        with self.dataset() as dataset:
            if self._raw and (cube := self._raw.read(dataset, window, buffer)) is not None:
                return cube
            cube = empty_cube(buffer, self.bands, window, self.dtype, self.is_interleaved)
            if self.has_one_type:
                dataset.read(window=window.ranges, out=cube)
            else:
                for band, plane in enumerate(cube, start=1):
                    plane[...] = dataset.read(band, window=window.ranges)
            return cube
