"""Array helpers that the parts of the runtime share."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

_ALIGNMENT = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """An uninitialised array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


class Buffer:
    """Memory that is used again by each call, because fresh pages are slow to touch."""

    def __init__(self) -> None:
        self._memory = np.empty(0, np.uint8)
        self._view: Array = self._memory

    def shaped(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        """An uninitialised array, which the next call overwrites."""
        if self._view.shape != shape or self._view.dtype != dtype:
            size = math.prod(shape) * np.dtype(dtype).itemsize
            if size > self._memory.size:
                self._memory = aligned_empty((size,), np.uint8)
            self._view = self._memory[:size].view(dtype).reshape(shape)
        return self._view


def pack_signs(values: Array) -> Array:
    """Pack (channels, rows, columns) to one bit a channel, set where the value is not negative."""
    return np.ascontiguousarray(np.packbits(values >= 0, axis=0, bitorder="little"))


def unpack_signs(packed: Array, channels: int) -> Array:
    """The inverse of `pack_signs`, as float32 plus and minus one."""
    bits = np.unpackbits(packed, axis=0, count=channels, bitorder="little")
    return bits.astype(np.float32) * np.float32(2) - np.float32(1)
