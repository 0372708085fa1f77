"""The numeric arrays of a MATLAB 5 file, one at a time, in the memory that each takes.

SciPy loads a struct only whole, even to list it, and inflates up to 130 MB to read one name.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from rsdeploy_runtime.core import Array

_HEADER, _PIECE, _LONGEST_DESCRIPTION = 128, 1 << 20, 1 << 24
_MATRIX, _COMPRESSED = 14, 15  # Types of elements.
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_TYPES |= {12: "i8", 13: "u8"}
_STRUCT, _COMPLEX_FLAG = 2, 0x800
_NUMERIC = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))


class _Variable:
    """The bytes of one variable, inflated as they are read."""

    def __init__(self, file: IO[bytes], order: str, is_compressed: bool) -> None:
        self.order, self.place, self._file = order, 0, file
        self._inflater: Any = zlib.decompressobj() if is_compressed else None

    def pieces(self, size: int) -> Iterator[bytes]:
        end = self.place + size
        while self.place < end:
            most = min(end - self.place, _PIECE)
            piece = self._file.read(most) if self._inflater is None else self._inflated(most)
            if not piece and (self._inflater is None or self._inflater.eof):
                raise OSError("it ends early")
            self.place += len(piece)
            yield piece

    def read(self, size: int) -> bytes:
        if size > _LONGEST_DESCRIPTION:
            raise OSError("an array is damaged")
        return b"".join(self.pieces(size))

    def skip_to(self, place: int) -> None:
        if self._inflater is None:
            self._file.seek(place - self.place, 1)
            self.place = place
        for _ in self.pieces(place - self.place):
            pass

    def finish(self) -> None:
        """Inflate the rest: a checksum comes at the end."""
        while self._inflater is not None and not self._inflater.eof:
            self._inflated(_PIECE)

    def _inflated(self, most: int) -> bytes:
        fed = self._inflater.unconsumed_tail or self._file.read(_PIECE // 16)
        piece: bytes = self._inflater.decompress(fed, most)
        if not piece and not fed:
            raise OSError("it ends early")
        return piece

    def tag(self) -> tuple[int, int]:
        """Return an element's type and size. One of up to four bytes has both in one word."""
        (word,) = struct.unpack(f"{self.order}I", self.read(4))
        if word >> 16:
            return word & 0xFFFF, word >> 16
        return word, struct.unpack(f"{self.order}I", self.read(4))[0]

    def element(self) -> bytes:
        content = self.read(self.tag()[1])
        self.skip_to(self.place + -self.place % 8)
        return content

    def integers(self) -> list[int]:
        return list(np.frombuffer(self.element(), f"{self.order}i4").tolist())


class StoredArray(NamedTuple):
    """A variable, or a field of a struct. It can be loaded until the next one is asked for.

    Attributes:
        stored: MATLAB saves whole numbers in the least type that holds them, whatever the `dtype`.
    """

    name: str
    shape: tuple[int, ...]
    dtype: str
    stored: np.dtype[Any]
    is_complex: bool
    variable: _Variable

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.stored.itemsize

    def load(self) -> Array:
        """Return the real part, as stored. Ask for no other array after it."""
        content = np.empty(self.size, np.uint8)
        start = 0
        for piece in self.variable.pieces(content.size):
            content.data[start : (start := start + len(piece))] = piece
        self.variable.finish()
        return content.view(self.stored).reshape(self.shape, order="F")


def stored_arrays(path: str) -> Iterator[StoredArray]:
    """Yield arrays, and fields like `hsi.Data`. Damage raises OSError, ValueError or zlib's."""
    with Path(path).open("rb") as file:
        order = "<" if file.read(_HEADER)[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind != _COMPRESSED:
                file.seek(-8, 1)
            if end > Path(path).stat().st_size:
                raise OSError("it ends early")
            yield from _arrays(_Variable(file, order, kind == _COMPRESSED), None)
            file.seek(end)


def _arrays(variable: _Variable, field: str | None) -> Iterator[StoredArray]:
    """Yield the arrays of the element that starts here: a variable, or the named field."""
    kind, size = variable.tag()
    end = variable.place + size
    flags = variable.integers()[0] if kind == _MATRIX and size else 0
    if (matlab_class := flags & 0xFF) in (_STRUCT, *_NUMERIC):
        shape, name = tuple(variable.integers()), variable.element().decode("latin-1")
        name = field or name  # MATLAB keeps the state of objects in a variable without one.
        if matlab_class == _STRUCT and math.prod(shape) == 1:
            (length,), names = variable.integers(), variable.element()
            for start in range(0, len(names), length or 1):
                member = names[start : start + length].partition(b"\0")[0].decode("latin-1")
                yield from _arrays(variable, f"{name}.{member}")
        elif matlab_class in _NUMERIC and name and all(shape):
            kind, size = variable.tag()
            stored = np.dtype(variable.order + _STORED_TYPES.get(kind, "V1"))
            is_complex = bool(flags & _COMPLEX_FLAG)
            array = StoredArray(name, shape, _NUMERIC[matlab_class], stored, is_complex, variable)
            if kind not in _STORED_TYPES or size != array.size:
                raise OSError(f"`{name}` is damaged")
            yield array
    if field:
        variable.skip_to(end)
