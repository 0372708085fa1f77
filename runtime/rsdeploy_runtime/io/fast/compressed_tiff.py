"""Compressed TIFF blocks, decoded with their bands left side by side.

A Cloud Optimized GeoTIFF's tile of 400 bands is 210 MB. GDAL holds it several times over for each
thread, and takes as long to part its bands as to decode it. So large blocks are decoded a few rows
at a time.
"""

import math
import threading
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from rasterio.enums import MaskFlags

from rsdeploy_runtime.core import Array, Buffer, Window, empty_cube, undo_predictor
from rsdeploy_runtime.io.fast.tiff_codecs import DEFLATE, LZW, Codec, CompressedBlock, inflate_whole
from rsdeploy_runtime.io.fast.tiff_tags import COMPRESSION, FILL_ORDER, PREDICTOR, number_tags
from rsdeploy_runtime.io.fast.uncompressed import RawReader, has_verbatim_pixels
from rsdeploy_runtime.io.gdal import block_extent
from rsdeploy_runtime.io.storage import Storage

_PIECE_BYTES = 1 << 22
_MOST_BOOKMARKS = 128
_CODECS = {5: LZW, 8: DEFLATE, 32946: DEFLATE}  # By TIFF's numbers.
# GDAL is faster on smaller blocks, and on pixels so small that parting their bands costs little.
_LEAST_BLOCK_BYTES, _LEAST_PIXEL_BYTES = 100_000, 16
_MOST_INFLATED_AT_ONCE = 24_000_000
_NO_PREDICTOR, _BYTEWISE_PREDICTOR = 1, 3


class _Bookmarks:
    """The places at which decoding can carry on, shared by all files.

    Streaming needs only the latest of each unfinished block, so the others are dropped first.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kept: dict[tuple[object, int], Any] = {}
        self._latest: dict[object, int] = {}
        self._turns: WeakValueDictionary[object, threading.Lock] = WeakValueDictionary()

    def turn(self, block: object) -> threading.Lock:
        """Return a block's lock. Waiting for a bookmark is cheaper than decoding again."""
        with self._lock:
            return self._turns.setdefault(block, threading.Lock())

    def before(self, block: object, piece: int) -> tuple[int, Any]:
        """Return the nearest earlier piece that has a bookmark, and that; or 0 and None."""
        with self._lock:
            nearest = next((n for n in range(piece, 0, -1) if (block, n) in self._kept), 0)
            return nearest, self._kept.get((block, nearest))

    def keep(self, block: object, piece: int, bookmark: Any) -> None:
        with self._lock:
            self._kept[block, piece], self._latest[block] = bookmark, piece
            if len(self._kept) > _MOST_BOOKMARKS:
                dropped = min(self._kept, key=self._is_latest)
                if self._is_latest(dropped):
                    del self._latest[dropped[0]]
                del self._kept[dropped]

    def finish(self, block: object) -> None:
        with self._lock:
            self._latest.pop(block, None)

    def _is_latest(self, key: tuple[object, int]) -> bool:
        return self._latest.get(key[0]) == key[1]


_BOOKMARKS = _Bookmarks()


class CompressedBlocks(RawReader):
    """Reads any window, decoding each block in pieces of whole rows.

    A checksum comes at a block's end. So the first read of one goes on to there, unless
    `expect_all` has promised that a later one will.
    """

    def __init__(self, dataset: Any, codec: Codec, predictor: int) -> None:
        super().__init__(dataset)
        self._codec, self._predictor = codec, predictor
        self._checks_ahead, self._checked = codec.has_checksum, set[Window]()
        self._block = rows, columns = dataset.block_shapes[0]
        self._line = columns * self._bands * self._dtype.itemsize
        self._piece_rows = min(rows, 1 << max((_PIECE_BYTES // self._line).bit_length() - 1, 0))
        self.storage = Storage(
            (self._piece_rows, columns),
            self._piece_rows * self._line * 3 // 2,
            _MOST_BOOKMARKS * codec.bookmark_bytes,
        )

    def expect_all(self) -> None:
        self._checks_ahead = False

    def read(self, dataset: Any, window: Window, buffer: Buffer) -> Array:
        cube = empty_cube(buffer, self._bands, window, self._dtype, interleaved=True)
        rows, columns = self._block
        with self.path.open("rb", buffering=0) as file:
            for block in window.lattice(self._block):
                extent = block_extent(dataset, 1, block.top // rows, block.left // columns)
                stream, part = CompressedBlock(file, extent), block & window
                if self._codec.opens(stream.read(0, 2)):
                    self._decode(stream, block, part, part.within(cube, window))
                else:  # GDAL reads other blocks, such as one that was never written.
                    part.within(cube, window)[...] = dataset.read(window=part.ranges)
        return cube

    def _decode(self, stream: CompressedBlock, block: Window, part: Window, out: Array) -> None:
        key, step, end = (self, block), self._piece_rows, min(block.bottom, self._rows)
        with _BOOKMARKS.turn(key):
            number, bookmark = _BOOKMARKS.before(key, (part.top - block.top) // step)
            is_checking = self._checks_ahead and block not in self._checked
            for top in range(block.top + number * step, end if is_checking else part.bottom, step):
                piece = Window(top, block.left, min(top + step, end), block.right)
                size, is_last = piece.shape[0] * self._line, piece.bottom == end
                data, bookmark = self._codec.decode(stream, bookmark, size, is_last)
                number += 1
                if is_last:
                    _BOOKMARKS.finish(key)
                else:
                    _BOOKMARKS.keep(key, number, bookmark)
                if (wanted := piece & part).area:
                    pixels = _pixels(data, piece, self._dtype, self._predictor)
                    wanted.within(out, part)[...] = wanted.within(pixels, piece)
            if is_checking:
                self._checked.add(block)


class SmallDeflateBlocks(RawReader):
    """Reads windows as high as their blocks. Lower ones gain from GDAL's cache."""

    def __init__(self, dataset: Any, predictor: int) -> None:
        super().__init__(dataset)
        self._predictor, self._block = predictor, dataset.block_shapes[0]

    def read(self, dataset: Any, window: Window, buffer: Buffer) -> Array | None:
        rows, columns = self._block
        if window.top % rows or (window.bottom % rows and window.bottom < self._rows):
            return None
        cube = empty_cube(buffer, self._bands, window, self._dtype, interleaved=True)
        line = columns * self._bands * self._dtype.itemsize
        with self.path.open("rb", buffering=0) as file:
            for block in window.lattice(self._block):
                extent = block_extent(dataset, 1, block.top // rows, block.left // columns)
                piece, part = block._replace(bottom=min(block.bottom, self._rows)), block & window
                data = inflate_whole(CompressedBlock(file, extent), rows * line)
                if len(data) < (size := piece.shape[0] * line):
                    return None  # GDAL fills a block that was never written, and names any damage.
                pixels = _pixels(data[:size], piece, self._dtype, self._predictor)
                part.within(cube, window)[...] = part.within(pixels, piece)
        return cube


def _pixels(data: Array, piece: Window, dtype: Any, predictor: int) -> Array:
    """Return decoded bytes as (bands, rows, columns)."""
    words = data.view(f"u{dtype.itemsize}").reshape(*piece.shape, -1)
    if predictor != _NO_PREDICTOR:
        undo_predictor(words, predictor == _BYTEWISE_PREDICTOR)
    pixels: Array = words.view(dtype)
    return pixels.transpose(2, 0, 1)


def compressed_reader(dataset: Any) -> RawReader | None:
    """Return a reader for a dataset that is open in rasterio, if it does better than GDAL."""
    path = Path(dataset.name)
    is_compressed_tiff = dataset.driver == "GTiff" and dataset.compression is not None
    if not is_compressed_tiff or not path.is_file() or not has_verbatim_pixels(dataset):
        return None
    tags = number_tags(path)
    kind, predictor = tags.get(COMPRESSION), tags.get(PREDICTOR, _NO_PREDICTOR)
    if kind not in _CODECS or predictor not in (1, 2, 3) or tags.get(FILL_ORDER, 1) != 1:
        return None
    pixel = dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    codec, size = _CODECS[kind], math.prod(dataset.block_shapes[0]) * pixel
    # Without a bookmark for each piece, windows out of order would decode a block again and again.
    fits = _LEAST_BLOCK_BYTES <= size <= _MOST_BOOKMARKS * _PIECE_BYTES
    if not fits or _gdal_decodes_for_the_mask(dataset):
        return None
    if codec is DEFLATE and size < _MOST_INFLATED_AT_ONCE:
        return SmallDeflateBlocks(dataset, predictor) if pixel >= _LEAST_PIXEL_BYTES else None
    return CompressedBlocks(dataset, codec, predictor)


def _gdal_decodes_for_the_mask(dataset: Any) -> bool:
    flags = dataset.mask_flag_enums[0]
    return MaskFlags.alpha in flags or {MaskFlags.per_dataset, MaskFlags.nodata} <= set(flags)
