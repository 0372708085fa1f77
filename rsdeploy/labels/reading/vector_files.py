"""Reads the shapes and fields of a GeoPackage, Shapefile, GeoJSON file and the like."""

import json
import re
import warnings
from contextlib import suppress
from pathlib import Path

from rsdeploy.labels.optional_libraries import pyogrio
from rsdeploy.labels.reading.archives import read_zipped
from rsdeploy.labels.reading.data_frames import read_data_frame
from rsdeploy.labels.reading.kml import KML_ERRORS, KML_SUFFIXES, read_kml
from rsdeploy.labels.reading.layers import LayerContent, chosen_layer, read_features
from rsdeploy.labels.reading.shape_tables import TABLE_SUFFIXES, read_shape_table
from rsdeploy.labels.reading.text_tables import read_text
from rsdeploy_runtime.core import InMemory, InputError, decode_text, one_line
from rsdeploy_runtime.io import SHAPE_SUFFIXES, DatasetPath, missing_file, reading_file

JSON_SUFFIXES = (".geojson", ".json", ".geojsonl", ".geojsons", ".topojson")
_UNPACKED_SUFFIXES = (
    *(*SHAPE_SUFFIXES, *JSON_SUFFIXES, *TABLE_SUFFIXES, *KML_SUFFIXES),
    *(".gpkg", ".gpx", ".gdb", ".sqlite", ".tab", ".mif", ".dxf"),
)
VECTOR_SUFFIXES = (*_UNPACKED_SUFFIXES, ".zip")
# A .dbf file names its code page in this byte. Programs write these values whatever the text is.
_CODE_PAGE_BYTE, _DEFAULT_CODE_PAGES = 29, (b"\x00", b"\x03", b"\x57", b"\x58")


def holds_shapes(address: DatasetPath) -> bool:
    """Tell a layer of shapes from a raster."""
    file = address.file
    return file.holds_shapes if isinstance(file, InMemory) else address.suffix in VECTOR_SUFFIXES


def read_layer(address: DatasetPath) -> LayerContent:
    """Return a layer's coordinate system, its shapes as WKB, and each of its fields."""
    if isinstance(address.file, InMemory):
        return read_data_frame(address.file.data, address.file)
    if not address.exists:
        raise missing_file(address)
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
        with reading_file(name, *KML_ERRORS):
            return read_kml(address, name)
    with reading_file(name, RuntimeError, OSError, UnicodeError):
        if address.suffix == ".shp":
            return _read_shapefile(address, name)
        if address.suffix in JSON_SUFFIXES:
            return _read_json(address, name)
        return _read_with_gdal(address, name)


def _read_json(address: DatasetPath, name: str) -> LayerContent:
    """Read GeoJSON, mending or refusing each feature that GDAL would drop without a word."""
    text = read_text(address.file, name)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as fault:
        with suppress(RuntimeError):  # GDAL is more lenient, and also takes a feature on each line.
            layer = _read_with_gdal(address, name)
            if len(layer.shapes) >= len(re.findall(r'"geometry"\s*:', text)):
                return layer
        raise InputError(f"{name} is not valid JSON: {one_line(fault)}. Correct that.") from None
    header = document if isinstance(document, dict) else {"features": document}
    if not isinstance(header.get("features"), list) or "geometryType" in header:  # As Esri's has.
        return _read_with_gdal(address, name)
    features = [{**f, "type": "Feature"} for f in header["features"] if isinstance(f, dict)]
    system = {"crs": header["crs"]} if "crs" in header else {}
    collection = json.dumps({"type": "FeatureCollection", **system, "features": features})
    layer = read_features(collection.encode())
    for number, (feature, shape) in enumerate(zip(features, layer.shapes, strict=True), start=1):
        written = feature.get("geometry", feature.get("coordinates"))
        if shape is None and re.search(r"\d", str(written)):
            raise InputError(
                f"Feature {number} of {name} has no valid GeoJSON geometry. Correct its `type` and "
                "`coordinates`, or delete it."
            )
    return layer


def _read_shapefile(address: DatasetPath, name: str) -> LayerContent:
    """Read a whole Shapefile. If it declares no encoding, it is decoded as a text file is."""
    path = Path(address.file)
    for suffix in (".dbf", ".shx"):
        if not _beside(path, suffix):
            raise InputError(f"{name} lacks its {suffix} file. Copy all files of that name.")
    if path.stat().st_size < 2 * int.from_bytes(_bytes_at(path, 24, 4), "big"):
        raise InputError(f"{name} is shorter than its header says. Copy it again.")
    code_page = _bytes_at(_beside(path, ".dbf")[0], _CODE_PAGE_BYTE, 1)
    if _beside(path, ".cpg") or code_page not in _DEFAULT_CODE_PAGES:
        return _read_with_gdal(address, name)
    crs, shapes, fields = _read_with_gdal(address, name, "ISO-8859-1")  # That keeps every byte.
    columns = [cells for cells in fields.values() if cells.dtype == object]
    texts = sorted({*fields}.union(*columns) - {None})
    decoded = decode_text("\0".join(texts).encode("latin-1")).split("\0")
    meant = dict(zip(texts, decoded, strict=False))
    for cells in columns:
        cells[:] = [*map(meant.get, cells)]
    return LayerContent(crs, shapes, {meant[field]: cells for field, cells in fields.items()})


def _beside(path: Path, suffix: str) -> list[Path]:
    """List the files of the same name that have this suffix, in lower or upper case."""
    return [*filter(Path.exists, map(path.with_suffix, (suffix, suffix.upper())))]


def _bytes_at(path: Path, start: int, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(start + count)[start:]


def _read_with_gdal(address: DatasetPath, name: str, encoding: str | None = None) -> LayerContent:
    file = Path(address.file)  # As text, pyogrio would take Windows' //server/share for a URL.
    layers = [layer for layer, kind in pyogrio.list_layers(file) if kind]
    layer = chosen_layer(layers, address.part, name, "layers of shapes")
    return read_features(file, layer=layer, encoding=encoding)
