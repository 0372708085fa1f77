"""Slices of an array that lies in a file as it does in memory.

They are read piece by piece: the pages of a memory map would count as resident.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rsdeploy_runtime.core import Array


@dataclass(frozen=True)
class RawArray:
    """An array of one or more axes, in C order.

    Attributes:
        offset: The byte at which it starts.
        starts: The byte at which each index of the first axis starts, if other data lie between.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    starts: Sequence[int] = ()

    def read(self, where: tuple[slice, ...]) -> Array:
        wanted = [range(size)[part] for size, part in zip(self.shape, where, strict=True)]
        out = np.empty([len(axis) for axis in wanted], self.dtype)
        with self.path.open("rb") as file:
            self._fill(out, file, self.offset, wanted)
        return out

    def _fill(self, out: Array, file: BinaryIO, start: int, wanted: list[range]) -> None:
        """Read whole lines of the last axis, for one index of the outer axes at a time."""
        inner = self.shape[len(self.shape) - len(wanted) + 1 :]
        size = math.prod(inner) * self.dtype.itemsize
        starts = self.starts if len(wanted) == len(self.shape) else ()
        if len(wanted) > 2 or starts:
            for place, index in enumerate(wanted[0]):
                first = starts[index] if starts else start + index * size
                self._fill(out[place, ...], file, first, wanted[1:])
            return
        file.seek(start + (wanted[0].start * size if wanted else 0))
        lines = len(wanted[0]) if wanted else 1
        content = file.read(lines * size)
        if len(content) < lines * size:
            raise OSError("it ends early")
        values = np.frombuffer(content, self.dtype).reshape(out.shape[:1] + inner)
        out[...] = values[:, wanted[1].start : wanted[1].stop] if inner else values
