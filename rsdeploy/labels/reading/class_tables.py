"""Class names and colours."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from rsdeploy.labels.class_colors import fitting_colors
from rsdeploy.labels.reading.text_tables import find_table, read_table
from rsdeploy.labels.reading.workbooks import SPREADSHEET_SUFFIXES, read_sheets
from rsdeploy_runtime.core import (
    LARGEST_CLASS,
    InputError,
    LandClass,
    PathLike,
)
from rsdeploy_runtime.model import Bundle

ClassTable = Mapping[int, tuple[str, str | None]]
"""A name, and maybe a colour, for each class number."""

_LARGEST_TABLE = 20_000_000


def describe_classes(ids: Sequence[int], table: ClassTable) -> list[LandClass]:
    """The classes, with the table's names and colours where it has them."""
    rows = {number: table.get(number, ("", None)) for number in ids}
    names = {number: name or f"class {number}" for number, (name, _) in rows.items()}
    colors = fitting_colors(names, {number: color for number, (_, color) in rows.items() if color})
    return [LandClass(number, name, colors[number]) for number, name in names.items()]


def read_class_table(path: PathLike) -> ClassTable:
    """A bundle's classes, or `id`, `name` and optionally `color` as a spreadsheet saves them."""
    if Path(path).is_dir():
        return {entry.id: (entry.name, entry.color) for entry in Bundle.open(path).manifest.classes}
    table: dict[int, tuple[str, str | None]] = {}
    for line, row in _rows(path):
        number = re.fullmatch(r"(\d+)(?:[.,]0*)?", row["id"])
        color = row.get("color", "")
        place = f"{path}, line {line}"
        if not number or int(number[1]) in table or int(number[1]) > LARGEST_CLASS:
            raise InputError(
                f"{place}: bad id `{row['id']}`. Give each class its own whole number, up to "
                f"{LARGEST_CLASS}."
            )
        if re.search(r"[\r\n]\d+[,;\t]", row["name"]):
            raise InputError(f"{place}: a name runs on into the next class. Close its quote.")
        if color and not re.fullmatch("#?[0-9a-fA-F]{6}", color):
            raise InputError(f"{place}: bad colour `{color}`. Write it like #2e8b57.")
        table[int(number[1])] = (
            " ".join(re.split(r"[\x00-\x1f\xa0]+", row["name"])),
            f"#{color[-6:].lower()}" if color else None,
        )
    if not table:
        raise InputError(f"{path} lists no class. Add lines like `1,forest`.")
    return table


def _rows(path: PathLike) -> list[tuple[int, dict[str, str]]]:
    """The rows below the header that are not empty, with their line numbers."""
    if Path(path).is_file() and Path(path).stat().st_size > _LARGEST_TABLE:
        raise InputError(f"Cannot read {path}: it is too large for a class table. Give a CSV file.")
    if Path(path).suffix.lower() in SPREADSHEET_SUFFIXES:
        sheets = read_sheets(str(path), str(path)).values()
        tables = [table for rows in sheets if (table := find_table(rows, _is_header))[0]]
        if len(tables) > 1:
            raise InputError(f"{path} has several sheets with `id` and `name`. Save one alone.")
        header, rows = tables[0] if tables else ([], [])
    else:
        header, rows = read_table(path, _is_header, str(path))
    if not header:
        raise InputError(
            f"{path} has no `id` and `name` columns. Start it with the line `id,name`."
        )
    keys = [cell.lower().replace("colour", "color") for cell in header]
    return [(line, dict(zip(keys, cells, strict=True))) for line, cells in rows]


def _is_header(cells: list[str]) -> bool:
    return {"id", "name"} <= {cell.lower() for cell in cells}
