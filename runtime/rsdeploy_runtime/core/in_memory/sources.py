"""Reads windows of arrays whose axes lie in any order and direction. Nothing is copied whole."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdeploy_runtime.core.arrays import Array, Buffer
from rsdeploy_runtime.core.errors import InputError, UnreadableError
from rsdeploy_runtime.core.grid import Grid
from rsdeploy_runtime.core.in_memory.naming import is_of
from rsdeploy_runtime.core.samples import Samples
from rsdeploy_runtime.core.sensors import Sensor
from rsdeploy_runtime.core.sources import Source, empty_cube
from rsdeploy_runtime.core.windows import Shape, Window


@dataclass(frozen=True, eq=False)
class Cube:
    """An array, seen as (bands, rows, columns).

    Attributes:
        data: Anything that gives an array for slices, such as a Dask array or xarray's `Variable`.
        axes: A letter for each of its axes: `b` bands, `r` rows, `c` columns, `-` one of length 1.
        reverse: Which of `r` and `c` are stored backwards.
    """

    data: Any
    axes: str = "brc"
    reverse: str = ""
    ndim = 3

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = dict(zip(self.axes, self.data.shape, strict=True))
        return tuple(sizes.get(axis, 1) for axis in "brc")

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = self.data.dtype
        return dtype

    @property
    def is_dask(self) -> bool:
        return is_of(self.data, "dask.array", "Array")

    def __getitem__(self, where: tuple[slice, ...]) -> Any:
        """Return slices of the bands, rows and columns. Those of a Dask array stay lazy."""
        stored: dict[str, slice | int] = {"-": 0}
        for axis, part, size in zip("brc", where, self.shape, strict=True):
            start, stop, _ = part.indices(size)
            stored[axis] = slice(size - stop, size - start) if axis in self.reverse else part
        values = self.data[tuple(stored[axis] for axis in self.axes)]
        values = values if self.is_dask else np.asanyarray(values)
        axes = self.axes.replace("-", "")
        axes, values = (axes, values) if "b" in axes else (f"b{axes}", values[None])
        steps = (slice(None, None, -1 if axis in self.reverse else 1) for axis in "brc")
        return values.transpose([axes.index(axis) for axis in "brc"])[tuple(steps)]


@dataclass(frozen=True, eq=False)
class StoredValues:
    """What the numbers of some bands mean. Each array has an entry for each band.

    Attributes:
        nodata: With `scale` and `offset`, as in `Samples`.
        least: With `most`, the ends of the valid numbers.
        masked_zero: What a stored 0 measures, where xarray has made it NaN; else NaN.
    """

    nodata: Array
    scale: Array
    offset: Array
    least: Array
    most: Array
    masked_zero: Array

    @classmethod
    def plain(cls, bands: int) -> "StoredValues":
        return cls(*(np.full(bands, value) for value in (np.nan, 1, 0, -np.inf, np.inf, np.nan)))

    @classmethod
    def joined(cls, parts: Sequence["StoredValues"]) -> "StoredValues":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def has_range(self) -> bool:
        return bool(np.isfinite([self.least, self.most]).any())

    def samples(self, data: Array, masked: Array | None) -> Samples:
        """Return (bands, pixels), which it may change, with their meaning."""
        if not np.isnan(self.masked_zero).all():
            # A 0 is also what a dark band measures, and a file's reader keeps it beside others.
            is_missing = np.isnan(data)
            zeros = self.masked_zero.astype(data.dtype)[:, None]
            np.copyto(data, zeros, where=is_missing & ~is_missing.all(axis=0))
        if self.has_range:
            data[(data < self.least[:, None]) | (data > self.most[:, None])] = np.nan
        meaning = (np.array(values, float) for values in (self.nodata, self.scale, self.offset))
        nodata, scale, offset = meaning
        return Samples(data, np.arange(len(data), dtype=np.int32), nodata, scale, offset, masked)


class CubeSource(Source):
    """The bands of one or more cubes of one size. NaN, infinities and masks are no data.

    Attributes:
        covered: The part of the grid that the cubes hold.
    """

    def __init__(
        self,
        name: str,
        cubes: Sequence[Cube],
        sensor: Sensor | None = None,
        values: StoredValues | None = None,
    ) -> None:
        for cube in cubes:
            if cube.dtype.kind not in "biuf" or not all(cube.shape):
                raise InputError(
                    f"{name} has shape {cube.data.shape} and type {cube.dtype}. Pass real "
                    "numbers, with at least one pixel."
                )
        self.name, self.cubes = name, cubes
        self.grid = Grid((cubes[0].shape[1], cubes[0].shape[2]))
        self.sensor = sensor or Sensor(sum(cube.shape[0] for cube in cubes))
        self.values = values or StoredValues.plain(self.sensor.bands)
        types: list[Any] = [np.uint8 if cube.dtype.kind == "b" else cube.dtype for cube in cubes]
        types += [np.float32] if self.values.has_range else []  # What is invalid becomes NaN.
        self._dtype = np.result_type(*types).newbyteorder("=")
        self.covered, self.block = self.grid.window, (64, 256)
        self.pixel_bytes = self.sensor.bands * self._dtype.itemsize

    @property
    def reads_any_window(self) -> bool:
        return True

    @property
    def chunk(self) -> Shape | None:
        """The rows and columns of its largest chunk, if Dask holds any of it."""
        cube = next((cube for cube in self.cubes if cube.is_dask), None)
        sizes = cube and dict(zip(cube.axes, cube.data.chunksize, strict=True))
        return (sizes["r"], sizes["c"]) if sizes else None

    def holding(self, arrays: Sequence[Any], covered: Window) -> "CubeSource":
        """Return the source with (bands, rows, columns) of one window in place of each cube."""
        part = copy.copy(self)
        part.cubes, part.covered = [*map(Cube, arrays)], covered
        return part

    def read(self, window: Window, buffer: Buffer) -> Samples:
        return self._samples(self._fetched([window])[0], window, buffer)

    def read_all(self, windows: Sequence[Window]) -> list[Samples]:
        """Read several windows in one call of Dask."""
        fetched = zip(self._fetched(windows), windows, strict=True)
        return [self._samples(parts, window, Buffer()) for parts, window in fetched]

    def _samples(self, parts: Sequence[Array], window: Window, buffer: Buffer) -> Samples:
        bands = self.sensor.bands
        is_interleaved = len(parts) == 1 and abs(parts[0].strides[0]) < abs(parts[0].strides[2])
        cube = empty_cube(buffer, bands, window, self._dtype, is_interleaved)
        np.concatenate([*map(np.ma.getdata, parts)], out=cube)
        masks = [np.ma.getmaskarray(part).any(axis=0) for part in parts if np.ma.is_masked(part)]
        masked = np.any(masks, axis=0).ravel() if masks else None
        return self.values.samples(cube.reshape(bands, -1), masked)

    def _fetched(self, windows: Sequence[Window]) -> Sequence[Sequence[Array]]:
        """Return each cube's part of each window."""
        places = [(slice(None), *window.relative_to(self.covered).slices) for window in windows]
        try:
            parts = [[cube[where] for cube in self.cubes] for where in places]
            if self.chunk:
                import dask

                return list(dask.compute(*parts))
        except (OSError, RuntimeError) as error:
            fix = "Check that the files that it was opened from are there, and whole."
            raise UnreadableError.of(self.name, error, fix) from error
        return parts
