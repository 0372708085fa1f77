"""Pixels as the DEFLATE blocks of a tiled TIFF, and back."""

import zlib
from collections.abc import Iterable

import numpy as np

from rsdeploy_runtime.core import Array, Shape

Compressed = bytes | memoryview


def split_blocks(plane: Array, block: Shape) -> Array:
    """Return (rows, columns) as (blocks down, blocks across, *block), padded with zeros."""
    down, across = count_blocks(plane.shape, block)
    if plane.shape != (shape := (down * block[0], across * block[1])):
        padded = np.zeros(shape, plane.dtype)
        padded[: plane.shape[0], : plane.shape[1]] = plane
        plane = padded
    return plane.reshape(down, block[0], across, block[1]).swapaxes(1, 2)


def count_blocks(shape: tuple[int, ...], block: Shape) -> Shape:
    """Return how many blocks cover a shape, down and across."""
    return -(-shape[0] // block[0]), -(-shape[1] // block[1])


def compress_block(pixels: Array) -> bytes:
    """Compress one block: whole numbers as they are, and float32 with TIFF's predictor 3."""
    if pixels.dtype.kind == "f":
        by_byte = pixels.astype(">f4", "C").view(np.uint8).reshape(*pixels.shape, 4).swapaxes(1, 2)
        pixels = by_byte.reshape(len(pixels), -1)
        pixels[:, 1:] -= pixels[:, :-1].copy()
    # On maps, coding only runs is both faster and smaller than zlib's fastest level.
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return packer.compress(pixels.tobytes()) + packer.flush()


def compress_blocks(plane: Array, block: Shape) -> list[bytes]:
    """Compress (rows, columns), and return its blocks row by row."""
    return [compress_block(pixels) for row in split_blocks(plane, block) for pixels in row]


def decompress_blocks(
    blocks: Iterable[Compressed], block: Shape, shape: Shape, dtype: np.dtype[np.integer]
) -> Array:
    """Return the whole numbers that `compress_blocks` was given."""
    down, across = count_blocks(shape, block)
    pixels = np.frombuffer(b"".join(map(zlib.decompress, blocks)), dtype)
    plane = pixels.reshape(down, across, *block).swapaxes(1, 2).reshape(down * block[0], -1)
    return plane[: shape[0], : shape[1]]
