"""The directories of a little-endian TIFF: the lists of tags that describe its images."""

import struct
from collections.abc import Mapping, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np

from rsdeploy_runtime.core import Array, Shape

HEADER_BYTES = 16
"""What the file must leave free at its start."""

_SUBFILE_TYPE, _WIDTH, _HEIGHT, _BLOCK_OFFSETS, _BLOCK_SIZES = 254, 256, 257, 324, 325
_FIRST_PRIVATE_TAG, _GDAL_NODATA = 32768, 42113
_IS_OVERVIEW = 1
_LONG, _LONG8 = 4, 16
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, _LONG: 4, 5: 8, 7: 1, 11: 4, 12: 8, _LONG8: 8}
_CLASSIC_BYTES = 4_000_000_000  # With room for the tags, below the 4 GiB that 32 bits can address.


class Tag(NamedTuple):
    """A tag's type, by its number in TIFF, and the bytes of its values."""

    type: int
    values: bytes


class Image(NamedTuple):
    """An image's shape, and where its blocks lie, as (bands, blocks down, blocks across)."""

    shape: Shape
    offsets: Array
    sizes: Array


def read_tags(tiff: bytes) -> dict[int, Tag]:
    """Return the tags of the first image of a classic TIFF."""
    (start,) = struct.unpack_from("<I", tiff, 4)
    tags = {}
    for index in range(*struct.unpack_from("<H", tiff, start)):
        entry = start + 2 + 12 * index
        number, kind, count, offset = struct.unpack_from("<HHII", tiff, entry)
        size = count * _TYPE_BYTES[kind]
        offset = offset if size > 4 else entry + 8
        tags[number] = Tag(kind, tiff[offset : offset + size])
    return tags


def write_directories(file: BinaryIO, tags: Mapping[int, Tag], images: Sequence[Image]) -> None:
    """Finish a file of blocks, as an image with these tags and its overviews. It may be BigTIFF."""
    is_big = file.tell() + sum(8 * image.sizes.size for image in images) > _CLASSIC_BYTES
    # Georeferencing and metadata are in private tags, which overviews do without.
    overview_tags = {
        n: tag for n, tag in tags.items() if n < _FIRST_PRIVATE_TAG or n == _GDAL_NODATA
    }
    overview_tags[_SUBFILE_TYPE] = _numbers(_IS_OVERVIEW)
    following = 0
    for image in reversed(images):
        layout = {
            _HEIGHT: _numbers(image.shape[0]),
            _WIDTH: _numbers(image.shape[1]),
            _BLOCK_OFFSETS: _numbers(image.offsets, _LONG8 if is_big else _LONG),
            _BLOCK_SIZES: _numbers(image.sizes),
        }
        others = tags if image is images[0] else overview_tags
        following = _write_directory(file, {**others, **layout}, following, is_big)
    file.seek(0)
    if is_big:
        file.write(struct.pack("<2s3HQ", b"II", 43, 8, 0, following))
    else:
        file.write(struct.pack("<2sHI", b"II", 42, following))


def _numbers(values: int | Array, kind: int = _LONG) -> Tag:
    return Tag(kind, np.asarray(values, f"<u{_TYPE_BYTES[kind]}").tobytes())


def _write_directory(file: BinaryIO, tags: Mapping[int, Tag], following: int, is_big: bool) -> int:
    """Append a directory that links to the one at `following`, and return its offset."""
    width = 8 if is_big else 4
    parts = [struct.pack("<Q" if is_big else "<H", len(tags))]
    for number, (kind, values) in sorted(tags.items()):
        count = len(values) // _TYPE_BYTES[kind]
        if len(values) > width:
            values = _append(file, values).to_bytes(width, "little")
        parts.append(struct.pack("<HHQ8s" if is_big else "<HHI4s", number, kind, count, values))
    return _append(file, b"".join([*parts, following.to_bytes(width, "little")]))


def _append(file: BinaryIO, content: bytes) -> int:
    file.write(bytes(file.tell() % 2))  # TIFF wants even offsets.
    offset = file.tell()
    file.write(content)
    return offset
