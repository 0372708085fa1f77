"""The tags of a TIFF's first image that GDAL does not always tell, such as the predictor."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

COMPRESSION, FILL_ORDER, PREDICTOR = 259, 266, 317

_BIGTIFF = 43
_WHOLE_NUMBERS = {1: "B", 3: "H", 4: "I"}
_MOST_BYTES = 10_000_000


def stored_type(path: Path, dtype: str) -> np.dtype[Any]:
    """Return a type in the file's byte order."""
    with path.open("rb") as file:
        return np.dtype(dtype).newbyteorder("<" if file.read(2) == b"II" else ">")


def number_tags(path: Path) -> dict[int, int | None]:
    """Return each tag of a file that GDAL has opened; None where it is not one small number."""
    with path.open("rb") as file:
        order, entries = _directory(file)
    tags: dict[int, int | None] = {}
    for tag, kind, length, value in entries:
        code = _WHOLE_NUMBERS.get(kind) if length == 1 else None
        tags.setdefault(tag, struct.unpack_from(order + code, value)[0] if code else None)
    return tags


def tag_content(path: Path, wanted: int) -> bytes:
    """Return the bytes of a tag of whole numbers, in the file's byte order; none if absent."""
    with path.open("rb") as file:
        order, entries = _directory(file)
        for tag, kind, length, value in entries:
            if tag == wanted and kind in _WHOLE_NUMBERS:
                size = length * struct.calcsize(order + _WHOLE_NUMBERS[kind])
                if size <= len(value):
                    return value[:size]
                file.seek(int.from_bytes(value, "little" if order == "<" else "big"))
                return file.read(min(size, _MOST_BYTES))
    return b""


def _directory(file: BinaryIO) -> tuple[str, list[tuple[int, int, int, bytes]]]:
    """Return the byte order, and each entry's tag, type, length, and value or its place."""
    header = file.read(16)
    order = "<" if header[:2] == b"II" else ">"
    is_big = struct.unpack_from(f"{order}H", header, 2)[0] == _BIGTIFF
    formats = ("8xQ", "Q", "HHQ8s") if is_big else ("4xI", "H", "HHI4s")
    start, count, entry = (struct.Struct(order + layout) for layout in formats)
    file.seek(start.unpack_from(header)[0])
    entries = file.read(count.unpack(file.read(count.size))[0] * entry.size)
    return order, list(entry.iter_unpack(entries))
