"""Reads a raster of class numbers, be it labels or a map."""

from collections.abc import Collection, Mapping

import numpy as np

from rsdeploy.labels.interface import UNLABELLED, Labels
from rsdeploy.labels.reading.unlabelled_values import is_usual_fill
from rsdeploy_runtime.core import LARGEST_CLASS, Array, Buffer, InputError, Source, Window


class LabelRaster(Labels):
    """Labels or a map. Pixels at its nodata value, or at 0 if it declares none, have no class.

    `numbers` replaces some of its class numbers. `unlabelled` lists the values that have no class
    besides nodata, in place of the rule for 0. Nor have those that can be none, such as -9999.

    Attributes:
        has_dropped_zeros: Whether a read has taken 0 for no class, for want of a nodata value.
    """

    def __init__(
        self,
        source: Source,
        numbers: Mapping[int, int] | None = None,
        unlabelled: Collection[int] | None = None,
    ) -> None:
        if source.sensor.bands != 1:
            raise InputError(
                f"{source.name} has {source.sensor.bands} bands. Give one band of class numbers."
            )
        self.name, self.grid, self._source = source.name, source.grid, source
        self._lookup, self.has_dropped_zeros = None, False
        self._unlabelled = unlabelled
        if numbers and any(old != new for old, new in numbers.items()):
            self._lookup = np.arange(LARGEST_CLASS + 1, dtype=np.int32)
            self._lookup[list(numbers)] = list(numbers.values())

    def read(self, window: Window) -> Array:
        labels = np.full(window.shape, UNLABELLED, np.int32)
        inside = window & self.grid.window
        if not inside.area:
            return labels
        values = self._source.read(inside, Buffer()).values().reshape(inside.shape)
        has_class = ~np.isnan(values)
        if self._unlabelled is not None:
            for number in self._unlabelled:
                has_class &= values != number
            is_odd = (values < 0) | (values > LARGEST_CLASS)
            has_class[is_odd] = ~is_usual_fill(values[is_odd])
        elif not self._source.declares_nodata:
            has_class &= values != 0
            self.has_dropped_zeros |= bool((values == 0).any())
        values = values[has_class]
        wrong = values[(values < 0) | (values > LARGEST_CLASS) | (values != values.round())]
        if wrong.size:
            raise InputError(
                f"{self.name} holds {wrong[0]:g}, but classes are whole numbers up to "
                f"{LARGEST_CLASS}. If it means unlabelled, declare it as the file's "
                "nodata value, or replace it with 0."
            )
        if self._lookup is not None:
            values = self._lookup[values.astype(np.int32)]
        inside.within(labels, window)[has_class] = values
        return labels

    def close(self) -> None:
        self._source.close()
