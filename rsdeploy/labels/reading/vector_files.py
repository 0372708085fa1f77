"""Reads the shapes and fields of a GeoPackage, Shapefile, GeoJSON file and the like."""

import json
import math
import re
import unicodedata
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rsdeploy.labels.reading.archives import read_zipped
from rsdeploy.labels.reading.kml import KML_SUFFIXES, read_kml
from rsdeploy.labels.reading.layers import LayerContent, chosen_layer
from rsdeploy.labels.reading.shape_tables import TABLE_SUFFIXES, read_shape_table
from rsdeploy.labels.reading.text_tables import read_text
from rsdeploy_runtime.core import InputError, import_extra, one_line
from rsdeploy_runtime.io import SHAPE_SUFFIXES, DatasetPath, damaged_file

JSON_SUFFIXES = (".geojson", ".json", ".geojsonl", ".geojsons", ".topojson")
_UNPACKED_SUFFIXES = (
    *(*SHAPE_SUFFIXES, *JSON_SUFFIXES, *TABLE_SUFFIXES, *KML_SUFFIXES),
    *(".gpkg", ".gpx", ".gdb", ".sqlite", ".tab", ".mif", ".dxf"),
)
VECTOR_SUFFIXES = (*_UNPACKED_SUFFIXES, ".zip")


def read_layer(address: DatasetPath) -> LayerContent:
    """Return a layer's coordinate system, its shapes as WKB, and each of its fields."""
    if not address.exists:
        raise InputError(f"{address} does not exist. Check the path.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Unusable shapes are counted later.
        if address.suffix == ".zip":
            return read_zipped(address, _UNPACKED_SUFFIXES, _read_unpacked)
        return _read_unpacked(address, str(address))


def _read_unpacked(address: DatasetPath, name: str) -> LayerContent:
    """Read a file that messages call `name`."""
    if address.suffix in TABLE_SUFFIXES:
        return read_shape_table(address, name)
    if address.suffix in KML_SUFFIXES:
        return read_kml(address, name)
    if address.suffix == ".shp":
        _require_whole_shapefile(Path(address.file), name)
    read = _read_json if address.suffix in JSON_SUFFIXES else _read_with_gdal
    try:
        meta, _, geometries, columns = read(address, name)
    except (RuntimeError, OSError, UnicodeError) as error:
        raise damaged_file(name, error) from error
    return meta["crs"], geometries, dict(zip(meta["fields"], columns, strict=True))


def _read_json(address: DatasetPath, name: str) -> Any:
    """GDAL drops a feature or a geometry that it does not understand, without a word."""
    text = read_text(address.file, name)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as fault:
        with suppress(RuntimeError):  # GDAL is more lenient, and also takes a feature on each line.
            found = _read_with_gdal(address, name)
            if len(found[2]) >= len(re.findall(r'"geometry"\s*:', text)):
                return found
        raise InputError(f"{name} is not valid JSON: {one_line(fault)}. Correct that.") from None
    header = document if isinstance(document, dict) else {"features": document}
    if not isinstance(header.get("features"), list) or "geometryType" in header:  # As Esri's has.
        return _read_with_gdal(address, name)
    features = [{**f, "type": "Feature"} for f in header["features"] if isinstance(f, dict)]
    system = {"crs": header["crs"]} if "crs" in header else {}
    collection = json.dumps({"type": "FeatureCollection", **system, "features": features})
    found = import_extra("pyogrio", "formats").raw.read(collection.encode(), force_2d=True)
    for number, (feature, shape) in enumerate(zip(features, found[2], strict=True), start=1):
        written = feature.get("geometry", feature.get("coordinates"))
        if shape is None and re.search(r"\d", str(written)):
            raise InputError(
                f"Feature {number} of {name} has no valid GeoJSON geometry. Correct its `type` and "
                "`coordinates`, or delete it."
            )
    return found


def _require_whole_shapefile(path: Path, name: str) -> None:
    for suffix in (".dbf", ".shx"):
        if not any(path.with_suffix(case).exists() for case in (suffix, suffix.upper())):
            raise InputError(f"{name} lacks its {suffix} file. Copy all files of that name.")
    with path.open("rb") as file:
        claimed = 2 * int.from_bytes(file.read(28)[24:], "big")
    if path.stat().st_size < claimed:
        raise InputError(f"{name} is shorter than its header says. Copy it again.")


def _read_with_gdal(address: DatasetPath, name: str) -> Any:
    pyogrio = import_extra("pyogrio", "formats")
    layers = [layer for layer, kind in pyogrio.list_layers(address.file) if kind]
    layer = chosen_layer(layers, address.part, name, "layers of shapes")
    read = partial(pyogrio.raw.read, address.file, layer, force_2d=True)
    if address.suffix == ".shp" and not Path(address.file).with_suffix(".cpg").exists():
        with suppress(UnicodeError):  # Other encodings are hardly ever valid UTF-8.
            return read(encoding="UTF-8")
    return read()


def clean_field_value(value: Any) -> Any:
    """A field's value, or None if it is empty."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip()) or None
    if isinstance(value, np.number | np.bool_ | int | float):
        return None if math.isnan(value) else value
    return None if value is None else str(value)
