"""A variable of a netCDF or HDF5 file, and what the CF conventions say of its values."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdeploy_runtime.core import Array, InputError
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.array_files import StoredCube, bounded_block

_MARKS = ("Data_Ignore_Value", "_FillValue", "missing_value")  # The first is NEON's.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True)
class Variable:
    """An array in a file.

    Attributes:
        name: With its groups, like `geophysical_data/Rrs`.
        dimensions: The name of each axis, with its groups; empty where it has none.
        fetch: Reads a slice of each axis.
        is_prefilled: Whether values that were never written hold netCDF's default fill value.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any]
    fetch: Callable[[tuple[slice, ...]], Array]
    chunks: tuple[int, ...] | None = None
    is_prefilled: bool = False

    def text(self, key: str) -> str:
        return as_text(self.attributes.get(key, ""))

    def numbers(self, key: str) -> Array:
        """Return an attribute's values; none if it is absent, or a word."""
        with suppress(ValueError, TypeError):
            return np.asarray(self.attributes.get(key, ()), float).ravel()
        return np.empty(0)

    def packing(self) -> tuple[Array, Array]:
        """Return the scale and the offset. NEON's factor divides, and CF's multiplies."""
        scale, divisor, offset = (
            np.asarray(self.attributes.get(key, default), float).ravel()
            for key, default in (("scale_factor", 1), ("Scale_Factor", 1), ("add_offset", 0))
        )
        if not divisor.all():
            raise ValueError(f"the Scale_Factor of {self.name} is 0")
        return scale / divisor, offset

    def stored(self) -> Array:
        """Return all values of a small variable."""
        return self.fetch((slice(None),) * len(self.shape))

    def unpacked(self, where: tuple[slice, ...] | None = None) -> Array:
        scale, offset = self.packing()
        return np.asarray((self.stored() if where is None else self.fetch(where)) * scale + offset)


class VariableCube(StoredCube):
    """A variable's pixels, unpacked, and without those that are missing or invalid."""

    def __init__(
        self, path: DatasetPath, variable: Variable, axes: str, reverse: str = "", index: int = 0
    ) -> None:
        """Read the axes in `reverse` backwards, and only `index` of an axis marked `-`."""
        self._variable, self._all_axes, self._reverse, self._index = variable, axes, reverse, index
        kept = [at for at, axis in enumerate(axes) if axis != "-"]
        shape, dtype = tuple(variable.shape[at] for at in kept), _value_type(variable)
        super().__init__(path, shape, dtype, axes.replace("-", ""), self._slice)
        if variable.chunks:
            chunk_rows, chunk_columns = (variable.chunks[axes.index(axis)] for axis in "rc")
            self.block = bounded_block(chunk_rows, chunk_columns, self.pixel_bytes)
            self.decoded_bytes = math.prod(variable.chunks) * dtype.itemsize
        rows, columns = (
            [size % side] if axis in reverse and size % side else []
            for axis, size, side in zip("rc", self.grid.shape, self.block, strict=True)
        )
        self.seams = (rows, columns) if rows or columns else self.seams
        self.scale, self.offset = variable.packing()
        if {len(self.scale), len(self.offset)} - {1, self.sensor.bands}:
            raise InputError(
                f"{path} has {len(self.scale)} scales and {len(self.offset)} offsets for "
                f"{self.sensor.bands} bands. Correct `scale_factor` and `add_offset`."
            )
        self._marks, self._range = _marks(variable, dtype), _valid_range(variable, dtype)
        self.nodata = _nodata(self._marks, self._range, dtype)
        self.declares_nodata = any(key in variable.attributes for key in _MARKS)
        self.declares_nodata |= bool(np.isfinite(self._range).any())

    def _slice(self, where: tuple[slice, ...]) -> Array:
        given, stored = iter(where), []
        for axis, size in zip(self._all_axes, self._variable.shape, strict=True):
            part = slice(self._index % size, self._index % size + 1) if axis == "-" else next(given)
            stored.append(
                slice(size - part.stop, size - part.start) if axis in self._reverse else part
            )
        values = self._variable.fetch(tuple(stored))
        if values.dtype.kind != self._dtype.kind:
            values = values.astype(self._dtype)
        for mark in self._marks:
            if mark != self.nodata:
                values[values == mark] = self.nodata
        if np.isfinite(self._range).any() and (values.dtype.kind == "f" or self.nodata % 1 == 0):
            values[(values < self._range[0]) | (values > self._range[1])] = self.nodata
        turned = np.flip(values, tuple(map(self._all_axes.index, self._reverse)))
        return turned[tuple(0 if axis == "-" else slice(None) for axis in self._all_axes)]


def as_text(value: Any) -> str:
    """Return an attribute or a dataset of one string, however its writer stored that."""
    item = next(iter(np.ravel(value)), "")
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip("\0 ")


def base_name(name: str) -> str:
    """Return a variable's name without its groups, in lower case."""
    return name.rpartition("/")[2].lower()


def _value_type(variable: Variable) -> np.dtype[Any]:
    """Return the values' type. Classic netCDF marks an unsigned one with an attribute."""
    is_unsigned = variable.text("_Unsigned").lower() == "true" or (
        variable.dtype == np.int8 and variable.numbers("valid_range").tolist() == [0, 255]
    )
    if is_unsigned and variable.dtype.kind == "i":
        return np.dtype(f"u{variable.dtype.itemsize}")
    return variable.dtype.newbyteorder("=")


def _as_stored(numbers: Array, variable: Variable, dtype: np.dtype[Any]) -> Array:
    """Round numbers from attributes, or make them unsigned, as the pixels are."""
    if dtype.kind != variable.dtype.kind:
        return np.where(numbers < 0, numbers + 256.0**dtype.itemsize, numbers)
    with np.errstate(over="ignore"):
        return numbers.astype(dtype).astype(float) if dtype.kind == "f" else numbers


def _marks(variable: Variable, dtype: np.dtype[Any]) -> list[float]:
    """Return the stored values that mean no data."""
    marks = [mark for key in _MARKS for mark in variable.numbers(key)]
    if variable.is_prefilled and "_FillValue" not in variable.attributes:
        default = _DEFAULT_FILLS.get(dtype.str[1:])
        marks += [default] if default and dtype.kind == variable.dtype.kind else []
    stored = _as_stored(np.array(marks, float), variable, dtype)
    stored = stored[np.isfinite(stored)]
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        stored = stored[
            (stored % 1 == 0) & (stored >= limits.min) & (stored < float(limits.max + 1))
        ]
    return [] if dtype.kind == "b" else list(dict.fromkeys(stored.tolist()))


def _valid_range(variable: Variable, dtype: np.dtype[Any]) -> Array:
    """Return the least and the greatest valid stored value."""
    ends, keys = np.array([-np.inf, np.inf]), ("valid_min", "valid_max", "valid_range")
    for key, where in zip(keys, ([0], [1], [0, 1]), strict=True):
        if len(numbers := variable.numbers(key)) == len(where):
            ends[where] = _as_stored(numbers, variable, dtype)
    types = {
        np.asarray(variable.attributes[k]).dtype.kind for k in keys if k in variable.attributes
    }
    if dtype.kind in "iu" and types == {"f"}:
        # CF wants stored values here, but many writers give measurements, in the scale's type.
        scale, offset = variable.packing()
        stored, limits = np.sort((ends - offset[0]) / (scale[0] or 1)), np.iinfo(dtype)
        known = stored[np.isfinite(stored)]
        if ((known > limits.min - 1) & (known < limits.max + 1)).all():
            ends[:] = stored[0] - 0.01, stored[1] + 0.01
    return ends


def _nodata(marks: list[float], valid: Array, dtype: np.dtype[Any]) -> float:
    """Return one value to stand for all that are missing. A 0 might pass for a dark band."""
    if len(marks) == 1 and not np.isfinite(valid).any():
        return marks[0]
    choices = list(marks)
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        ends = limits.min, min(limits.max, 2**53)
        choices += [float(end) for end in ends if not valid[0] <= end <= valid[1]]
    elif not any(choices):
        return math.nan
    return next((value for value in choices if value), 0.0 if choices else math.nan)
