"""Where an ENVI header puts its raster on the Earth.

GDAL knows ENVI's projections, but takes every word other than `South` for north, and every datum
that it does not know for WGS 84. So zone, datum and units are read here, and GDAL is given the
rest. `runtime/envi/place.c` follows the same rules, and `datums.c` lists the same datums.
"""

import math
import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path

from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.io import MemoryFile
from rasterio.transform import Affine

from rsdeploy_runtime.core import Grid, Shape
from rsdeploy_runtime.io.envi_text import header_for_gdal
from rsdeploy_runtime.io.formats.envi_map_info import MapInfo, PlaceError, parse_map_info
from rsdeploy_runtime.io.gdal import grid_of, open_raster

DATUM_SPELLINGS = {
    4326: "wgs84 wgs1984 worldgeodeticsystem1984",
    4322: "wgs72 wgs1972",
    4269: "nad83 nad1983 northamerica1983 northamerican1983 northamericandatum1983",
    4267: "nad27* nad1927 northamerica1927 northamerican1927 northamericandatum1927",
    4230: "ed50 european1950*",
    4277: "osgb36 osgb1936 ordnancesurveyofgreatbritain36",
    4283: "gda94 gda1994 geocentricdatumofaustralia1994",
    4203: "agd84 australiangeodetic1984",
    4275: "ntf nouvelletriangulationfrancaiseign",
    4258: "etrs89 etrs1989 europeanterrestrialreferencesystem1989",
    6318: "nad832011 nad19832011",
    7844: "gda2020 geocentricdatumofaustralia2020",
    4202: "agd66 australiangeodetic1966",
    4167: "nzgd2000",
    4674: "sirgas2000",
    4618: "sad69 sad69brazil southamerican1969",
    4314: "dhdn potsdam",
    4284: "pulkovo1942",
    4301: "tokyo tokyomean",
    4612: "jgd2000",
    6668: "jgd2011",
    4490: "cgcs2000 china2000",
    4148: "hartebeesthoek94 hartebeesthoek1994",
    4209: "arc1950",
    4210: "arc1960",
}
"""Patterns of each datum's letters and digits, by the EPSG code of its geographic system."""

_FOOT, _DEGREE = 0.3048, math.pi / 180
_METRES = (
    dict.fromkeys(("meters", "meter", "metres", "metre", "m"), 1.0)
    | dict.fromkeys(("feet", "foot", "ft"), _FOOT)
    | dict.fromkeys(("usfeet", "ussurveyfeet", "ussurveyfoot", "footus"), 1200 / 3937)
    | {"km": 1000.0, "kilometers": 1000.0, "yards": 0.9144, "miles": 1609.344}
    | {"nauticalmiles": 1852.0}
)
_RADIANS = {"degrees": _DEGREE, "degree": _DEGREE, "radians": 1.0}
_RADIANS |= {"minutes": _DEGREE / 60, "seconds": _DEGREE / 3600}
_SAME_UNIT = 1e-5  # `Feet` stands for the US survey foot too, which is 2 millionths longer.

_UTM_ZONE = re.compile(r"(\d+)(?:\.0*)?[ ,]*(north|south|[c-hj-np-x])(?:ern)?(?:,([^,]*).*)?", re.I)
_BAND_S_NORTHINGS = 3_500_000, 4_500_000  # From 32 to 40 degrees north, with a margin.
# South of the equator those northings are at 50 to 59 degrees, where only these zones have land.
_ZONES_WITH_FAR_SOUTHERN_LAND = (*range(18, 27), 31, 43, 57, 58, 59)
_LAST_NORTH_AMERICAN_ZONE = 22
_WGS84_IN_WKT = re.compile(r'GEOGCS\[.*?AUTHORITY\["EPSG","4326"\]\]')


def grid_in_header(fields: Mapping[str, str], shape: Shape) -> Grid:
    """Return the grid of a header's `map info` or else `geo points`, or raise `PlaceError`."""
    if not fields.get("map_info", "").strip("{ }"):
        points = _read_by_gdal(geo_points=fields.get("geo_points", ""))
        return Grid(shape, points.crs, None, points.gcps)
    stated = _stated_system(fields.get("coordinate_system_string", ""))
    info = parse_map_info(fields["map_info"], stated is not None)
    crs = stated or _described_system(info, fields.get("projection_info", ""))
    unit, sizes = _letters_and_digits(info.units), _RADIANS if crs.is_geographic else _METRES
    is_on_earth = crs.is_geographic or crs.is_projected
    if unit and unit not in _METRES | _RADIANS and is_on_earth and not stated:
        raise PlaceError(
            f"has the unknown units `{info.units}` in `map info`", "Write Meters or Feet"
        )
    stretch = sizes.get(unit, crs.units_factor[1]) / crs.units_factor[1]
    transform = info.transform
    if abs(stretch - 1) > _SAME_UNIT:
        if sizes[unit] == _FOOT:
            crs = _system_by_gdal("Arbitrary", "units=Feet", coordinate_system_string=crs.to_wkt())
        else:
            transform = Affine(*(stretch * term for term in transform[:6]))
    return Grid(shape, crs, None if transform.is_identity else transform)


def _stated_system(text: str) -> CRS | None:
    """Return the system of a `coordinate system string`. As in ENVI, it goes before all else."""
    if not (wkt := text.strip("{ }")):
        return None
    try:
        crs = CRS.from_wkt(wkt)
    except CRSError:
        return None
    if not wkt.startswith(("PROJCS", "GEOGCS")):
        return crs
    return _system_by_gdal("Arbitrary", coordinate_system_string=wkt)  # GDAL finds the EPSG code.


def _described_system(info: MapInfo, projection_info: str) -> CRS:
    """Return the system of `map info` and `projection info`; a local one if GDAL knows none."""
    name = info.projection.lower()
    if name == "utm" or (name.startswith("utm") and not projection_info):
        return _utm_system(info)
    if name.startswith("geographic"):
        return CRS.from_epsg(_datum_code(info.details[0] if info.details else "WGS-84"))
    if name.startswith("state plane (nad"):
        return _system_by_gdal(info.projection, *info.details[:1])
    # Its items are numbers, maybe a datum, the projection's name, and maybe units.
    items = [item.strip() for item in projection_info.strip("{ }").split(",") if "=" not in item]
    datums = [item for item in (*items[-2:-1], *info.details[:1]) if item[:1].isalpha()]
    if datums:
        items = [*(item for item in items if not item[:1].isalpha()), "WGS-84", info.projection]
    crs = _system_by_gdal(info.projection, projection_info=", ".join(items))
    return _on_datum(crs, datums[0]) if datums and crs.is_projected else crs


def _utm_system(info: MapInfo) -> CRS:
    match = _UTM_ZONE.fullmatch(",".join(info.details))
    if not match or not 1 <= (zone := int(match[1])) <= 60:
        raise PlaceError("lacks a UTM zone from 1 to 60 and then North or South in `map info`")
    is_south = _is_south(zone, match[2].lower(), info.transform.f)
    if not match[3] and (is_south or zone > _LAST_NORTH_AMERICAN_ZONE):
        raise PlaceError("names no datum in `map info`", "Add it after North or South, like WGS-84")
    on_wgs84 = CRS.from_epsg((32700 if is_south else 32600) + zone)
    return _on_datum(on_wgs84, match[3] or "NAD27")  # NAD27 is ENVI's default for UTM.


def _is_south(zone: int, word: str, northing: float) -> bool:
    """Tell whether a hemisphere or a latitude band's letter is south of the equator."""
    if word != "s":
        return word == "south" or word < "n"
    if not _BAND_S_NORTHINGS[0] <= northing <= _BAND_S_NORTHINGS[1]:
        return True
    if zone in _ZONES_WITH_FAR_SOUTHERN_LAND:
        raise PlaceError(
            "has `S` in `map info`, which may be South or the latitude band S, in the north",
            "Write North or South",
        )
    return False


def _datum_code(name: str) -> int:
    spelling = _letters_and_digits(name.removeprefix("D_"))  # ESRI's names start so.
    for code, patterns in DATUM_SPELLINGS.items():
        if any(fnmatchcase(spelling, pattern) for pattern in patterns.split()):
            return code
    raise PlaceError(
        f"has the unknown datum `{name}`",
        "Add `coordinate system string = {...}` with the system's WKT, as in a .prj file",
    )


@lru_cache(maxsize=16)
def _on_datum(on_wgs84: CRS, datum: str) -> CRS:
    """Return the same projection on another datum, with its EPSG code if it has one."""
    if (code := _datum_code(datum)) == 4326:
        return on_wgs84
    wkt = _WGS84_IN_WKT.sub(CRS.from_epsg(code).to_wkt(), on_wgs84.to_wkt())
    wkt = re.sub(r',AUTHORITY\["EPSG","\d+"\]\]$', "]", wkt)
    crs = CRS.from_wkt(re.sub(r'^PROJCS\["[^"]*"', 'PROJCS["unnamed"', wkt))
    return CRS.from_epsg(epsg) if (epsg := crs.to_epsg()) else crs


def _letters_and_digits(text: str) -> str:
    return re.sub("[^a-z0-9]", "", text.lower())


def _system_by_gdal(projection: str, *details: str, **lists: str) -> CRS:
    """Return the system that GDAL makes of a `map info` with these items, and of other fields."""
    items = projection, "1, 1, 0, 0, 2, 2", *details
    return _read_by_gdal(map_info=", ".join(items), **lists).crs


@lru_cache(maxsize=16)
def _read_by_gdal(**lists: str) -> Grid:
    """Return the grid of a file of two pixels whose header has these fields."""
    braced = {key: f"{{{value.strip('{ }')}}}" for key, value in lists.items() if value}
    header = header_for_gdal({"samples": "2", "lines": "1", "bands": "1"} | braced)
    with MemoryFile(bytes(2), filename="a.img") as data:
        folder = Path(data.name).parent.name
        with MemoryFile(header, dirname=folder, filename="a.hdr"), open_raster(data.name) as opened:
            return grid_of(opened)
