"""Lets an array or a GeoDataFrame go wherever a path goes, under the name of its argument."""

import os
import sys
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np

from rsdeploy_runtime.core.errors import InputError
from rsdeploy_runtime.core.paths import PathLike, Paths

ArrayOrShapes = Annotated[Any, "an array, a DataArray, a Dataset or a GeoDataFrame"]
Input = PathLike | ArrayOrShapes
Inputs = Paths | ArrayOrShapes
"""A path or data in memory, or a list of them. `checks_arguments` makes such data `InMemory`."""


class InMemory(str):
    """A caller's `data`, which stands in for a path. As text it is the argument's name.

    Only the code that opens a path looks at `data`. All other code lists it, and names it in
    messages, as it does a file. `str` gives the name alone, which can no longer be opened.
    """

    data: Any

    @classmethod
    def of(cls, argument: str, data: Any) -> "InMemory":
        named = cls(f"`{argument}`")
        named.data = data
        return named

    @property
    def holds_shapes(self) -> bool:
        return is_of(self.data, "geopandas", "GeoDataFrame", "GeoSeries")

    @property
    def file(self) -> str | None:
        """The file that xarray opened the data from, if it still says so and the file is there."""
        file = self.data.encoding.get("source") if is_xarray(self.data) else None
        return file if isinstance(file, str) and os.path.isfile(file) else None  # noqa: PTH113

    def __deepcopy__(self, memo: Any) -> "InMemory":
        return self


def is_of(value: Any, library: str, *classes: str) -> bool:
    """Tell whether a value is of one of a library's classes, without importing the library."""
    module = sys.modules.get(library)
    return isinstance(value, tuple(getattr(module, name, ()) for name in classes))


def is_xarray(value: Any) -> bool:
    """Tell whether a value is a `DataArray` or a `Dataset`."""
    return is_of(value, "xarray", "DataArray", "Dataset")


def as_paths(argument: str, value: Any) -> Any:
    """Return an argument with `InMemory` in place of its data, also in a list or a dictionary."""
    if is_xarray(value) or is_of(value, "geopandas", "GeoDataFrame", "GeoSeries"):
        return InMemory.of(argument, value)
    if is_of(value, "pandas", "DataFrame", "Series"):
        raise InputError(
            f"`{argument}` is a table without shapes. Pass a GeoDataFrame; for columns of "
            "coordinates, make its geometry with `geopandas.points_from_xy`."
        )
    if isinstance(getattr(value, "dtype", None), np.dtype) and np.ndim(value):
        return InMemory.of(argument, value)
    if isinstance(value, Mapping):
        return {key: as_paths(f"{argument}[{key!r}]", item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_paths(f"{argument}[{index}]", item) for index, item in enumerate(value)]
    return value


def in_memory_among(value: Any) -> list[InMemory]:
    """List the data in memory that a value is, or that its lists and dictionaries hold."""
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return [found for item in items for found in in_memory_among(item)]
    return [value] if isinstance(value, InMemory) else []
