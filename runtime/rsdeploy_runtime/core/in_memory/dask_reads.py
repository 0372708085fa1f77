"""Spares Dask's work: it computes a whole chunk for a read, however small that is."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from rsdeploy_runtime.core.arrays import Buffer
from rsdeploy_runtime.core.fill.finding import edge_windows
from rsdeploy_runtime.core.in_memory.sources import CubeSource
from rsdeploy_runtime.core.samples import Samples
from rsdeploy_runtime.core.sources import Source, SourceWrapper
from rsdeploy_runtime.core.values.probing import affordable_places, probe_windows
from rsdeploy_runtime.core.windows import Shape, Window

_LEAST_SIDE = 256  # A call of Dask costs as much as reading so many pixels.
_PIECE_BYTES, _KEPT_BYTES = 16_000_000, 96_000_000


def piece_of(chunk: Shape, source: Source) -> Shape:
    """Return what to read at once of chunks of this shape: several small ones, or part of one."""
    rows, columns = (
        min(side * math.ceil(_LEAST_SIDE / side), size)
        for side, size in zip(chunk, source.grid.shape, strict=True)
    )
    while rows * columns * source.pixel_bytes > _PIECE_BYTES and rows * columns > 1:
        rows, columns = (-(-rows // 2), columns) if rows > columns else (rows, -(-columns // 2))
    return rows, columns


class KeptPieces(SourceWrapper):
    """Keeps the pieces that were read last, for the windows beside them."""

    def __init__(self, source: Source, chunk: Shape) -> None:
        super().__init__(source)
        self._shape = piece_of(chunk, source)
        piece_bytes = math.prod(self._shape) * (source.pixel_bytes + 1)
        count = min(_KEPT_BYTES // piece_bytes, len(self.grid.window.split(self._shape)))
        self._piece = lru_cache(count)(lambda piece: source.read(piece, Buffer()))
        self.held_bytes += count * piece_bytes

    def read(self, window: Window, buffer: Buffer) -> Samples:
        masked, cube = np.zeros(window.shape, bool), None
        for piece in (cell & self.grid.window for cell in window.lattice(self._shape)):
            samples, part = self._piece(piece), piece & window
            if cube is None:
                cube = buffer.shaped((self.sensor.bands, *window.shape), samples.data.dtype)
            planes = samples.data.reshape(-1, *piece.shape)
            part.within(cube, window)[...] = part.within(planes, piece)
            if samples.masked is not None:
                hidden = samples.masked.reshape(piece.shape)
                part.within(masked, window)[...] = part.within(hidden, piece)
        assert cube is not None
        data = cube.reshape(len(cube), -1)
        return replace(samples, data=data, masked=masked.ravel() if masked.any() else None)


def for_probing(source: Source) -> Source:
    """Return the source as it is best read by the checks that sample it, on one thread."""
    if isinstance(source, CubeSource) and source.chunk:
        return _ProbedTogether(source, source.chunk)
    return source


class _ProbedTogether(KeptPieces):
    """Computes many probes in one call, in which Dask computes a chunk at most once."""

    def __init__(self, source: CubeSource, chunk: Shape) -> None:
        super().__init__(source, chunk)
        probes, step = [*probe_windows(source)], affordable_places(source)
        self._batches = [probes[start : start + step] for start in range(0, len(probes), step)]
        self._batches[0] += edge_windows(source)
        self._read_all, self._probes = source.read_all, dict[Window, Samples]()

    def read(self, window: Window, buffer: Buffer) -> Samples:
        if window not in self._probes:
            if not (batch := next((each for each in self._batches if window in each), None)):
                return super().read(window, buffer)
            self._probes.update(zip(batch, self._read_all(batch), strict=True))
        return self._probes[window]
