"""Writes the blocks of an image in any order, and makes its overviews from them as they come."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import IO, Any, BinaryIO

import numpy as np

from rsdeploy_runtime.core import Array, Shape, Window
from rsdeploy_runtime.io.writers.tiff_blocks import (
    Compressed,
    compress_block,
    count_blocks,
    split_blocks,
)
from rsdeploy_runtime.io.writers.tiff_directories import HEADER_BYTES, Image

_SMALLEST_HALVED = 64

_Place = tuple[int, int, int]  # A block's band, row and column.


@dataclass
class _WaitingBlock:
    """A block of an overview that still lacks quarters. `slot` is its place in the scratch file."""

    slot: int
    missing: int


class Pyramid:
    """An image and its overviews, each of which has every second row and column of the last.

    A block gives a quarter of a block of the next overview. Quarters wait for the other three in a
    scratch file, as a row of them grows with the scene.

    Attributes:
        images: The image, and then its overviews.
    """

    def __init__(
        self, file: BinaryIO, scratch: IO[bytes], shape: Shape, block: Shape, bands: int, dtype: Any
    ) -> None:
        self._file, self._scratch, self._block, self._dtype = file, scratch, block, np.dtype(dtype)
        self._end = file.write(bytes(HEADER_BYTES))
        self._waiting: dict[tuple[int, _Place], _WaitingBlock] = {}
        self._free_slots: list[int] = []
        shapes = [shape]
        while max(shape) >= _SMALLEST_HALVED << (len(shapes) - 1):
            shapes.append(count_blocks(shapes[-1], (2, 2)))
        counts = [(bands, *count_blocks(each, block)) for each in shapes]
        self.images = [
            Image(each, np.zeros(count, np.uint64), np.zeros(count, np.uint32))
            for each, count in zip(shapes, counts, strict=True)
        ]

    def write(
        self, window: Window, plane: Array, band: int = 0, compressed: Sequence[Compressed] = ()
    ) -> None:
        """Write a window of whole blocks, which may be `compressed` already."""
        edges = zip(window.ranges, self._block, self.images[0].shape, strict=True)
        if any(start % side or (end % side and end != size) for (start, end), side, size in edges):
            raise ValueError(f"{window} is not made of whole blocks of {self._block}.")
        top, left = window.top // self._block[0], window.left // self._block[1]
        blocks = split_blocks(plane.astype(self._dtype, copy=False), self._block)
        for index, (row, column) in enumerate(product(*map(range, blocks.shape[:2]))):
            place = band, top + row, left + column
            self._add(0, place, blocks[row, column], compressed[index] if compressed else None)

    def fill_rest(self, nodata: float) -> None:
        """Finish the overviews. Blocks that no window has covered are left out of the file.

        GDAL reads those as no data, so empty ground takes neither time nor space.
        """
        quarter = np.full(self._block, nodata, self._dtype)[::2, ::2].tobytes()
        for level, image in enumerate(self.images[:-1]):
            for band, row, column in [
                place for above, place in self._waiting if above == level + 1
            ]:
                sizes = image.sizes[band, 2 * row : 2 * row + 2, 2 * column : 2 * column + 2]
                for down, across in np.argwhere(sizes == 0).tolist():
                    self._add_quarter(level, (band, 2 * row + down, 2 * column + across), quarter)

    def _add(
        self, level: int, place: _Place, pixels: Array, compressed: Compressed | None = None
    ) -> None:
        image, size = self.images[level], self._file.write(compressed or compress_block(pixels))
        image.offsets[place], image.sizes[place] = self._end, size
        self._end += size
        if level + 1 < len(self.images):
            self._add_quarter(level, place, pixels[::2, ::2].tobytes())

    def _add_quarter(self, level: int, place: _Place, quarter: bytes) -> None:
        """Keep what a block gives to the next overview, and write that one's block once whole."""
        band, row, column = place
        _, down, across = self.images[level].sizes.shape
        rows, columns = min(2, down - row // 2 * 2), min(2, across - column // 2 * 2)
        key = level + 1, (band, row // 2, column // 2)
        if key not in self._waiting:
            slot = self._free_slots.pop() if self._free_slots else len(self._waiting)
            self._waiting[key] = _WaitingBlock(slot, rows * columns)
        waiting = self._waiting[key]
        self._scratch.seek((4 * waiting.slot + row % 2 * columns + column % 2) * len(quarter))
        self._scratch.write(quarter)
        waiting.missing -= 1
        if waiting.missing:
            return
        self._free_slots.append(self._waiting.pop(key).slot)
        self._scratch.seek(4 * waiting.slot * len(quarter))
        quarters = np.frombuffer(self._scratch.read(rows * columns * len(quarter)), self._dtype)
        height, width = self._block[0] // 2, self._block[1] // 2
        pixels = np.zeros((2, height, 2, width), self._dtype)
        pixels[:rows, :, :columns] = quarters.reshape(rows, columns, height, width).swapaxes(1, 2)
        self._add(*key, pixels.reshape(self._block))
