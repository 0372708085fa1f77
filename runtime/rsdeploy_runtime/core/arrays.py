"""Array helpers that the parts of the runtime share."""

import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rsdeploy_runtime.core.errors import InputError, one_line

Array = NDArray[Any]

LANES = 16
"""The floats in the widest vector of any kernel."""

_CACHE_LINE = 64
_HUGE_PAGE = 2 << 20


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """Return an uninitialised array that starts on a cache line. Large ones ask for huge pages."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    alignment = _CACHE_LINE if size < _HUGE_PAGE else _HUGE_PAGE
    if size < _HUGE_PAGE:
        memory = np.empty(size + alignment, np.uint8)
    elif not hasattr(mmap, "MADV_HUGEPAGE"):
        memory = np.frombuffer(mmap.mmap(-1, size + alignment), np.uint8)
    else:
        pages = mmap.mmap(-1, size + alignment, access=mmap.ACCESS_COPY)  # Shared ones stay small.
        memory = np.frombuffer(pages, np.uint8)
        # Whole huge pages only, so that no more is resident than was asked for.
        with suppress(OSError):
            whole = size - size % _HUGE_PAGE
            pages.madvise(mmap.MADV_HUGEPAGE, -memory.ctypes.data % alignment, whole)
    start = -memory.ctypes.data % alignment
    return memory[start : start + size].view(dtype).reshape(shape)


class Buffer:
    """Memory that is used again by each call, because fresh pages are slow to touch."""

    def __init__(self, size: int = 0) -> None:
        self._memory = aligned_empty((size,), np.uint8)

    def shaped(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        """Return an uninitialised array, which the next call overwrites."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > self._memory.size:
            self._memory = aligned_empty((size,), np.uint8)
        return self._memory[:size].view(dtype).reshape(shape)


def padded(rows: Array) -> Array:
    """Convert rows to float32, with zeros up to whole vectors."""
    return np.pad(rows.astype(np.float32, order="C"), [(0, 0), (0, -rows.shape[1] % LANES)])


def as_array(values: Any, name: str) -> Array:
    """Return a caller's array-like, with any mask. `name` starts the error for what is none."""
    try:
        array: Array = np.asanyarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{name} cannot be used: {one_line(error)}. Pass a NumPy array."
        ) from error
    return array
