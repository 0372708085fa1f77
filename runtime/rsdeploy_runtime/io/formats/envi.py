"""What GDAL leaves undone for ENVI: finding the data, and what the header says of it."""

import re
import sys
from collections.abc import Container, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rsdeploy_runtime.core import Array, Grid, InputError, Sensor, warn, with_good_bands
from rsdeploy_runtime.io.envi_text import header_beside, parse_fields, read_fields
from rsdeploy_runtime.io.formats.band_values import BandValues
from rsdeploy_runtime.io.formats.envi_aux_xml import header_in_aux_xml, place_in_aux_xml
from rsdeploy_runtime.io.formats.envi_map_info import PlaceError
from rsdeploy_runtime.io.formats.envi_place import grid_in_header
from rsdeploy_runtime.io.gdal import band_names, open_raster
from rsdeploy_runtime.io.storage import zipped_bytes

ENVI_SUFFIXES = (
    ".dat",
    ".img",
    ".raw",
    ".bsq",
    ".bil",
    ".bip",
    ".bin",
    ".envi",
    ".cube",
    ".rfl",
    ".hyspex",
)
_SELF_DESCRIBING = {".tif": "GTiff", ".tiff": "GTiff", ".jp2": "JP2OpenJPEG"}
_LAYOUT_KEYS = ("header_offset", "data_type", "interleave", "byte_order")
_WHOLE_NUMBERS = ("samples", "lines", "bands", "header_offset", "data_type", "byte_order")


def data_file(header: str) -> str:
    """Return the data that a header describes."""
    stem = Path(header).with_suffix("")
    files = _data_files(Path(header), ENVI_SUFFIXES) or _data_files(Path(header), _SELF_DESCRIBING)
    if len(files) > 1:
        names = " and ".join(path.name for path in files)
        raise InputError(f"{header} could describe {names}. Name the data file itself.")
    if not files:
        raise InputError(
            f"{header} is a header without its data. Put {stem.name} or {stem.name}.dat beside "
            "it, or name the data file itself."
        )
    if files[0] != stem and (other := Path(f"{files[0]}.hdr")).exists():
        raise InputError(
            f"{files[0]} has two headers, and GDAL would take {other.name}. Remove one."
        )
    return str(files[0])


def _data_files(header: Path, suffixes: Container[str]) -> list[Path]:
    stem = header.with_suffix("")
    alike = (path for path in stem.parent.iterdir() if path.stem == stem.name)
    return [stem] if stem.is_file() else sorted(p for p in alike if p.suffix.lower() in suffixes)


def _gdal_fields(dataset: Any) -> dict[str, str]:
    return {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}


def _words(value: str) -> list[str]:
    return value.strip("{} ").replace(",", " ").split()


class EnviHeader:
    """The header of a dataset that is open in rasterio: an ENVI file's own, or one beside a TIFF.

    It is empty where there is none. `bands` is for a TIFF whose pages are its bands.

    Attributes:
        files: The header and any `.aux.xml`, where GDAL does not list them.
    """

    def __init__(self, dataset: Any, bands: int | None = None) -> None:
        self._name, self._bands = dataset.name, bands or dataset.count
        self._is_raw = dataset.driver == "ENVI"
        self._aux_xml: Path | None = None
        self._fields: Mapping[str, str] = {}
        self.files: list[str] = []
        if self._is_raw:
            self._read_for_raw_file(dataset)
        elif dataset.driver in _SELF_DESCRIBING.values() and (path := header_beside(self._name)):
            self._read_beside(path, dataset)
        self._numbers("wavelength", self._bands)

    def _read_for_raw_file(self, dataset: Any) -> None:
        header = next(name for name in dataset.files if name.lower().endswith(".hdr"))
        if Path(header).is_file():
            self._fields = read_fields(Path(header))
        elif content := zipped_bytes(header):
            self._fields = parse_fields(content, header)
        else:  # The last resort, as GDAL withholds a field that has an equals sign in its value.
            self._fields = _gdal_fields(dataset)
        self.require_seen_by_gdal(dataset, "Unpack the archive if it is in one")
        if (aux_xml := Path(f"{self._name}.aux.xml")).is_file():
            self._aux_xml, self.files = aux_xml, [str(aux_xml)]
        for key in _WHOLE_NUMBERS:  # GDAL takes `big` for 0, and `1,024` for 1.
            if not re.fullmatch(r"\+?\d+(\.0*)?", self._fields.get(key) or "0"):
                raise self._wrong(f"has `{self._fields[key]}` for `{key}`, not a whole number")
        if self._bands > 1 and self.interleave not in ("bsq", "bil", "bip"):
            raise self._wrong("does not say whether its interleave is bsq, bil or bip")

    def require_seen_by_gdal(self, dataset: Any, fix: str) -> None:
        """Refuse a dataset in whose header GDAL has missed how the pixels are laid out."""
        seen = _gdal_fields(dataset)
        for key in _LAYOUT_KEYS:
            if key not in seen and self._fields.get(key, "0").lower() not in ("", "0", "bsq"):
                raise InputError(
                    f"GDAL misses `{key.replace('_', ' ')}` in the header of {self._name}, for a "
                    f"very long line or an odd space. {fix}, or correct the header."
                )

    def _read_beside(self, path: Path, dataset: Any) -> None:
        """Read a header beside a TIFF, unless it belongs to a raw file like `a.dat`."""
        if _data_files(path, ENVI_SUFFIXES) not in ([], [Path(self._name)]):
            return
        fields = read_fields(path)
        sizes = {"samples": dataset.width, "lines": dataset.height, "bands": self._bands}
        if all(fields[key] == str(size) for key, size in sizes.items() if key in fields):
            self._fields, self.files = fields, [str(path)]
        else:
            warn(f"{path} describes another size than {self._name} has, so it is not used.")

    @property
    def offset(self) -> int:
        """The bytes before the data."""
        return int(self._numbers("header_offset", 1).sum())

    @property
    def line_padding(self) -> int:
        """The bytes before and after each line."""
        return int(self._numbers("major_frame_offsets", 2).sum())

    @property
    def lacks_byte_order(self) -> bool:
        return not self._fields.get("byte_order")

    @property
    def reflectance_scale_factor(self) -> float:
        return float(next(iter(self._numbers("reflectance_scale_factor", 1)), 1))

    @property
    def is_compressed(self) -> bool:
        return self._fields.get("file_compression", "0") != "0"

    @property
    def interleave(self) -> str:
        return self._fields.get("interleave", "").lower()

    @property
    def is_plain(self) -> bool:
        """Whether the data are a bare array, in this machine's byte order."""
        order = self._fields.get("byte_order") or "0"
        is_native = order == {"little": "0", "big": "1"}[sys.byteorder]
        has_gaps = any(key.endswith("frame_offsets") for key in self._fields)
        return self._is_raw and is_native and not has_gaps and not self.is_compressed

    def band_values(self, dataset: Any, bands: list[int]) -> BandValues:
        """Describe some bands, counted from 0, by the dataset, header and any `.aux.xml`."""
        if self._aux_xml is None:
            return self.applied(BandValues.of(dataset, bands), bands)
        with open_raster(self._name, with_aux_xml=True) as annotated:
            return self.applied(BandValues.of(annotated, bands), bands)

    def applied(self, other: BandValues, bands: list[int]) -> BandValues:
        """Return the values that the header states, with the `other` ones where it is silent."""
        if not self._fields:
            return other
        gains = self._preferred("data_gain_values", bands, other.scale, 1)
        offsets = self._preferred("data_offset_values", bands, other.offset, 0)
        sensor = self._described(other.sensor, bands)
        return BandValues(sensor, self._nodata(other.nodata), *self._scaling(gains, offsets, bands))

    def _preferred(self, key: str, bands: list[int], other: Array, neutral: int) -> Array:
        stated = self._numbers(key, self._bands)
        if (stated == neutral).all():
            return other
        if (other != neutral).any() and not np.allclose(stated[bands], other, atol=0):
            self._require_corrected(key)
        return stated[bands]

    def _nodata(self, other: list[float | None]) -> list[float | None]:
        """Return each band's nodata value. A header holds one, and `.aux.xml` one a band."""
        in_header = self._numbers("data_ignore_value", 1)
        if not in_header.size:
            return other
        stated = [value for value in other if value is not None]
        if np.isclose(stated, in_header[0], rtol=1e-7, atol=0, equal_nan=True).any():
            return [float(in_header[0]) if value is None else value for value in other]
        if not np.isnan(stated).all():
            self._require_corrected("data_ignore_value")
        return [float(in_header[0])] * len(other)

    def _require_corrected(self, key: str) -> None:
        """Refuse a conflict, unless `.aux.xml` shows that the header was changed after it."""
        old = header_in_aux_xml(self._aux_xml) if self._aux_xml else {}
        if old and _words(old.get(key, "")) != _words(self._fields[key]):
            return
        raise InputError(
            f"{self._aux_xml or self._name} and the header of {Path(self._name).name} differ on "
            f"`{key.replace('_', ' ')}`. Remove the one of the two values that is wrong."
        )

    def _described(self, sensor: Sensor, bands: list[int]) -> Sensor:
        if (wavelengths := self._numbers("wavelength", self._bands)).size:
            unit = self._fields.get("wavelength_units", "").strip("{\"' }")
            unit = "" if unit.lower() in ("unknown", "index") else unit  # GDAL drops these too.
            sensor = replace(
                sensor, wavelengths=wavelengths[bands].tolist(), wavelength_units=unit or None
            )
        listed = self._fields.get("band_names", "").strip("{, }").split(",")
        names = band_names([listed[band] for band in bands]) if len(listed) == self._bands else None
        if (flags := self._numbers("bbl", self._bands)).size:
            if not flags[bands].any():
                raise self._wrong("marks every band as bad in `bbl`")
            sensor = with_good_bands(sensor, flags[bands])
        return replace(sensor, names=names or sensor.names)

    def _scaling(self, gains: Array, offsets: Array, bands: list[int]) -> tuple[Array, Array]:
        """Return each band's scale and offset. Reflectance goes before radiance."""
        scales = self._numbers("data_reflectance_gain_values", self._bands)
        shifts = self._numbers("data_reflectance_offset_values", self._bands)
        if scales.size and scales.all():
            return scales[bands], shifts[bands] if shifts.size else np.zeros(len(bands))
        factor = self.reflectance_scale_factor
        if np.allclose(gains * factor, 1):  # The gains say the same already.
            return gains, offsets
        if not factor > 0:
            raise self._wrong(f"has a reflectance scale factor of {factor:g}")
        return gains / factor, offsets / factor

    def placed(self, grid: Grid) -> Grid:
        """Return the grid, given GDAL's. A TIFF's place goes before that of its header."""
        has_place = self._fields.get("map_info") or self._fields.get("geo_points")
        if has_place and (self._is_raw or not grid.is_placed):
            try:
                grid = replace(grid_in_header(self._fields, grid.shape), rpcs=grid.rpcs)
            except PlaceError as error:
                raise self._wrong(error.cause, error.fix) from error
        if self._aux_xml is None or grid.gcps:
            return grid
        crs, transform = place_in_aux_xml(self._aux_xml)
        return replace(grid, crs=grid.crs or crs, transform=grid.transform or transform)

    def _numbers(self, key: str, count: int) -> Array:
        """Return a field's numbers, of which there must be `count`, or none if it is absent."""
        try:
            numbers = np.array(_words(self._fields.get(key, "")), float)
        except ValueError as error:
            raise self._wrong(f"has something other than numbers in `{key}`") from error
        if len(numbers) not in (0, count):
            raise self._wrong(f"has {len(numbers)} values in `{key}`, not {count}")
        return numbers

    def _wrong(self, cause: str, fix: str = "Correct the header") -> InputError:
        return InputError(f"The header of {self._name} {cause}. {fix}.")
