"""MATLAB 5 files. They cannot be read in parts, so an array is held whole while it is in use."""

import math
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rsdeploy_runtime.core import (
    WAVELENGTH_NAMES,
    Array,
    InputError,
    import_extra,
    with_wavelengths,
)
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.array_files import (
    StoredCube,
    choose_array,
    choose_axes,
)
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.matlab_arrays import stored_arrays
from rsdeploy_runtime.io.formats.truncation import changed_file
from rsdeploy_runtime.io.read_errors import reading_file

_MOST_WAVELENGTHS = 20_000


class MatlabCube(StoredCube):
    """An image in a MATLAB 5 file, usually as rows x columns x bands."""

    def __init__(self, path: DatasetPath, hints: ShapeHints) -> None:
        listed = _list(path)
        variable = choose_array(path, {name: listed[name][0] for name in listed}, hints.role)
        shape, dtype, self.held_bytes = listed[variable]
        names = (n for n in listed if n.rpartition(".")[2].lower() in WAVELENGTH_NAMES)
        name = next((n for n in names if math.prod(listed[n][0]) <= _MOST_WAVELENGTHS), None)
        vector = None if name is None else _load(path, name)
        hints = hints if vector is None else hints._replace(bands=vector.size)
        axes = choose_axes(path, shape, hints, "rcb")
        super().__init__(path, shape, dtype, axes, _HeldArray(path, variable, shape).slice)
        self.block = (128, 128)
        if vector is not None:
            self.sensor = with_wavelengths(self.sensor, vector)


class _HeldArray:
    """An array loaded on first use. A reference to its source would keep both alive."""

    def __init__(self, path: DatasetPath, name: str, shape: tuple[int, ...]) -> None:
        self._path, self._name, self._shape = path, name, shape
        self._lock = threading.Lock()
        self._array: Array | None = None

    def slice(self, where: tuple[slice, ...]) -> Array:
        with self._lock:
            if self._array is None:
                self._array = _load(self._path, self._name)
            if self._array.shape != self._shape:
                raise changed_file(self._path.file)
            return self._array[where]


def _list(path: DatasetPath) -> dict[str, tuple[tuple[int, ...], str, int]]:
    """Return each numeric array's shape and type, and the bytes that loading it takes."""
    with _reading(path) as scipy_io:
        if _is_version_4(path, scipy_io):
            variables = scipy_io.whosmat(path.file, appendmat=False)
            return {n: (s, "f8", 16 * math.prod(s)) for n, s, kind in variables if kind == "double"}
        return {a.name: (a.shape, a.dtype, a.size) for a in stored_arrays(path.file)}


def _is_version_4(path: DatasetPath, scipy_io: Any) -> bool:
    """Tell whether a file is MATLAB 4, which has only plain matrices that SciPy reads."""
    return bool(scipy_io.matlab.matfile_version(path.file, appendmat=False)[0] == 0)


def _load(path: DatasetPath, name: str) -> Array:
    array, is_complex = None, False
    with _reading(path) as scipy_io:
        if _is_version_4(path, scipy_io):
            array = scipy_io.loadmat(path.file, appendmat=False, variable_names=[name]).get(name)
            is_complex = np.iscomplexobj(array)
        else:
            for stored in stored_arrays(path.file):
                if stored.name == name:
                    array, is_complex = stored.load(), stored.is_complex
                    break
    if array is None:
        raise changed_file(path.file)
    if is_complex:
        raise InputError(f"{path} holds complex numbers. Save their magnitude.")
    return np.asarray(array)


@contextmanager
def _reading(path: DatasetPath) -> Iterator[Any]:
    scipy_io = import_extra("scipy.io", "formats")
    failures = OSError, ValueError, TypeError, IndexError, zlib.error
    with reading_file(path, *failures, scipy_io.matlab.MatReadError):
        yield scipy_io
