"""Reads coordinates in the columns of a table, as people and spreadsheets write them."""

import math
import re
import unicodedata

import numpy as np

from rsdeploy.labels.reading.text_tables import Row
from rsdeploy_runtime.core import Array, InputError

_AXES = {
    "lon": "(decimal|gps)?(lon|long|lng|longitude|longitud)(dd|deg|degrees|wgs84)?",
    "lat": "(decimal|gps)?(lat|latitude|latitud)(dd|deg|degrees|wgs84)?",
    "x": "(point|utm|coord|map)?(x|east|easting)(coord|coordinate|utm|m)?",
    "y": "(point|utm|coord|map)?(y|north|northing)(coord|coordinate|utm|m)?",
}
EMPTY_CELLS = {"", "-", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "NaN", "nan"}
_HEMISPHERES = {"lon": {"E": 1, "W": -1}, "lat": {"N": 1, "S": -1}}


def axis_of(column: str) -> str | None:
    """Return the axis that a column names, whatever its case, punctuation and unit in brackets."""
    plain = re.sub(r"[(\[].*|[\W_]", "", column.lower())
    return next((axis for axis, names in _AXES.items() if re.fullmatch(names, plain)), None)


def coordinate_pair(axes: list[str | None]) -> tuple[str, ...]:
    """Return longitude and latitude if both are among the axes, or else x and y, or nothing."""
    return next((pair for pair in (("lon", "lat"), ("x", "y")) if set(pair) <= set(axes)), ())


def read_coordinates(path: str, rows: list[Row], columns: dict[str, int]) -> Array:
    """Return (2, count) of numbers from each axis's column, with NaN for an empty cell."""
    texts = [cells[column] for _, cells in rows for column in columns.values()]
    grouping = "" if "lon" in columns else _thousands_separator(texts)
    example = "in decimal degrees, like -49.92" if "lon" in columns else "as a number"
    points = np.empty((len(rows), 2))
    for point, (line, cells) in zip(points, rows, strict=True):
        for index, (axis, column) in enumerate(columns.items()):
            try:
                point[index] = _number(cells[column], axis, grouping)
            except ValueError:
                raise InputError(
                    f"{path}, line {line}: `{cells[column]}` is no {axis}. Write it {example}."
                ) from None
        if "lon" in columns:
            _require_degrees(f"{path}, line {line}", *point)
    return points.T


def _thousands_separator(texts: list[str]) -> str:
    """Return the mark that some number has before another. A lone mark is the decimal one."""
    return next((match[1] for text in texts if (match := re.search(r"([.,])\d{3}[.,]", text))), "")


def _number(cell: str, axis: str, grouping: str) -> float:
    if cell in EMPTY_CELLS:
        return math.nan
    text = unicodedata.normalize("NFKC", cell.replace("º", "°"))
    text = re.sub(r"[\u2212\u2013]", "-", text).lstrip("'").upper()
    sign = 1
    for letter, side in _HEMISPHERES.get(axis, {}).items():
        if letter in (text[:1], text[-1:]) and "-" not in text:
            text, sign = text.strip(letter).strip(), side
    text = re.sub(rf"(?<=\d)[\s'\u2019{grouping}](?=\d{{3}}(\D|$))", "", text.rstrip("° "))
    number = sign * float(text.replace(",", "."))
    if math.isinf(number):
        raise ValueError(cell)
    return number


def _require_degrees(place: str, longitude: float, latitude: float) -> None:
    if not (abs(longitude) > 360 or abs(latitude) > 90):
        return
    if abs(longitude) <= 90 and abs(latitude) <= 180:
        raise InputError(
            f"{place}: the latitude {latitude:.10g} is out of range, so longitude and latitude "
            "seem swapped. Exchange the names of the two columns."
        )
    raise InputError(
        f"{place}: longitude {longitude:.10g} and latitude {latitude:.10g} are out of range for "
        "degrees. Correct them or, if they are in the scene's system, name the columns x and y."
    )
