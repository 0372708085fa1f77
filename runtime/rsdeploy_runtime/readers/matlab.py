"""MATLAB 5 files. They cannot be read in parts, so an array is held whole while it is in use."""

import math
import threading
import zlib
from contextlib import suppress
from typing import Any

import numpy as np

from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.errors import InputError, import_extra
from rsdeploy_runtime.readers.addresses import Address
from rsdeploy_runtime.readers.cubes import (
    WAVELENGTH_NAMES,
    Expected,
    StoredCube,
    choose_array,
    choose_axes,
    damaged,
    with_wavelengths,
)

_TYPES = {"double": "f8", "single": "f4", "logical": "u1"}
_TYPES |= {name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")}


class MatlabCube(StoredCube):
    """MATLAB's images are rows x columns x bands."""

    def __init__(self, address: Address, expected: Expected) -> None:
        self._address, self._lock = address, threading.Lock()
        self._array: Array | None = None
        listed = {n: (s, kind) for n, s, kind in self._call("whosmat") if kind in _TYPES}
        self._variable = choose_array(
            address, {n: s for n, (s, _) in listed.items()}, expected.role
        )
        shape, kind = listed[self._variable]
        axes = choose_axes(address, shape, expected, usual="rcb")
        super().__init__(address, shape, _TYPES[kind], axes, self._slice)
        self.block = (128, 128)
        self.held_bytes = 2 * math.prod(shape) * np.dtype(_TYPES[kind]).itemsize
        for name in (name for name in listed if name.lower() in WAVELENGTH_NAMES):
            self.sensor = with_wavelengths(self.sensor, self._load(name))

    def _slice(self, where: tuple[slice, ...]) -> Array:
        with self._lock:
            if self._array is None:
                self._array = self._load(self._variable)
            return self._array[where]

    def _load(self, name: str) -> Array:
        array: Array = self._call("loadmat", variable_names=[name])[name]
        if array.dtype.kind == "c":
            raise InputError(f"{self._address} holds complex numbers. Save their magnitude.")
        return array

    def _call(self, function: str, **options: Any) -> Any:
        scipy_io = import_extra("scipy.io", "formats")
        failures = OSError, ValueError, TypeError, IndexError, zlib.error
        try:
            return getattr(scipy_io, function)(self._address.file, appendmat=False, **options)
        except (*failures, scipy_io.matlab.MatReadError) as error:
            raise damaged(self._address, error) from error


def is_hdf5(address: Address) -> bool:
    """Whether a `.mat` file is of version 7.3, or plain HDF5."""
    with suppress(OSError), open(address.file, "rb") as file:  # noqa: PTH123
        start = file.read(520)
        return b"\x89HDF" in (start[:4], start[512:516])
    return False
