"""A layer of polygons, lines and points with a class each."""

import re
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from rsdeploy.labels.reading.class_field import choose_class_field, read_labelled_layer
from rsdeploy.labels.reading.layers import clean_field_value
from rsdeploy.labels.sample_points import SampleFile, sample_fields
from rsdeploy.labels.shape_burning import BurntShapes
from rsdeploy.labels.shape_placing import Shapes, repaired
from rsdeploy_runtime.core import LARGEST_CLASS, Grid, InputError, warn
from rsdeploy_runtime.io import DatasetPath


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
            field = choose_class_field(self.name, columns, field)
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
        """Return the class of one of its `values`."""
        return value if isinstance(value, int) else self.numbers[value]

    def take_numbers_as_names(self) -> None:
        self.values = list(map(str, self.values))
        self.words = set(map(str, self.values))

    def on_grid(self, grid: Grid, scene: str) -> BurntShapes:
        """Return the labels of one scene."""
        parts, owners = self._shapes.in_pixels(grid, scene)
        classes = [self.number_of(self.values[index]) for index in owners]
        return BurntShapes(self.name, grid, parts, classes, owners)

    def warn_of_unused(self, placed: Sequence[BurntShapes], scenes: str) -> None:
        """Count the shapes that label no pixel of these scenes."""
        is_outside = np.ones(len(self.values), bool)
        for part in placed:
            is_outside[part.owners_on_grid()] = False
        if is_outside.any():
            cause = self._shapes.why_outside(is_outside, [part.grid for part in placed])
            warn(
                f"{is_outside.sum():,} of the {len(is_outside):,} labels of {self.name} lie "
                f"outside {scenes}, and are left out. {cause}".strip()
            )

    def why_outside(self, grids: Sequence[Grid]) -> str:
        """Return the likely cause, if any, of all shapes missing these grids."""
        return self._shapes.why_outside(np.ones(len(self.values), bool), grids)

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
