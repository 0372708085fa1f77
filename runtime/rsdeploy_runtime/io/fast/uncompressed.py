"""Uncompressed pixels, straight from the file.

GDAL copies them twice or more, and rasterio holds the GIL for each band. These readers take only
the plainest layouts, and leave the rest to GDAL.
"""

import os
from abc import ABC, abstractmethod
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import Interleaving, MaskFlags

from rsdeploy_runtime.core import Array, Buffer, Window, empty_cube, read_runs
from rsdeploy_runtime.io.fast.tiff_tags import FILL_ORDER, number_tags, stored_type
from rsdeploy_runtime.io.gdal import block_extent, raw_bytes

_CONVERTED_BY_GDAL = {"NBITS", "SOURCE_COLOR_SPACE"}


class RawReader(ABC):
    """Reads a file's pixels without GDAL. Any number of threads may read at once."""

    def __init__(self, dataset: Any) -> None:
        self.path = Path(dataset.name).absolute()
        self._dtype = np.dtype(dataset.dtypes[0])
        self._bands, (self._rows, self._columns) = dataset.count, dataset.shape

    @abstractmethod
    def read(self, dataset: Any, window: Window, buffer: Buffer) -> Array | None:
        """Return (bands, rows, columns), or None for a window that is GDAL's to read."""

    def expect_all(self) -> None:  # noqa: B027 (only some can gain by it)
        """Take the promise of `Source.expect_all`."""


def has_verbatim_pixels(dataset: Any) -> bool:
    """Tell whether a TIFF's blocks, once decompressed, are arrays of (rows, columns, bands)."""
    if dataset.interleaving != Interleaving.pixel:
        return False
    structure = {*dataset.tags(ns="IMAGE_STRUCTURE"), *dataset.tags(1, ns="IMAGE_STRUCTURE")}
    return stored_type(Path(dataset.name), "u2").isnative and not structure & _CONVERTED_BY_GDAL


class PlainRows(RawReader):
    """A file in which each row of a window is a few runs of bytes."""

    is_interleaved = True

    @abstractmethod
    def runs(self, dataset: Any, window: Window) -> tuple[Array, Array] | None:
        """Return the `places` and `lengths` of `StoredRows`, or None if some were never written."""

    def read(self, dataset: Any, window: Window, buffer: Buffer) -> Array | None:
        if not (stored := self.runs(dataset, window)):
            return None
        places, lengths = stored[0].T, stored[1][:, None]
        cube = empty_cube(buffer, self._bands, window, self._dtype, self.is_interleaved)
        starts, rows = lengths.cumsum(axis=0) - lengths, np.arange(window.shape[0])
        runs = np.empty((*places.shape, 3), np.int64)
        runs[..., 0], runs[..., 2] = places, lengths
        if self.is_interleaved:
            runs[..., 1], memory = rows * lengths.sum() + starts, cube.transpose(1, 2, 0)
        else:
            runs[..., 1], memory = rows * lengths + starts * len(rows), cube
        with self.path.open("rb", buffering=0) as file:
            failure = read_runs(file.fileno(), runs.reshape(-1, 3), memory.ravel().view(np.uint8))
        if failure:
            raise OSError(os.strerror(failure) if failure > 0 else "it ends early")
        return cube


class TiffBlocks(PlainRows):
    """Reads a TIFF's pixel-interleaved strips or tiles."""

    def runs(self, dataset: Any, window: Window) -> tuple[Array, Array] | None:
        rows, columns = dataset.block_shapes[0]
        pixel = self._bands * self._dtype.itemsize
        down = range(window.top // rows, -(-window.bottom // rows))
        across = range(window.left // columns, -(-window.right // columns))
        extents = [[block_extent(dataset, 1, row, column) for column in across] for row in down]
        blocks = np.array([[(block.start, len(block)) for block in row] for row in extents])
        block_rows, lines = np.divmod(np.arange(window.top, window.bottom)[:, None], rows)
        starts, sizes = blocks[block_rows[:, 0] - down.start].transpose(2, 0, 1)
        edges = np.array([window.left, *(n * columns for n in across[1:]), window.right])
        within = (lines * columns + edges[:-1] % columns) * pixel
        lengths = (edges[1:] - edges[:-1]) * pixel
        return None if (within + lengths > sizes).any() else (starts + within, lengths)


class EnviLines(PlainRows):
    """Reads an ENVI file of any interleave."""

    def __init__(self, dataset: Any, offset: int, interleave: str) -> None:
        super().__init__(dataset)
        self._offset, self._interleave = offset, interleave
        self.is_interleaved = interleave == "bip"

    def runs(self, dataset: Any, window: Window) -> tuple[Array, Array]:
        lines, bands = np.arange(window.top, window.bottom)[:, None], np.arange(self._bands)
        pixel = self._dtype.itemsize * (self._bands if self.is_interleaved else 1)
        if self._interleave == "bil":
            lines = lines * self._bands + bands
        elif self._interleave == "bsq":
            lines = lines + bands * self._rows
        places = self._offset + (lines * self._columns + window.left) * pixel
        return places, np.full(lines.shape[1], window.shape[1] * pixel)


def plane_offset(page: Any, path: Path) -> int | None:
    """Return where the pixels of a TIFF's page start, if they are one bare array with no mask."""
    rows, columns = page.block_shapes[0]
    if (
        page.compression is not None
        or columns != page.width
        or "NBITS" in page.tags(1, ns="IMAGE_STRUCTURE")
        or MaskFlags.per_dataset in page.mask_flag_enums[0]
        or number_tags(path).get(FILL_ORDER, 1) != 1
    ):
        return None
    strips = [block_extent(page, 1, row, 0) for row in range(-(-page.height // rows))]
    is_joined = all(before.stop == after.start for before, after in pairwise(strips))
    return strips[0].start if is_joined and sum(map(len, strips)) >= raw_bytes(page) else None
