"""The contract of a windowed reader, and the one for arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from rsdeploy_runtime.core.arrays import Array, Buffer, as_array
from rsdeploy_runtime.core.errors import InputError
from rsdeploy_runtime.core.grid import Grid
from rsdeploy_runtime.core.samples import Samples, StoredRows
from rsdeploy_runtime.core.sensors import OTHER, Sensor
from rsdeploy_runtime.core.windows import NO_SEAMS, Seams, Shape, Window

_READ_BYTES = 8_000_000  # Large enough to hide the cost of a call, small enough to stay in cache.


class Source(ABC):
    """One sensor's bands. Any number of threads may read at once.

    Attributes:
        name: What to call it in a message.
        block: The shape of the least piece that can be read without waste.
        seams: Where the lattice of those pieces starts again, as at each file of a mosaic.
        pixel_bytes: What a read takes for each pixel: at least its stored bands.
        decoded_bytes: What must be held to serve a read, for each reading thread.
        held_bytes: What reading comes to hold besides, for all threads together.
        declares_nodata: Whether its file names a value for no data, be that NaN.
        is_lossy: Whether it is compressed as a JPEG is, which blurs a collar's value.
        files: The files that hold it.
        band_files: For each band, the file that the user gave for it; empty unless several were.
        clouds: Where a product's own layer flags cloud or its shadow: one band on the same grid,
            whose stored samples are 0 on clear ground. `read` does not apply it.
    """

    name: str
    grid: Grid
    sensor: Sensor
    block: Shape
    seams: Seams = NO_SEAMS
    pixel_bytes: int
    decoded_bytes: int = 0
    held_bytes: int = 0
    declares_nodata = False
    is_lossy = False
    files: tuple[str, ...] = ()
    band_files: tuple[str, ...] = ()
    clouds: "Source | None" = None

    @abstractmethod
    def read(self, window: Window, buffer: Buffer) -> Samples:
        """Return the pixels of a window inside the grid, row by row. They may live in `buffer`."""

    @property
    def reads_any_window(self) -> bool:
        """Whether no window costs more than its own pixels, so that threads need share no block."""
        return False

    def stored_rows(self, window: Window) -> StoredRows | None:
        """Return what lets the engine read a window by itself, if `read` would add nothing."""
        return None

    def expect_all(self) -> None:  # noqa: B027 (only some can gain by it)
        """Promise to read every pixel before any result counts, so that checksums may wait."""

    def close(self) -> None:  # noqa: B027 (not every source holds a file)
        """Release the files, until the next read."""


class SourceWrapper(Source):
    """Another source, seen differently. It starts with that source's attributes."""

    def __init__(self, source: Source) -> None:
        self.source, self.name, self.files = source, source.name, source.files
        self.grid, self.sensor, self.block = source.grid, source.sensor, source.block
        self.pixel_bytes, self.decoded_bytes = source.pixel_bytes, source.decoded_bytes
        self.held_bytes, self.declares_nodata = source.held_bytes, source.declares_nodata
        self.seams, self.band_files = source.seams, source.band_files
        self.is_lossy = source.is_lossy

    @property
    def reads_any_window(self) -> bool:
        return self.grid is self.source.grid and self.source.reads_any_window

    def expect_all(self) -> None:
        if self.grid is self.source.grid:
            self.source.expect_all()

    def close(self) -> None:
        self.source.close()


class ReinterpretedSource(SourceWrapper):
    """The same stored samples with another meaning, so the engine may still read them itself."""

    def __init__(self, source: Source, reinterpret: Callable[[Samples], Samples]) -> None:
        """Wrap a source. `reinterpret` sets its nodata value, scale, offset or gap filling."""
        super().__init__(source)
        self._reinterpret = reinterpret

    def read(self, window: Window, buffer: Buffer) -> Samples:
        return self._reinterpret(self.source.read(window, buffer))

    def stored_rows(self, window: Window) -> StoredRows | None:
        rows = self.source.stored_rows(window)
        return rows and rows._replace(like=self._reinterpret(rows.like))


class ArraySource(Source):
    """An array of (bands, rows, columns). NaN, infinities and masked entries are no data."""

    def __init__(self, array: Any, sensor: str, kind: str = OTHER) -> None:
        self.name = f"The {sensor} array"
        self.array = as_array(array, self.name)
        if self.array.ndim != 3 or not self.array.size or self.array.dtype.kind not in "iuf":
            raise InputError(
                f"{self.name} has shape {self.array.shape} and type {self.array.dtype}. "
                "Pass real numbers as (bands, rows, columns); for one band, use array[None]."
            )
        bands, rows, columns = self.array.shape
        self.grid, self.sensor = Grid((rows, columns)), Sensor(bands, kind=kind)
        self.block = (64, 256)
        self.pixel_bytes = bands * self.array.itemsize

    @property
    def reads_any_window(self) -> bool:
        return True

    def read(self, window: Window, buffer: Buffer) -> Samples:
        part = window.within(self.array, self.grid.window)
        bands = self.sensor.bands
        is_interleaved = abs(part.strides[0]) < abs(part.strides[2])
        cube = empty_cube(buffer, bands, window, part.dtype.newbyteorder("="), is_interleaved)
        cube[...] = part
        masked = np.ma.getmaskarray(part).any(axis=0).ravel() if np.ma.is_masked(part) else None
        return Samples.plain(cube.reshape(bands, -1), masked)


def empty_cube(buffer: Buffer, bands: int, window: Window, dtype: Any, interleaved: bool) -> Array:
    """Return (bands, rows, columns) in a buffer, band by band or pixel by pixel."""
    if interleaved:
        return buffer.shaped((*window.shape, bands), dtype).transpose(2, 0, 1)
    return buffer.shaped((bands, *window.shape), dtype)


def read_shape(source: Source, span: int, cell_rows: int) -> Shape:
    """Return the shape of a read: whole stored blocks, and several if they are small."""
    rows, columns = source.block
    wanted_columns = min(max(_READ_BYTES // (4 * cell_rows * source.pixel_bytes), 256), 1024)
    wanted_columns = min(wanted_columns, 2 * _READ_BYTES // (rows * source.pixel_bytes))
    columns *= max(1, wanted_columns // columns)
    wanted_rows = min(_READ_BYTES // (min(columns, span) * source.pixel_bytes), cell_rows)
    return rows * max(1, wanted_rows // rows), columns
