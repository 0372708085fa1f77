"""The header of classic netCDF: versions 1, 2 and 5, which are not HDF5 inside.

GDAL shows no variable with its bands last, and SciPy maps the whole file into memory.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rsdeploy_runtime.core import InputError, Source
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.cf import open_variables
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.raw_arrays import RawArray
from rsdeploy_runtime.io.formats.variables import Variable
from rsdeploy_runtime.io.read_errors import reading_file

_TYPES = dict(enumerate("i1 S1 >i2 >i4 >f4 >f8 u1 >u2 >u4 >i8 >u8".split(), start=1))  # noqa: SIM905


def open_classic(path: DatasetPath, hints: ShapeHints) -> Source | None:
    """Open classic netCDF; return None for any other version."""
    with reading_file(path, OSError, ValueError, LookupError), Path(path.file).open("rb") as file:
        if (start := file.read(4)) not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return None
        variables, attributes = _Header(Path(path.file), file, start[3]).parse()
        return open_variables(path, variables, attributes, hints, is_netcdf=True)


class _Header:
    def __init__(self, path: Path, file: BinaryIO, version: int) -> None:
        self._path, self._file, self._size = path, file, path.stat().st_size
        self._count_bytes, self._offset_bytes = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[version]

    def parse(self) -> tuple[dict[str, Variable], dict[str, Any]]:
        """Return the variables, and the global attributes."""
        records = self._number()
        dimensions = [(name, self._number()) for name in self._names()]
        global_attributes, entries = self._attributes(), []
        for name in self._names():
            axes = [dimensions[self._number()] for _ in range(self._number())]
            attributes, dtype = self._attributes(), np.dtype(_TYPES[self._number(4)])
            self._number()  # Its size, which overflows for a large variable.
            size = math.prod(length or 1 for _, length in axes) * dtype.itemsize
            entries.append((name, axes, attributes, dtype, size, self._number(self._offset_bytes)))
        # Variables along the dimension of length 0 take turns, a record of each.
        sizes = [size for _, axes, _, _, size, _ in entries if axes and not axes[0][1]]
        record_bytes = sum(size + -size % 4 for size in sizes) if len(sizes) > 1 else sum(sizes)
        variables = {}
        for name, axes, attributes, dtype, size, start in entries:
            step = record_bytes if axes and not axes[0][1] else 0
            if (end := start + size + (records - 1) * step) > self._size:
                raise InputError(
                    f"{self._path} is too short: {self._size:,} bytes, but its header describes "
                    f"at least {end:,}. Copy it again."
                )
            shape, names = tuple(n or records for _, n in axes), tuple(axis for axis, _ in axes)
            starts = range(start, end, step) if step > size else ()
            fetch = RawArray(self._path, start, shape, dtype, starts).read
            variables[name] = Variable(name, shape, dtype, names, attributes, fetch, None, True)
        return variables, global_attributes

    def _names(self) -> Iterator[str]:
        """Yield the names in a list. The caller reads what follows each."""
        self._number(4)  # The kind of list, which its place tells too.
        for _ in range(self._number()):
            yield self._bytes(self._number()).decode(errors="replace")

    def _attributes(self) -> dict[str, Any]:
        attributes = {}
        for name in self._names():
            dtype = np.dtype(_TYPES[self._number(4)])
            content = self._bytes(self._number() * dtype.itemsize)
            attributes[name] = content if dtype.kind == "S" else np.frombuffer(content, dtype)
        return attributes

    def _number(self, size: int | None = None) -> int:
        return int.from_bytes(self._bytes(size or self._count_bytes), "big")

    def _bytes(self, count: int) -> bytes:
        if self._file.tell() + count > self._size:
            raise OSError("it ends within its header")
        return self._file.read(count + -count % 4)[:count]
