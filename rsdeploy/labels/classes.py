"""Class names and colours."""

import colorsys
import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from rsdeploy_runtime.bundle.manifest import LandClass
from rsdeploy_runtime.errors import InputError, one_line
from rsdeploy_runtime.outputs import PathLike

ClassTable = Mapping[int, tuple[str, str | None]]
"""A name, and maybe a colour, for each class number."""

_GOLDEN_TURN = 0.381966  # Successive hues stay far apart, however many there are.


def describe_classes(ids: Sequence[int], table: ClassTable) -> list[LandClass]:
    """The classes, with the table's names and colours where it has them."""
    classes = []
    for number in ids:
        name, color = table.get(number, ("", None))
        classes.append(LandClass(number, name or f"class {number}", color or _color(number)))
    return classes


def read_class_table(path: PathLike) -> ClassTable:
    """Read a CSV file with the columns `id`, `name` and optionally `color`."""
    try:
        lines = Path(path).read_text(encoding="utf-8-sig").splitlines()
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(
            f"Cannot read {path}: {one_line(error)}. Give a UTF-8 CSV file."
        ) from error
    rows = csv.DictReader(lines, restval="")
    rows.fieldnames = [name.strip().lower() for name in rows.fieldnames or []]
    if not {"id", "name"} <= set(rows.fieldnames):
        raise InputError(
            f"{path} has no `id` and `name` columns. Start it with the line `id,name`."
        )
    table: dict[int, tuple[str, str | None]] = {}
    for row in rows:
        number, color = row["id"].strip(), (row.get("color") or row.get("colour") or "").strip()
        place = f"{path}, line {rows.line_num}"
        if not number.isdecimal() or int(number) in table:
            raise InputError(f"{place}: bad id `{number}`. Give each class its own whole number.")
        if color and not re.fullmatch("#[0-9a-fA-F]{6}", color):
            raise InputError(f"{place}: bad colour `{color}`. Write it like #2e8b57.")
        if any(row.get(None) or []):
            raise InputError(
                f"{place} has too many columns. Put quotes around a name with a comma."
            )
        table[int(number)] = row["name"].strip(), color or None
    return table


def _color(number: int) -> str:
    hue, shade = (number - 1) * _GOLDEN_TURN + 0.33, (number - 1) % 3
    rgb = colorsys.hsv_to_rgb(hue % 1, (0.8, 0.45, 0.9)[shade], (0.65, 0.95, 0.95)[shade])
    return "#" + bytes(round(255 * part) for part in rgb).hex()
