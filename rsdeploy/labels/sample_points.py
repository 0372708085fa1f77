"""The fields of a file of points that `sample` wrote, as they come back from the field."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from rsdeploy.labels.optional_libraries import shapely
from rsdeploy.labels.reading.layers import clean_field_value
from rsdeploy.labels.shape_placing import Shapes
from rsdeploy_runtime.core import Array, Grid

ANSWER_FIELD, MAPPED_FIELD = "class", "mapped_class"
"""What is found at a point, and what the map showed there."""
STRATUM_FIELD, HECTARES_FIELD = "mapped_pixels", "mapped_ha"
"""The size of a check point's stratum."""
PIXEL_FIELDS, DEGREE_FIELDS = ("column", "row"), ("drawn_lon", "drawn_lat")
"""Where a point was drawn: on that map, and on the Earth."""
ID_FIELD = "id"
CONFIDENCE_FIELD = "confidence"
"""How sure the map was of a place to label. Check points do not have it."""

_FIELDS = (
    *(ID_FIELD, MAPPED_FIELD, STRATUM_FIELD, HECTARES_FIELD, CONFIDENCE_FIELD),
    *(*PIXEL_FIELDS, *DEGREE_FIELDS),
)
_THOUSANDS = r"[\s,.'\u2019](?=\d{3}(\D|$))"  # A spreadsheet may group thousands so.
_SHAPEFILE_LETTERS = 10  # Saving as a Shapefile cuts the names of fields to this length.


def sample_fields(columns: Mapping[str, Array]) -> dict[str, Array]:
    """Return the fields that `sample` wrote, by their first names; none for any other file."""
    saved = {_short_name(name): values for name, values in columns.items()}
    fields = {name: saved[_short_name(name)] for name in _FIELDS if _short_name(name) in saved}
    has_pixels = all(name in fields for name in PIXEL_FIELDS)
    is_sample = STRATUM_FIELD in fields or (
        has_pixels and (MAPPED_FIELD in fields or CONFIDENCE_FIELD in fields)
    )
    return fields if is_sample else {}


def _short_name(field: str) -> str:
    """Return what is left of a field's name in any format, and in any case or spacing."""
    return re.sub(r"\W+", "_", field.strip().lower())[:_SHAPEFILE_LETTERS]


@dataclass
class SampleFile:
    """Every row of a file that `sample` wrote, whether or not it is filled in.

    Attributes:
        shapes: The shapes of the rows that `has_shape` marks.
        has_answer: Marks the rows with a shape and a class.
    """

    name: str
    fields: Mapping[str, Array]
    shapes: Shapes
    has_shape: Array
    has_answer: Array

    @property
    def has_check_points(self) -> bool:
        """Tell whether the points were drawn at random, and are not the least sure places."""
        return STRATUM_FIELD in self.fields or CONFIDENCE_FIELD not in self.fields

    def numbers(self, field: str) -> Array:
        """Return a field as floats, with NaN where it is missing or holds no number."""
        numbers = np.full(len(self.has_answer), np.nan)
        is_count = field in (STRATUM_FIELD, *PIXEL_FIELDS)
        for row, value in enumerate(self.fields.get(field, ())):
            text = re.sub(_THOUSANDS, "", str(value)) if is_count else str(value)
            with suppress(ValueError):
                numbers[row] = float(text.replace(",", "."))
        return numbers

    def texts(self, field: str) -> list[str]:
        """Return a field as text, which is empty where it is missing."""
        values = self.fields.get(field, [None] * len(self.has_answer))
        return [str(clean_field_value(value) or "") for value in values]

    def places(self, grid: Grid, map_name: str) -> Array:
        """Return (2, rows) of columns and rows on a map, with NaN for a point far from it."""
        parts, owners = self.shapes.in_pixels(grid, map_name)
        places = np.full((2, len(self.has_answer)), np.nan)
        rows = np.flatnonzero(self.has_shape)[owners]
        places[:, rows] = shapely.get_coordinates(shapely.centroid(parts)).T
        return places
