"""Decoders of compressed blocks. A `Codec` can stop in the middle, and carry on from a bookmark."""

import zlib
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

import deflate
import numpy as np

from rsdeploy_runtime.core import Array, decode_lzw, round_up

_FEED = 1 << 16
_ZLIB_STATE = 45_000
_WORD = 16  # What is decoded starts on a multiple of it, and so suits any type.


class CompressedBlock(NamedTuple):
    """A compressed block: a file that only this thread uses, and the bytes of it."""

    file: BinaryIO
    extent: range

    def read(self, start: int, most: int) -> bytes:
        part = self.extent[start : start + most]
        self.file.seek(part.start)
        return self.file.read(len(part))


class Codec(NamedTuple):
    """A kind of compression.

    Attributes:
        opens: Whether a block that starts with these two bytes is for `decode`.
        decode: From a bookmark, or None for the start, gives so many bytes and the next bookmark.
            If told that they are the last, it compares any checksum.
        bookmark_bytes: The most that a bookmark holds.
    """

    opens: Callable[[bytes], bool]
    decode: Callable[[CompressedBlock, Any, int, bool], tuple[Array, Any]]
    bookmark_bytes: int
    has_checksum: bool


def inflate_whole(stream: CompressedBlock, most: int) -> Array:
    """Return a block of up to so many bytes, twice as fast as zlib; none if it is not sound."""
    try:
        data = deflate.zlib_decompress(stream.read(0, len(stream.extent)), most)
    except deflate.DeflateError:
        data = bytearray()
    return np.frombuffer(data, np.uint8)


def _inflate(stream: CompressedBlock, bookmark: Any, size: int, is_last: bool) -> tuple[Array, Any]:
    inflater, place = (bookmark[0].copy(), bookmark[1]) if bookmark else (zlib.decompressobj(), 0)

    def more(most: int) -> bytes:
        nonlocal place
        fed = stream.read(place, _FEED)
        try:
            part: bytes = inflater.decompress(fed, most)
        except zlib.error as error:
            raise OSError(f"a block is damaged ({error})") from None
        place += len(fed) - len(inflater.unconsumed_tail)
        if not part and (not fed or inflater.eof) and not (inflater.eof and written == size):
            raise OSError("a block ends early")
        return part

    out, written = np.empty(size, np.uint8), 0
    while written < size:
        part = more(size - written)
        out.data[written : written + len(part)] = part
        written += len(part)
    while is_last and not inflater.eof:  # The checksum comes after any rows beyond the scene.
        more(_FEED)
    return out, (inflater, place)


def _unpack_lzw(stream: CompressedBlock, bookmark: Any, size: int, _: bool) -> tuple[Array, Any]:
    """Decode LZW. A bookmark is the last clearing of the table, and the bytes given since."""
    bit, given = bookmark or (0, 0)
    out = np.empty(round_up(given, _WORD) + size, np.uint8)[-given % _WORD :]
    # A byte takes at most a code of 12 bits. Only needless clearings would take more.
    for most in (len(out) * 8 // 5 + 8, len(stream.extent)):
        codes = np.frombuffer(stream.read(bit // 8, most), np.uint8)
        written, cleared_bit, cleared_written = decode_lzw(codes, bit % 8, out)
        if written == len(out):
            return out[given:], (bit - bit % 8 + cleared_bit, written - cleared_written)
    raise OSError("a block is damaged, or ends early")


def _has_zlib_header(start: bytes) -> bool:
    return len(start) == 2 and start[0] % 16 == zlib.DEFLATED


def _starts_by_clearing(start: bytes) -> bool:
    """Tell whether a block is today's LZW. Before TIFF 5, the bits had the other order."""
    return int.from_bytes(start, "big") >> 7 == 256


DEFLATE = Codec(_has_zlib_header, _inflate, _ZLIB_STATE + _FEED, has_checksum=True)
LZW = Codec(_starts_by_clearing, _unpack_lzw, 0, has_checksum=False)
