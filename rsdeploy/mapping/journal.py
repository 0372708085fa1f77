"""The finished tiles of an unfinished map, in a file that only ever grows.

A GeoTIFF that was cut off cannot be trusted. Here each record has a checksum, so whatever reached
the disk whole counts, and the rest is computed again.
"""

import json
import os
import struct
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import accumulate, groupby, islice, pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rsdeploy_runtime.core import (
    Array,
    OutputError,
    PixelCounts,
    Shape,
    Tile,
    Window,
    one_line,
    warn,
)
from rsdeploy_runtime.io import compress_blocks, decompress_blocks

_OVERWRITE = "overwrite"
_FORMAT_VERSION = 2
_FRAME = struct.Struct("<QI")
# A record has this head, the sizes of its blocks of classes, those blocks, and planes of floats.
# Any notes follow the blocks of classes as one more.
_HEAD = struct.Struct("<I4I2I5Q")  # The number of blocks, the window, the cell, and pixel counts.
_SYNC_SECONDS, _WORTH_KEEPING_SECONDS = 2.0, 10.0


def encode(tile: Tile, cell: Shape, with_confidence: bool, notes: bytes = b"") -> bytes:
    """Return a tile as it is stored, and as it travels from a cluster's workers."""
    blocks = compress_blocks(tile.labels, cell) + [notes] * bool(notes)
    head = _HEAD.pack(len(blocks), *tile.window, *cell, *tile.pixel_counts)
    sizes = struct.pack(f"<{len(blocks)}I", *map(len, blocks))
    has_confidence = tile.probabilities is not None or (with_confidence and tile.confidence.any())
    parts = [head, sizes, *blocks, tile.confidence.tobytes() if has_confidence else b""]
    if tile.probabilities is None:
        return b"".join(parts)
    return b"".join([*parts, np.ascontiguousarray(tile.probabilities).data])


def decode(record: bytes, dtype: Any) -> Tile:
    """Return the tile that `encode` made a record of."""
    head, (blocks, _, floats) = _HEAD.unpack_from(record), _split(record)
    window, cell, pixel_counts = Window(*head[1:5]), (head[5], head[6]), PixelCounts(*head[7:])
    labels = decompress_blocks(blocks, cell, window.shape, dtype)
    # The planes are the confidence, and after it any probabilities.
    planes = np.frombuffer(floats, "f") if floats else np.zeros(window.area, "f")
    planes = planes.reshape(-1, *window.shape)
    return Tile(window, labels, planes[0], pixel_counts, planes[1:] if len(planes) > 1 else None)


def compressed_classes(record: bytes) -> list[memoryview]:
    """Return a record's blocks of classes, which the map's file takes as they are."""
    return _split(record)[0]


def notes_in(record: bytes) -> bytes:
    """Return the notes that `encode` was given."""
    return b"".join(_split(record)[1])


def _split(record: bytes) -> tuple[list[memoryview], list[memoryview], memoryview]:
    count, top, left, bottom, right, rows, columns, *_ = _HEAD.unpack_from(record)
    cells, view = -((top - bottom) // rows) * -((left - right) // columns), memoryview(record)
    sizes = struct.unpack_from(f"<{count}I", record, _HEAD.size)
    edges = list(accumulate(sizes, initial=_HEAD.size + 4 * count))
    blocks = [view[start:end] for start, end in pairwise(edges)]
    return blocks[:cells], blocks[cells:], view[edges[-1] :]


class DoneCells:
    """Tells which cells are finished, so that a run may carry on with other tiles.

    Attributes:
        mask: True for each finished cell.
    """

    def __init__(self, scene: Shape, cell: Shape) -> None:
        self._cell, self.pixels = cell, 0
        self.mask = np.zeros(
            [-(-size // side) for size, side in zip(scene, cell, strict=True)], bool
        )

    def add(self, window: Window) -> None:
        self.pixels += window.area
        self._view(window)[...] = True

    def to_do(self, tile: Window) -> list[Window]:
        """Return the tile's unfinished parts, so that no pixel is counted twice."""
        parts, (height, width) = [], self._cell
        for top, left, bottom, right in rectangles(~self._view(tile)):
            corner = tile.top + top * height, tile.left + left * width
            parts.append(
                Window.at(*corner, ((bottom - top) * height, (right - left) * width)) & tile
            )
        return parts

    def _view(self, window: Window) -> Any:
        sides = zip(window.ranges, self._cell, strict=True)
        return self.mask[
            tuple(slice(start // side, -(-end // side)) for (start, end), side in sides)
        ]


def rectangles(mask: Array) -> Iterator[Window]:
    """Yield windows that do not overlap, and together hold just what a mask marks."""
    for top, bottom, row in _runs(mask.tolist()):
        for left, right, is_marked in _runs(row):
            if is_marked:
                yield Window(top, left, bottom, right)


def _runs(items: list[Any]) -> Iterator[tuple[int, int, Any]]:
    """Yield the start, the end and the item of each run of equal items."""
    end = 0
    for item, run in groupby(items):
        yield end, (end := end + len([*run])), item


class Journal:
    """The file of finished tiles, which lies beside the map until that is whole.

    Attributes:
        is_resumed: Whether it holds this job's earlier work.
        may_overwrite: Whether this run, or the one that it resumes, was told to overwrite.
    """

    def __init__(
        self, output: Path, identity: Mapping[str, str], resume: bool, overwrite: bool
    ) -> None:
        self.path = Path(f"{output}.unfinished")
        self._identity = {**identity, "release of rsdeploy": str(_FORMAT_VERSION)}
        stored = self._stored_identity()
        was_told = bool(stored and stored.pop(_OVERWRITE, False))
        self.is_resumed = resume and stored == self._identity
        self.may_overwrite = overwrite or (self.is_resumed and was_told)
        if stored is None or self.is_resumed or (overwrite and not resume):
            return
        if not resume:
            raise OutputError(
                f"{self.path} holds unfinished work. Pass --resume to carry on, or --overwrite to "
                "start again."
            )
        raise other_job_error(self.path, stored, self._identity)

    @contextmanager
    def open(self) -> Iterator[tuple[Iterator[bytes], Callable[[bytes], None]]]:
        """Yield the earlier records and, for use after the last of them, a function to add one."""
        start = synced = time.monotonic()

        def add(record: bytes) -> None:
            nonlocal synced
            file.writelines([_FRAME.pack(len(record), zlib.crc32(record)), record])
            file.flush()
            if time.monotonic() > synced + _SYNC_SECONDS:
                os.fsync(file.fileno())
                synced = time.monotonic()

        def earlier() -> Iterator[bytes]:
            if self.is_resumed:
                yield from islice(_records(file), 1, None)
                file.truncate()

        try:
            with self.path.open("r+b" if self.is_resumed else "wb") as file:
                if not self.is_resumed:
                    add(json.dumps({**self._identity, _OVERWRITE: self.may_overwrite}).encode())
                yield earlier(), add
        except BaseException as error:
            is_worth_keeping = (
                not isinstance(error, Exception)
                or time.monotonic() - start > _WORTH_KEEPING_SECONDS
            )
            # The file is asked, as a signal may come between writing a record and counting it.
            if not self.is_resumed and not (is_worth_keeping and self._stored_identity()):
                with suppress(OSError):
                    self.path.unlink()
            elif isinstance(error, Exception):
                warn(f"The finished part is kept in {self.path}. Add --resume to carry on from it.")
            raise

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)

    def _stored_identity(self) -> dict[str, str] | None:
        """Return the identity in the file's header, or None where there is no work to lose."""
        if not os.path.exists(self.path):  # noqa: PTH110 (pathlib raises on a name that is too long)
            return None
        try:
            with self.path.open("rb") as file:
                records = _records(file)
                header, first = next(records, None), next(records, None)
            return dict(json.loads(header)) if header and first else None
        except (OSError, ValueError, TypeError) as error:
            raise OutputError(f"Cannot read {self.path}: {one_line(error)}. Remove it.") from error


def other_job_error(
    path: Path, stored: Mapping[str, str], wanted: Mapping[str, str]
) -> OutputError:
    """Return the error for earlier work that is not this job's."""
    changed = next(name for name in {**wanted, **stored} if stored.get(name) != wanted.get(name))
    changed = "scene, --area or --exclude" if changed == "scene" else changed
    return OutputError(
        f"Cannot resume: {path} was made with another {changed}. Use the same one, or pass "
        "--overwrite in place of --resume."
    )


def _records(file: BinaryIO) -> Iterator[bytes]:
    """Yield the whole records, and leave the file's position after the last of them."""
    size = os.fstat(file.fileno()).st_size
    while (start := file.tell()) + _FRAME.size <= size:
        length, crc = _FRAME.unpack(file.read(_FRAME.size))
        record = file.read(length) if 0 < length <= size - file.tell() else b""
        if not record or zlib.crc32(record) != crc:
            file.seek(start)
            return
        yield record
