"""Reads shapes in a CSV file or a workbook: columns of coordinates, or one of GeoJSON or WKT."""

import re

import numpy as np

from rsdeploy.labels.optional_libraries import shapely
from rsdeploy.labels.reading.coordinates import (
    EMPTY_CELLS,
    axis_of,
    coordinate_pair,
    read_coordinates,
)
from rsdeploy.labels.reading.layers import LayerContent, chosen_layer
from rsdeploy.labels.reading.text_tables import Row, Table, from_spreadsheet_text, read_tables
from rsdeploy.labels.reading.workbooks import WORKBOOK_SUFFIXES
from rsdeploy_runtime.core import Array, InputError
from rsdeploy_runtime.io import DatasetPath

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES)

_WGS84 = "EPSG:4326"
_SHAPE_COLUMN = re.compile(r"\.geo|wkt(_geom)?|(the_)?geom(etry)?", re.IGNORECASE)
_WRITTEN_SHAPE = re.compile(r"\{|[a-zA-Z ]+\(")
# Earth Engine names the system of a shape that is not in degrees.
_NAMED_SYSTEM = re.compile(r'"crs"\s*:.*?"name"\s*:\s*"([^"]+)"')


class NoCoordinatesError(InputError):
    """A table has no columns that place its rows."""


def read_shape_table(address: DatasetPath, name: str) -> LayerContent:
    """Read a table's shapes. Degrees and GeoJSON are in WGS 84; x, y and WKT have no system."""
    header, rows = _table(address, name)
    axes = [*map(axis_of, header)]
    pair = coordinate_pair(axes)
    for column in (*pair, *filter(None, header)):
        if axes.count(column) > 1 or header.count(column) > 1:
            raise InputError(f"{name} has several columns for `{column}`. Keep one.")
    for line, cells in rows:
        if any(re.search(r"[\r\n].*\d[,;\t|].*[,;\t|]", cell) for cell in cells):
            raise InputError(
                f"{name}, line {line}: a value runs on from a row before. Close its quote."
            )
    written = _shape_column(header, rows)
    crs, shapes = None, np.full(len(rows), None)
    if written is not None:
        crs, shapes = _written_shapes(name, [(line, cells[written]) for line, cells in rows])
    # Longitude and latitude say more than points in no system do.
    says_little = not crs and "lon" in pair and (shapely.get_dimensions(shapes) <= 0).all()
    if pair and (says_little or not shapely.get_num_coordinates(shapes).any()):
        x, y = read_coordinates(name, rows, {axis: axes.index(axis) for axis in pair})
        shapes = shapely.points(*np.nan_to_num([x, y]))
        shapes[np.isnan(x + y)] = None
        crs = _WGS84 if "lon" in pair else None
    fields = {
        column: np.array([_field_value(cells[index]) for _, cells in rows], object)
        for index, column in enumerate(header)
        if column and not axes[index] and index != written
    }
    return LayerContent(crs, shapely.to_wkb(shapes), fields)


def _table(address: DatasetPath, name: str) -> Table:
    """Return the header and the rows of a text file, or of the sheet that has coordinates."""
    if not (tables := read_tables(address.file, name, _is_header)):
        raise NoCoordinatesError(
            f"{name} has no columns of coordinates. Start it with a line like `lon,lat,class`, or "
            "`x,y,class` for the scene's coordinate system."
        )
    filled = [sheet for sheet, (_, rows) in tables.items() if rows] or [*tables]
    wanted = address.part if address.suffix in WORKBOOK_SUFFIXES else None
    return tables[chosen_layer(filled, wanted, name, "sheets with coordinates")]


def _is_header(cells: list[str]) -> bool:
    has_shapes = any(map(_SHAPE_COLUMN.fullmatch, cells))
    return has_shapes or bool(coordinate_pair([*map(axis_of, cells)]))


def _shape_column(header: list[str], rows: list[Row]) -> int | None:
    """Find the column of GeoJSON or WKT. One of that name may hold only a word, like `Point`."""
    named = (index for index, column in enumerate(header) if _SHAPE_COLUMN.fullmatch(column))
    filled = (n for n in named if any(_WRITTEN_SHAPE.match(cells[n]) for _, cells in rows))
    return next(filled, None)


def _written_shapes(name: str, cells: list[tuple[int, str]]) -> tuple[str | None, Array]:
    """Parse GeoJSON or WKT, given with each cell's line. Returns the system and the shapes."""
    shapes, systems = np.full(len(cells), None), set[str | None]()
    for index, (line, text) in enumerate(cells):
        if text in EMPTY_CELLS:
            continue
        is_json = text.startswith("{")
        parse = shapely.from_geojson if is_json else shapely.from_wkt
        shapes[index] = parse(text, on_invalid="ignore" if is_json else "fix")
        if shapes[index] is None:
            raise InputError(
                f"{name}, line {line}: `{text[:40]}` is no whole shape in GeoJSON or WKT. Correct "
                "it, or export the table again."
            )
        if not shapes[index].is_empty:
            named = _NAMED_SYSTEM.search(text)
            systems.add(named[1] if named else _WGS84 if is_json else None)
    if len(systems) > 1:
        raise InputError(f"{name} has shapes in several coordinate systems. Export them in one.")
    return next(iter(systems), None), shapely.force_2d(shapes)


def _field_value(cell: str) -> str | None:
    if cell in EMPTY_CELLS:
        return None
    return re.sub(r"^(\d+),(0{1,2})$", r"\1.\2", from_spreadsheet_text(cell))
