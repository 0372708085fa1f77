"""Finds the class names in a raster attribute table, however its columns are called."""

import re
from collections.abc import Sequence
from pathlib import Path

from rsdeploy.labels.reading.layers import clean_field_value, read_features
from rsdeploy_runtime.io import TableColumn, reading_file

# Patterns for a column's name in lower case without punctuation. The earlier counts.
_VALUE_COLUMNS = ("(pixel|raster)?values?", "gridcode|dn", "class(value|id|code)?|code", "id")
_NAME_COLUMNS = ("class(names?|label)", "names?|labels?|class|category", ".*(class|cover|name).*")
_NO_VALUES = "count|histogram|red|green|blue|alpha|opacity|[rgba]|(o|object|row|f)id"
_WHOLE_NUMBER = re.compile(r"\d+(\.0*)?")
_NO_NAME = re.compile(r"#[0-9a-fA-F]{6,8}|[-+\d.,eE ]*")  # A colour, a number or nothing.


def names_in_table(columns: Sequence[TableColumn]) -> dict[int, str]:
    """Return the name of each pixel value; none, unless it is clear which columns hold them."""
    numbers = [column for column in columns if all(map(_WHOLE_NUMBER.fullmatch, column.cells))]
    numbers = [column for column in numbers if not re.fullmatch(_NO_VALUES, _plain(column.name))]
    texts = [column for column in columns if not all(map(_NO_NAME.fullmatch, column.cells))]
    names = _chosen([column for column in columns if column.holds_names] or texts, _NAME_COLUMNS)
    values = _chosen([c for c in numbers if c.holds_values] or numbers, _VALUE_COLUMNS)
    if not names or (numbers and not values):
        return {}
    if not values:  # A table without values has a row for each, from 0.
        return dict(enumerate(names.cells))
    return {int(float(value)): name for value, name in zip(values.cells, names.cells, strict=True)}


def table_beside(raster: str) -> list[TableColumn]:
    """Read the `.vat.dbf` file that ArcGIS and QGIS keep beside a raster, if there is one."""
    path = Path(f"{raster}.vat.dbf")
    if not path.is_file():
        return []
    with reading_file(path, RuntimeError, UnicodeError):
        fields = read_features(path).fields
    return [
        TableColumn(name, ["" if clean_field_value(cell) is None else str(cell) for cell in cells])
        for name, cells in fields.items()
    ]


def _chosen(columns: Sequence[TableColumn], patterns: Sequence[str]) -> TableColumn | None:
    """Return the first column of a usual name, or else the only one."""
    usual = (c for pattern in patterns for c in columns if re.fullmatch(pattern, _plain(c.name)))
    return next(usual, columns[0] if len(columns) == 1 else None)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
