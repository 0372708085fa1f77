"""The coordinate system of a LAS file, and the units of its three axes."""

import re
import struct
from typing import Any, NamedTuple

from rasterio.crs import CRS
from rasterio.io import MemoryFile

from rsdeploy_runtime.core import InputError, import_extra
from rsdeploy_runtime.io.gdal import open_raster

_DIRECTORY, _DOUBLES, _TEXTS, _WKT = 34735, 34736, 34737, 2112  # The records' numbers.
_MODEL, _GEOGRAPHIC, _PROJECTED, _VERTICAL = 1024, 2048, 3072, 4096  # GeoTIFF's key numbers.
_GEOGRAPHIC_UNIT, _PROJECTED_UNIT, _VERTICAL_UNIT = 2052, 3076, 4099
_USER_DEFINED = 32767
_VERTICAL_WKT = re.compile(r'VERT_?CS *\[.*?UNIT *\["[^"]*", *(\d*\.?\d+)', re.DOTALL)


class CloudSystem(NamedTuple):
    """What a cloud states; each is None where it does not.

    Attributes:
        crs: Of x and y. One that is not tied to the Earth counts as none.
        horizontal: The metres in a unit of x and y, unless they are angles.
        vertical: The metres in a unit of z. Unless stated, it is that of x and y.
    """

    crs: Any
    horizontal: float | None
    vertical: float | None


def cloud_system(header: Any, name: str) -> CloudSystem:
    """Read laspy's header. WKT goes first, and GeoTIFF keys say what it does not."""
    records = {
        record.record_id: bytes(record.record_data_bytes())
        for record in (*header.vlrs, *(header.evlrs or ()))
        if record.user_id == "LASF_Projection"
        or (record.user_id, record.record_id) == ("liblas", _WKT)
    }
    keys = _GeoKeys(records, name)
    wkt = records.get(_WKT, b"").decode(errors="replace").strip("\0 \r\n'\"")
    system = import_extra("pyproj", "formats").CRS.from_wkt(wkt) if wkt else None
    if system is None or (system.is_vertical and not system.is_compound):
        system = keys.system()
    if system and system.is_geocentric:
        raise InputError(f"{name} has geocentric coordinates. Project it, for example with PDAL.")
    is_placed = system is not None and (system.is_projected or system.is_geographic)
    axes = [axis.unit_conversion_factor for axis in system.axis_info] if system else []
    if is_placed:
        horizontal = axes[0] if system.is_projected else None
    else:
        horizontal = keys.unit(_PROJECTED_UNIT) or (axes[0] if wkt and axes else None)
        horizontal = horizontal or keys.unit(_GEOGRAPHIC_UNIT)
    # PROJ passes over a vertical system inside the projected one, where ESRI's tools put it.
    in_wkt = _VERTICAL_WKT.search(wkt)
    vertical = axes[2] if len(axes) > 2 else in_wkt and float(in_wkt[1])
    return CloudSystem(
        CRS.from_wkt(system.to_2d().to_wkt()) if is_placed else None,
        horizontal,
        vertical or keys.vertical_unit() or horizontal or keys.unit(_GEOGRAPHIC_UNIT),
    )


class _GeoKeys:
    """GeoTIFF's keys, in which LAS before version 1.4 states its system."""

    def __init__(self, records: dict[int, bytes], name: str) -> None:
        self._records, self._name = records, name
        self._pyproj = import_extra("pyproj", "formats")
        directory = records.get(_DIRECTORY, b"")
        entries = struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8])
        self._entries = {entry[0]: entry for entry in entries if entry[0] and any(entry[1::2])}

    def system(self) -> Any:
        """Return the horizontal system. Unlike laspy, GDAL knows those without an EPSG code."""
        entries = {key: entry for key, entry in self._entries.items() if key < _VERTICAL}
        if not entries.keys() & {_PROJECTED, _GEOGRAPHIC}:
            return None
        if _PROJECTED in entries or _MODEL not in entries:
            entries[_MODEL] = _MODEL, 0, 1, 1 if _PROJECTED in entries else 2
        rows = [(1, 1, 0, len(entries)), *sorted(entries.values())]
        directory = b"".join(struct.pack("<4H", *row) for row in rows)
        texts = self._records.get(_TEXTS, b"").replace(b"\0", b"|") + b"\0"
        tiff = _tiff_with(directory, self._records.get(_DOUBLES, b""), texts)
        with MemoryFile(tiff) as file, open_raster(file.name) as dataset:
            return self._pyproj.CRS.from_wkt(dataset.crs.to_wkt()) if dataset.crs else None

    def unit(self, key: int) -> float | None:
        """Return a unit in metres. The size of a user-defined one is in the next key."""
        code = self._code(key)
        if code == _USER_DEFINED and (size := self._entries.get(key + 1)):
            return float(struct.unpack_from("<d", self._records.get(_DOUBLES, b""), 8 * size[3])[0])
        if code in (0, _USER_DEFINED):
            return None
        for unit in self._pyproj.database.get_units_map("EPSG", "linear", True).values():
            if unit.code == str(code):
                return float(unit.conv_factor)
        raise InputError(
            f"{self._name} has {code} for the unit in GeoKey {key}, which is no length. "
            "Correct it: 9001 is the metre, 9002 the foot and 9003 the US survey foot."
        )

    def vertical_unit(self) -> float | None:
        """Return z's unit. Its key goes first: NAVD88 in feet often has the metric code."""
        if unit := self.unit(_VERTICAL_UNIT):
            return unit
        try:
            system = self._pyproj.CRS.from_epsg(self._code(_VERTICAL))
        except self._pyproj.exceptions.CRSError:
            return None  # GeoTIFF 1.0 has codes of datums here, which imply no unit.
        is_height = system.is_vertical or len(system.axis_info) > 2
        return float(system.axis_info[-1].unit_conversion_factor) if is_height else None

    def _code(self, key: int) -> int:
        return int(self._entries[key][3]) if key in self._entries else 0


def _tiff_with(directory: bytes, doubles: bytes, texts: bytes) -> bytes:
    """Return a TIFF of one pixel that has these three tags."""
    pixel = {256: 1, 257: 1, 258: 8, 262: 1, 273: 8, 279: 1}
    tags, content = [(tag, 3, 1, value) for tag, value in pixel.items()], bytes(8)
    stored = (_DIRECTORY, 3, 2, directory), (_DOUBLES, 12, 8, doubles), (_TEXTS, 2, 1, texts)
    for tag, kind, size, values in stored:
        if len(values) > 4:  # Less would have to lie in the entry, and says nothing.
            tags.append((tag, kind, len(values) // size, 8 + len(content)))
            content += values + bytes(len(values) % 2)
    entries = b"".join(struct.pack("<HHII", *tag) for tag in tags)
    start = b"II*\0" + struct.pack("<I", 8 + len(content))
    return start + content + struct.pack("<H", len(tags)) + entries + bytes(4)
