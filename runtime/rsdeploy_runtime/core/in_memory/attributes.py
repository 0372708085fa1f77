"""What the coordinates and attributes of a `DataArray` say of its bands and their values.

Unlike a file's, attributes go stale: choosing bands leaves them as they were.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.band_words import band_number, common_name
from rsdeploy_runtime.core.cf_names import WAVELENGTH_KEYS, WAVELENGTH_UNITS
from rsdeploy_runtime.core.errors import InputError
from rsdeploy_runtime.core.in_memory.dimensions import is_from_gdal
from rsdeploy_runtime.core.in_memory.sources import StoredValues
from rsdeploy_runtime.core.sensors import Sensor, plain_unit, with_good_bands, with_wavelengths

_NODATA_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")


def is_band_name(name: Any) -> bool:
    """Tell whether a name gives a band's number or its colour."""
    return isinstance(name, str) and bool(band_number(name) or common_name(name))


class BandAttributes:
    """Reads the description of the bands along one dimension, or of an array's only band.

    Attributes:
        numbers: Each band's number in its file, from 1, where a coordinate still tells it.
    """

    def __init__(self, array: Any, dimension: Hashable | None, name: str) -> None:
        self._array, self._name = array, name
        self._count = 1 if dimension is None else array.sizes[dimension]
        along = () if dimension is None else (dimension,)
        self._coordinates = {str(k).lower(): v for k, v in array.coords.items() if v.dims == along}
        self._own = self._coordinates.get("band" if dimension is None else str(dimension).lower())
        self.numbers: list[int] | None = None
        if self._own is not None and self._own.dtype.kind in "iu":
            numbers = np.ravel(self._own.values).tolist()
            if len({*numbers}) == len(numbers) and min(numbers, default=0) > 0:
                self.numbers = numbers

    @property
    def declares_nodata(self) -> bool:
        stated = (self._array.attrs | self._array.encoding).get
        return self._array.dtype.kind != "b" and any(stated(k) is not None for k in _NODATA_KEYS)

    def sensor(self) -> Sensor:
        """Return the bands' names, wavelengths and units, and which of them are good."""
        units = self._texts(self._listed(self._array.attrs.get("units"), is_shared=True))
        sensor = Sensor(self._count, units=units, names=self._names())
        if wavelengths := self._wavelengths():
            sensor = with_wavelengths(sensor, *wavelengths)
        for key in ("good_wavelengths", "bbl"):
            if (flags := self._numbers_of(key)) is not None:
                sensor = with_good_bands(sensor, flags)
        return sensor

    def values(self) -> StoredValues:
        """Return the nodata value, scale and offset that xarray has not applied yet."""
        array, values = self._array, StoredValues.plain(self._count)
        if array.dtype.kind == "b":  # A comparison keeps the attributes of what was compared.
            return values
        nodata = self._shared(array.attrs, *_NODATA_KEYS, default=np.nan)
        if array.dtype.kind == "f":
            with np.errstate(over="ignore"):
                nodata = nodata.astype(array.dtype).astype(float)
        scale, offset = self._packing(array.attrs)
        values = replace(values, nodata=nodata, scale=scale, offset=offset)
        if array.dtype.kind == "f" and array.encoding.get("_FillValue") == 0:
            values = replace(values, masked_zero=self._packing(array.encoding)[1])
        return self._with_valid_range(values)

    def _packing(self, stated: Any) -> tuple[Array, Array]:
        scale = self._shared(stated, "scales", "scale_factor", default=1)
        return scale, self._shared(stated, "offsets", "add_offset", default=0)

    def _with_valid_range(self, values: StoredValues) -> StoredValues:
        """Add a netCDF file's valid range, which xarray neither applies nor scales."""
        array = self._array
        if is_from_gdal(array) or "dtype" not in array.encoding:
            return values  # GDAL's files have none, and after arithmetic it may be in another unit.
        ends = [array.attrs.get("valid_min", -np.inf), array.attrs.get("valid_max", np.inf)]
        ends = [*np.ravel(array.attrs.get("valid_range", ends))]
        if len(ends) != 2 or np.array(ends).dtype.kind not in "iuf" or np.isinf(ends).all():
            return values
        stated = (array.attrs.get(key) for key in ("valid_min", "valid_max", "valid_range"))
        kinds = {np.asarray(value).dtype.kind for value in stated if value is not None}
        is_packed = np.dtype(array.encoding["dtype"]).kind in "iu"
        scale, offset = self._packing(array.encoding)
        limits = np.array(ends, float)[:, None]
        if is_packed and kinds == {"f"}:  # Many writers give measurements, against CF.
            limits = (limits - values.offset) / values.scale
        else:
            limits = limits * scale + offset
        least, most = np.sort(limits, axis=0)
        slack = np.abs(scale) * 0.01 * is_packed
        return replace(values, least=least - slack, most=most + slack)

    def _shared(self, stated: Any, *keys: str, default: float) -> Array:
        """Return a number for each band, from the first of these keys that is stated."""
        key = next((key for key in keys if stated.get(key) is not None), None)
        if key is None:
            return np.full(self._count, float(default))
        if (numbers := _as_numbers(self._listed(stated[key], is_shared=True))) is None:
            raise InputError(
                f"The attribute `{key}` of {self._name} does not give a number for each of its "
                f"{self._count} bands. Correct it, or delete it."
            )
        return numbers

    def _listed(self, stated: Any, is_shared: bool = False) -> list[Any] | None:
        """Return an attribute's entry for each band. One that `is_shared` may serve them all."""
        if stated is None:
            return None
        entries = np.ravel(np.array(stated, object)).tolist()
        if len(entries) == 1:
            return entries * self._count if is_shared or self._count == 1 else None
        if self.numbers and max(self.numbers) <= len(entries):
            return [entries[number - 1] for number in self.numbers]
        return entries if len(entries) == self._count else None

    def _numbers_of(self, key: str) -> Array | None:
        """Return a number for each band, from the coordinate or the attribute of this name."""
        if key in self._coordinates:
            return _as_numbers(np.ravel(self._coordinates[key].values).tolist())
        stated = self._array.attrs.get(key)
        if np.ndim(stated) == 0 and self._own is not None and self.numbers != [1]:
            return None  # rioxarray copies the tags of a file's first band to all its bands.
        return _as_numbers(self._listed(stated))

    def _wavelengths(self) -> tuple[Array, str] | None:
        attributes = self._array.attrs
        unit = attributes.get("wavelength_units") or attributes.get("wavelength_unit") or ""
        keys = [*WAVELENGTH_KEYS]
        if self._own is not None and plain_unit(_unit(self._own)) in WAVELENGTH_UNITS:
            keys.append(str(self._own.name).lower())
        for key in keys:
            if (centres := self._numbers_of(key)) is not None and (centres > 0).all():
                return centres, _unit(self._coordinates.get(key)) or str(unit)
        return None

    def _names(self) -> list[str | None] | None:
        array = self._array
        named = (v for k, v in self._coordinates.items() if "band" in k)
        for coordinate in (self._own, *named):
            names = None if coordinate is None else self._texts(np.ravel(coordinate.values))
            if names and len({*names}) == len(names):
                return names
        names = self._texts(self._listed(array.attrs.get("long_name")))
        # Outside a raster, the long name of one band is a sentence on it.
        if self._count > 1 or (names and (is_from_gdal(array) or np.ndim(array.long_name))):
            return names
        return next(([n] for n in (array.name, *(names or ())) if is_band_name(n)), None)

    @staticmethod
    def _texts(entries: Any) -> list[str | None] | None:
        entries = [] if entries is None else entries
        words = (e.decode(errors="replace") if isinstance(e, bytes) else e for e in entries)
        texts = [str(word).strip() or None if isinstance(word, str) else None for word in words]
        return texts if any(texts) else None


def _unit(coordinate: Any) -> str:
    return "" if coordinate is None else str(coordinate.attrs.get("units", ""))


def _as_numbers(entries: list[Any] | None) -> Array | None:
    with suppress(TypeError, ValueError):
        return None if entries is None else np.array(entries, float)
    return None
