"""Polygons, lines and points with a class each."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from rsdeploy.labels.interface import UNLABELLED, Labels
from rsdeploy.labels.reading.class_field import is_evident, likely_fields, read_labelled_layer
from rsdeploy.labels.reading.vector_files import clean_field_value
from rsdeploy.labels.sample_points import ANSWER_FIELD, MAPPED_FIELD, SampleFile, sample_fields
from rsdeploy.labels.shape_burning import stacking
from rsdeploy.labels.shape_placing import Shapes, box_of, import_shapely, repaired
from rsdeploy_runtime.core import LARGEST_CLASS, Array, Grid, InputError, Window, warn
from rsdeploy_runtime.io import DatasetPath, burn_shapes

_MOST_PROBED_PIXELS = 1_000_000


class VectorLayer:
    """A layer's labelled shapes.

    Attributes:
        values: For each shape, a class number or, in a text field, a name.
        words: The names among them.
        numbers: The class of each name, once it is known.
        sample: If `sample` wrote the file, how its points were drawn.
    """

    def __init__(self, address: DatasetPath, field: str | None, may_be_empty: bool = False) -> None:
        self.name = str(address)
        crs, geometries, columns = read_labelled_layer(address)
        values: list[Any] = []
        if len(geometries):
            field = self._choose_field(columns, field)
            values = [clean_field_value(value) for value in columns[field]]
        elif not may_be_empty:
            raise InputError(f"{address} holds no shapes. Give a file with labels.")
        shapes, has_shape = repaired(geometries)
        has_class = np.array([value is not None for value in values], bool)
        if not has_class.any() and not may_be_empty:
            raise InputError(
                f"No shape in {address} has a `{field}`. Fill it in, or choose another "
                "--label-field."
            )
        kept = has_class & has_shape
        if not kept.any() and not may_be_empty:
            raise InputError(f"No row of {address} has a usable shape. Check their coordinates.")
        for lost, cause in (
            (~has_class, f"have no `{field}`"),
            (has_class & ~has_shape, "have no usable shape (it is missing, broken or collapsed)"),
        ):
            if lost.any():
                warn(
                    f"{lost.sum():,} of the {len(lost):,} rows of {address} {cause}, and are left "
                    f"out. The first is number {lost.argmax() + 1}."
                )
        self._shapes = Shapes(address, crs, shapes[kept])
        self.files = self._shapes.files
        self.values = self._as_classes(list(compress(values, kept)), field or "")
        self.words = {value for value in self.values if isinstance(value, str)}
        self.numbers: Mapping[str, int] = {}
        self.sample: SampleFile | None = None
        if drawn := sample_fields(columns):
            every_shape = Shapes(address, crs, shapes[has_shape])
            self.sample = SampleFile(self.name, drawn, every_shape, has_shape, kept)

    def number_of(self, value: int | str) -> int:
        """The class of one of its `values`."""
        return value if isinstance(value, int) else self.numbers[value]

    def take_numbers_as_names(self) -> None:
        self.values = list(map(str, self.values))
        self.words = set(map(str, self.values))

    def on_grid(self, grid: Grid, scene: str) -> "BurntShapes":
        """The labels of one scene."""
        shapely = import_shapely()
        parts, owners = self._shapes.in_pixels(grid, scene)
        for index in np.flatnonzero(shapely.area(parts) < shapely.length(parts)):
            if _holds_no_centre(parts[index]):
                parts[index] = parts[index].point_on_surface()
        classes = [self.number_of(self.values[index]) for index in owners]
        return BurntShapes(self.name, grid, parts, classes, owners)

    def unused(self, placed: Sequence["BurntShapes"], scenes: str) -> list[str]:
        """A warning for the shapes that label no pixel of these scenes."""
        is_outside = np.ones(len(self.values), bool)
        for each in placed:
            is_outside[each.owners_on_grid()] = False
        if not is_outside.any():
            return []
        return [
            f"{is_outside.sum():,} of the {len(is_outside):,} labels of {self.name} lie outside "
            f"{scenes}, and are left out. "
            + self._shapes.why_outside(is_outside, [each.grid for each in placed])
        ]

    def why_outside(self, grids: Sequence[Grid]) -> str:
        """The likely cause, where all shapes miss these grids; empty if there is none."""
        return self._shapes.why_outside(np.ones(len(self.values), bool), grids)

    def _choose_field(self, columns: Mapping[str, Array], wanted: str | None) -> str:
        fields = list(columns)
        if not fields:
            raise InputError(f"{self.name} has no field for the class. Add one, named `class`.")
        if (
            wanted is None
            and ANSWER_FIELD in fields
            and (MAPPED_FIELD in fields or sample_fields(columns))
        ):
            return ANSWER_FIELD  # Even if it is empty: the map must not be scored on itself.
        if wanted is None:
            found = likely_fields(columns)
            if len(found) == 1 and not is_evident(found[0], columns):
                warn(
                    f"The class in {self.name} is taken from `{found[0]}`. --label-field "
                    "names another."
                )
            cause = "does not say which field is the class"
        elif wanted in fields:
            return wanted
        else:
            found = [name for name in fields if name.lower() == wanted.lower()]
            cause = f"has no field `{wanted}`"
        if len(found) != 1:
            raise InputError(
                f"{self.name} {cause}. Pass --label-field with one of: {', '.join(fields)}."
            )
        return found[0]

    def _as_classes(self, values: list[Any], field: str) -> list[int | str]:
        words = {value for value in values if isinstance(value, str)}
        names = {word for word in words if not re.fullmatch(r"-?\d+(\.0*)?", word)}
        if 0 < len(names) < len(words) / 2:
            raise InputError(
                f"`{field}` in {self.name} holds class numbers, but also `{min(names)}`. Empty "
                "that, or give it a number."
            )
        if names:
            return values
        numbers = [float(value) for value in values]
        for number in numbers:
            if not 0 <= number <= LARGEST_CLASS or number % 1:
                raise InputError(
                    f"`{field}` in {self.name} holds {number:g}, but classes are names or whole "
                    f"numbers up to {LARGEST_CLASS}. Empty it, or choose another --label-field."
                )
        return [int(number) for number in numbers]


def _holds_no_centre(shape: Any) -> bool:
    left, top, right, bottom = np.floor(shape.bounds)
    if not shape.area or (right - left + 1) * (bottom - top + 1) > _MOST_PROBED_PIXELS:
        return False
    rows, columns = np.mgrid[top : bottom + 1, left : right + 1] + 0.5
    return not import_shapely().contains_xy(shape, columns, rows).any()


class BurntShapes(Labels):
    """A polygon labels the pixels whose centres it holds. `stacking` settles overlaps."""

    def __init__(
        self, name: str, grid: Grid, shapes: Array, classes: list[int], owners: Array
    ) -> None:
        self.name, self.grid, self._shapes, self._classes = name, grid, shapes, classes
        self._owners, self._tree = owners, import_shapely().STRtree(shapes)
        self._levels, self._burnt = stacking(shapes, np.array(classes, int), self._tree)

    def read(self, window: Window) -> Array:
        upwards = sorted(self._near(window), key=self._levels.__getitem__)
        return self._burn(window, upwards, self._burnt)

    def extremes(self, window: Window) -> list[Array]:
        ascending = sorted(self._near(window), key=self._classes.__getitem__)
        return [self._burn(window, order, self._classes) for order in (ascending[::-1], ascending)]

    def windows(self) -> Iterator[Window]:
        return (window for window in super().windows() if self._near(window))

    def points(self) -> Array:
        shapely = import_shapely()
        is_point = shapely.get_type_id(self._shapes) == shapely.GeometryType.POINT
        places = shapely.get_coordinates(self._shapes[is_point]).T
        return np.vstack([places, np.array(self._classes)[is_point]])

    def owners_on_grid(self) -> Array:
        """The places in their layer of the shapes that reach a pixel."""
        shapely, (rows, columns) = import_shapely(), self.grid.shape
        centres = self._tree.query(shapely.box(0.5, 0.5, columns - 0.5, rows - 0.5), "intersects")
        edges = shapely.box(0, 0, np.nextafter(columns, 0), np.nextafter(rows, 0))
        touching = self._tree.query(edges, "intersects")
        without_area = touching[shapely.area(self._shapes[touching]) == 0]
        return np.asarray(self._owners[np.union1d(centres, without_area)])

    def _burn(self, window: Window, order: list[int], classes: list[int]) -> Array:
        labels = np.full(window.shape, UNLABELLED, np.int32)
        if order and (inside := window & self.grid.window).area:
            shapes = [(self._shapes[index], classes[index]) for index in order]
            inside.within(labels, window)[...] = burn_shapes(shapes, inside, UNLABELLED)
        return labels

    def _near(self, window: Window) -> list[int]:
        return sorted(self._tree.query(box_of(window)).tolist())
