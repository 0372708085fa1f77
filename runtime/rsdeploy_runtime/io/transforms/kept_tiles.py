"""Keeps decoded tiles of a file whose lattice differs from that of the reads."""

import math
import threading
from dataclasses import replace

import numpy as np

from rsdeploy_runtime.core import Buffer, Samples, Source, SourceWrapper, Window

_LEAST_SIDE = 64  # Thinner blocks are strips, of which a read wastes little.
_LEAST_TILES = 4  # Around one corner.


def with_tiles_kept(source: Source, most_bytes: int) -> Source:
    """Keep a row of a source's tiles, or as many as fit, if that would help."""
    tile_bytes = math.prod(source.block) * (source.pixel_bytes + 1)
    across = -(-source.grid.shape[1] // source.block[1])
    count = min(across + _LEAST_TILES, most_bytes // tile_bytes)
    is_tiled = min(source.block) >= _LEAST_SIDE and across > 1 and not any(source.seams)
    return _KeptTiles(source, count, tile_bytes) if is_tiled and count >= _LEAST_TILES else source


class _KeptTiles(SourceWrapper):
    """A cache of tiles. GDAL's is one for each thread's handle, and other bands flush it."""

    def __init__(self, source: Source, count: int, tile_bytes: int) -> None:
        super().__init__(source)
        self.held_bytes += count * tile_bytes
        self._count = count
        self._tiles: dict[Window, Samples] = {}
        self._lock = threading.Lock()  # A thread waits for a tile that another is decoding.

    def read(self, window: Window, buffer: Buffer) -> Samples:
        tiles = [tile & self.grid.window for tile in window.lattice(self.block)]
        with self._lock:
            kept = [self._tile(tile, tiles[-1].top) for tile in tiles]
        data = buffer.shaped((len(kept[0].data), *window.shape), kept[0].data.dtype)
        masked = np.zeros(window.shape, bool)
        for tile, samples in zip(tiles, kept, strict=True):
            part, cube = tile & window, samples.data.reshape(-1, *tile.shape)
            part.within(data, window)[...] = part.within(cube, tile)
            if samples.masked is not None:
                hidden = samples.masked.reshape(tile.shape)
                part.within(masked, window)[...] = part.within(hidden, tile)
        flat = masked.ravel() if masked.any() else None
        return replace(kept[0], data=data.reshape(len(data), -1), masked=flat)

    def _tile(self, tile: Window, lowest_top: int) -> Samples:
        if tile not in self._tiles:
            if len(self._tiles) >= self._count:
                # Reads go row by row, so the first is done with; as is one far below, of the
                # panel before.
                below = lowest_top + self.block[0]
                del self._tiles[min(self._tiles, key=lambda kept: (kept.top <= below, kept))]
            self._tiles[tile] = self.source.read(tile, Buffer())
        return self._tiles[tile]

    def close(self) -> None:
        with self._lock:
            self._tiles.clear()
        super().close()
