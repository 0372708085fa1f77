"""Reads the names and colours of classes from a table or from a bundle."""

import re
from pathlib import Path

from rsdeploy.labels.class_colors import ClassTable
from rsdeploy.labels.reading.text_tables import read_tables
from rsdeploy_runtime.core import LARGEST_CLASS, InputError, PathLike
from rsdeploy_runtime.model import Bundle

_LARGEST_TABLE = 20_000_000


def read_class_table(path: PathLike) -> ClassTable:
    """Read a bundle's classes, or a table of `id`, `name` and optionally `color`."""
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
    """Return the rows below the header that are not empty, with their line numbers."""
    if Path(path).is_file() and Path(path).stat().st_size > _LARGEST_TABLE:
        raise InputError(f"Cannot read {path}: it is too large for a class table. Give a CSV file.")
    tables = [*read_tables(str(path), str(path), _is_header).values()]
    if len(tables) > 1:
        raise InputError(f"{path} has several sheets with `id` and `name`. Save one alone.")
    if not tables:
        raise InputError(
            f"{path} has no `id` and `name` columns. Start it with the line `id,name`."
        )
    header, rows = tables[0]
    keys = [cell.lower().replace("colour", "color") for cell in header]
    return [(line, dict(zip(keys, cells, strict=True))) for line, cells in rows]


def _is_header(cells: list[str]) -> bool:
    return {"id", "name"} <= {cell.lower() for cell in cells}
