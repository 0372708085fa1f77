"""An HDF5 file, as variables."""

import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from rsdeploy_runtime.core import (
    Array,
    Buffer,
    Samples,
    Source,
    SourceWrapper,
    Window,
    import_extra,
)
from rsdeploy_runtime.io.fast.hdf5_chunks import read_slices
from rsdeploy_runtime.io.formats.variables import Variable

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


class Hdf5File:
    """A file that opens again after it was closed."""

    def __init__(self, path: str) -> None:
        self._path, self._lock = path, threading.Lock()
        self._open: Any = None

    def __getitem__(self, name: str) -> Any:
        with self._lock:
            if self._open is None:
                self._open = import_extra("h5py", "formats").File(self._path, "r")
            return self._open[name]

    def slice(self, name: str, where: tuple[slice, ...]) -> Array:
        return read_slices(self[name], where)

    def attributes(self, name: str) -> dict[str, Any]:
        attributes, stored = {}, self[name].attrs
        for key in stored.keys() - {"DIMENSION_LIST", "REFERENCE_LIST"}:
            with suppress(OSError, TypeError):  # NumPy lacks some of HDF5's types.
                attributes[key] = stored[key]
        return attributes

    def variable(self, name: str) -> Variable:
        data, attributes = self[name], self.attributes(name)
        dimensions = tuple(axis[0].name[1:] if len(axis) else axis.label for axis in data.dims)
        if data.is_scale and data.ndim == 1:
            dimensions = (name,)
        # Plain HDF5 fills with 0, and so does netCDF when it is told not to fill.
        is_prefilled = all(dimensions) and data.dtype.kind in "iuf" and bool(data.fillvalue)
        fetch = partial(self.slice, name)
        return Variable(
            name, data.shape, data.dtype, dimensions, attributes, fetch, data.chunks, is_prefilled
        )

    def first_variable(self, *names: str) -> Variable | None:
        """Return the first of these variables that the file has."""
        return next((self.variable(name) for name in names if name in self["/"]), None)

    def variables(self) -> dict[str, Variable]:
        """Return all, in the order of their creation where the file keeps that, as netCDF does."""
        variables = map(self.variable, _dataset_names(self["/"], set()))
        return {v.name: v for v in variables if not v.text("NAME").startswith(_BARE_DIMENSION)}

    def close(self) -> None:
        with self._lock:
            if self._open is not None:
                self._open.close()
            self._open = None


class Hdf5Source(SourceWrapper):
    """A source whose variables share a file, which it closes."""

    def __init__(self, source: Source, file: Hdf5File) -> None:
        super().__init__(source)
        self._file = file
        self.clouds = Hdf5Source(source.clouds, file) if source.clouds else None

    def read(self, window: Window, buffer: Buffer) -> Samples:
        return self.source.read(window, buffer)

    def close(self) -> None:
        self.source.close()
        self._file.close()


def _dataset_names(group: Any, seen: set[Any]) -> Iterator[str]:
    for name, item in group.items():
        if item is None or name[0] == "#" or item in seen:  # MATLAB keeps its cells in `#refs#`.
            continue
        seen.add(item)
        if hasattr(item, "items"):
            yield from (f"{name}/{inner}" for inner in _dataset_names(item, seen))
        elif getattr(item, "shape", None) is not None:
            yield name
