"""Bands from several files, as one source."""

import threading
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from rsdeploy_runtime.core import (
    NO_SEAMS,
    Array,
    Buffer,
    Grid,
    Samples,
    Source,
    SourceWrapper,
    Window,
    joined_sensor,
)
from rsdeploy_runtime.io.georeferencing import (
    grid_mismatch,
    pixel_area,
    pixels_on_grid,
    report_overlap,
)
from rsdeploy_runtime.io.transforms.kept_tiles import with_tiles_kept
from rsdeploy_runtime.io.transforms.warp import on_grid

_OPEN_FILES = 400  # A process may usually have 1,024 files open.
_OPEN_FILE_BYTES = 150_000
_KEPT_TILE_BYTES = 200_000_000  # Shared by all files; only the coarser ones use their part.


class StackedSource(Source):
    """The bands of these sources in order, on the grid of the first with the smallest pixels.

    Larger pixels are repeated, not interpolated, so every value is one that its file holds.
    """

    def __init__(self, name: str, sources: Sequence[Source]) -> None:
        areas = [pixel_area(part.grid) or _pixel_size(part.grid) for part in sources]
        finest = next(s for s, a in zip(sources, areas, strict=True) if a <= 1.01 * min(areas))
        kept_bytes = _KEPT_TILE_BYTES // len(sources)
        self._parts = parts = [on_finest(source, finest, kept_bytes) for source in sources]
        self.name, self.grid = name, finest.grid
        self.sensor = joined_sensor([source.sensor for source in sources])
        self.files = tuple(file for part in sources for file in part.files)
        blocks = Counter(part.block for part in sources if part.grid.shape == self.grid.shape)
        self.block = blocks.most_common(1)[0][0]
        self.seams = finest.seams if len({repr(part.seams) for part in parts}) == 1 else NO_SEAMS
        self.declares_nodata = any(part.declares_nodata for part in sources)
        self._dtype = np.result_type(*map(_stored_type, parts))
        self.pixel_bytes = self.sensor.bands * self._dtype.itemsize
        self.pixel_bytes += max(part.pixel_bytes for part in parts)
        self.decoded_bytes = sum(part.decoded_bytes for part in parts)
        self.held_bytes = sum(part.held_bytes + _OPEN_FILE_BYTES for part in parts)
        # A file is open once for each thread that reads it at the same time.
        self._turns = [threading.Semaphore(max(1, _OPEN_FILES // len(parts))) for _ in parts]

    def read(self, window: Window, buffer: Buffer) -> Samples:
        data = buffer.shaped((self.sensor.bands, window.area), self._dtype)
        per_band = np.empty((3, len(data)))
        masked, first, scratch = None, 0, Buffer()
        for index, (part, turn) in enumerate(zip(self._parts, self._turns, strict=True)):
            with turn:
                samples = part.read(window, scratch)
                if index >= _OPEN_FILES:
                    part.close()
            for row, band in enumerate(samples.bands, start=first):
                data[row] = samples.data[band]
            rows = slice(first, first := first + len(samples.bands))
            per_band[:, rows] = samples.nodata, samples.scale, samples.offset
            if samples.masked is not None:
                masked = samples.masked if masked is None else masked | samples.masked
        nodata, scale, offset = per_band
        return Samples(data, np.arange(len(data), dtype=np.int32), nodata, scale, offset, masked)

    def expect_all(self) -> None:
        for part in self._parts:
            part.expect_all()

    def close(self) -> None:
        for part in self._parts:
            part.close()


class _Repeated(SourceWrapper):
    """A source on a finer grid whose rows and columns run as its own do."""

    def __init__(self, source: Source, grid: Grid, corner: Array, steps: Array) -> None:
        super().__init__(source)
        self.grid, self.seams = grid, NO_SEAMS
        self.pixel_bytes = 3 * source.pixel_bytes
        self._corner, self._steps = corner, steps

    def read(self, window: Window, buffer: Buffer) -> Samples:
        rows, columns = (
            np.floor(start + step * (np.arange(*ends) + 0.5)).astype(np.intp)
            for start, step, ends in zip(self._corner, self._steps, window.ranges, strict=True)
        )
        height, width = self.source.grid.shape
        outside = ((rows < 0) | (rows >= height))[:, None] | (columns < 0) | (columns >= width)
        rows, columns = rows.clip(0, height - 1), columns.clip(0, width - 1)
        behind = Window(*map(int, (rows.min(), columns.min(), rows.max() + 1, columns.max() + 1)))
        coarse = self.source.read(behind, buffer)

        def repeated(planes: Array) -> Array:
            wide = planes.reshape(-1, *behind.shape).take(columns - behind.left, axis=2)
            return np.asarray(wide.take(rows - behind.top, axis=1).reshape(-1, window.area))

        masked = outside.ravel()
        if coarse.masked is not None:
            masked = masked | repeated(coarse.masked)[0]
        per_band = coarse.bands, coarse.nodata, coarse.scale, coarse.offset
        return Samples(repeated(coarse.data), *per_band, masked if masked.any() else None)


def on_finest(source: Source, finest: Source, kept_bytes: int) -> Source:
    """Return the source on the grid of `finest`, keeping at most `kept_bytes` of its tiles."""
    coarse, grid = source.grid, finest.grid
    is_other = grid_mismatch(coarse, grid, finest.name, tolerance=0.01)
    if is_other and coarse.transform and grid.transform and coarse.crs == grid.crs:
        rows, columns = grid.shape
        x, y = pixels_on_grid(np.array([[0, columns, 0], [0, 0, rows]], float), grid, coarse)
        if max(abs(x[2] - x[0]), abs(y[1] - y[0])) < 0.01:
            report_overlap(source.name, coarse, finest)
            steps = np.array([(y[2] - y[0]) / rows, (x[1] - x[0]) / columns])
            kept = with_tiles_kept(source, kept_bytes)
            return _Repeated(kept, grid, np.array([y[0], x[0]]), steps)
    return on_grid(source, finest)


def _pixel_size(grid: Grid) -> float:
    return abs(grid.transform.determinant) if grid.transform else 1.0


def _stored_type(source: Source) -> np.dtype[Any]:
    dtype = source.read(Window(0, 0, 1, 1), Buffer()).data.dtype
    source.close()
    return dtype
