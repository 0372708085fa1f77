"""What the `.aux.xml` of an ENVI file holds and GDAL does not give."""

from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from rasterio.crs import CRS
from rasterio.transform import Affine

from rsdeploy_runtime.io.read_errors import reading_file


def place_in_aux_xml(path: Path) -> tuple[Any, Any]:
    """Return the coordinate system and transform, each or None. GDAL reads neither for ENVI."""
    root = _parsed(path)
    crs = transform = None
    with suppress(ValueError):
        crs = CRS.from_user_input(root.findtext("SRS", ""))
    with suppress(ValueError, TypeError):
        transform = Affine.from_gdal(*map(float, root.findtext("GeoTransform", "").split(",")))
    return crs, transform


def header_in_aux_xml(path: Path) -> dict[str, str]:
    """Return the header's fields as GDAL saw them when it wrote this file, if it did."""
    items = _parsed(path).iterfind("Metadata[@domain='ENVI']/MDI")
    return {item.get("key", "").lower(): item.text or "" for item in items}


def _parsed(path: Path) -> ElementTree.Element:
    with reading_file(path, OSError, ElementTree.ParseError, fix="Correct it, or remove it."):
        return ElementTree.parse(path).getroot()
