"""Arrays that wait on disk, so that memory does not grow with the overlap of scenes."""

import math
import threading
from collections import defaultdict
from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np

from rsdeploy_runtime.core import Array, round_up


class Stored(NamedTuple):
    """Where some arrays lie in a `ScratchFile`, and the shape and the type of each."""

    offset: int
    capacity: int
    forms: tuple[tuple[tuple[int, ...], np.dtype[np.generic]], ...]


class ScratchFile:
    """Keeps arrays until they are taken, and then uses their place again. Threads may share it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._lock, self._end = file, threading.Lock(), 0
        self._free: defaultdict[int, list[int]] = defaultdict(list)

    def put(self, arrays: Sequence[Array]) -> Stored:
        size = sum(array.nbytes for array in arrays)
        # With four capacities to each doubling, places soon fit again and little is wasted.
        capacity = round_up(size, 1 << max(size.bit_length() - 3, 0))
        with self._lock:
            if free := self._free[capacity]:
                offset = free.pop()
            else:
                offset, self._end = self._end, self._end + capacity
            self._file.seek(offset)
            self._file.writelines(array.data for array in arrays)
        return Stored(offset, capacity, tuple((array.shape, array.dtype) for array in arrays))

    def take(self, stored: Stored) -> list[Array]:
        with self._lock:
            self._file.seek(stored.offset)
            parts = [self._file.read(math.prod(shape) * t.itemsize) for shape, t in stored.forms]
            self._free[stored.capacity].append(stored.offset)
        forms = zip(parts, stored.forms, strict=True)
        return [np.frombuffer(part, dtype).reshape(shape) for part, (shape, dtype) in forms]
