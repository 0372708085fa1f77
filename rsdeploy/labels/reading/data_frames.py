"""Reads the shapes and fields of a GeoDataFrame, as if it had been saved to a file."""

from typing import Any

from rsdeploy.labels.optional_libraries import shapely
from rsdeploy.labels.reading.layers import LayerContent
from rsdeploy_runtime.core import InputError


def read_data_frame(frame: Any, name: str) -> LayerContent:
    """Read a GeoDataFrame or a GeoSeries. A named index is a field, as `dissolve` makes it."""
    try:
        geometry = frame.geometry
    except AttributeError:
        raise InputError(
            f"{name} has no active column of shapes. Choose one with `.set_geometry`."
        ) from None
    columns = [] if frame.ndim == 1 else [*frame.items()]
    if frame.ndim == 2 and frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{name} has several columns named `{twice}`. Keep one.")
    levels = [
        (level, frame.index.get_level_values(place))
        for place, level in enumerate(frame.index.names)
        if level is not None
    ]
    fields = {
        str(field): values.astype(object).to_numpy(na_value=None, copy=True)
        for field, values in (*levels, *columns)
        if values.dtype.name != "geometry"
    }
    shapes = shapely.to_wkb(shapely.force_2d(geometry.to_numpy()))
    return LayerContent(geometry.crs.to_string() if geometry.crs else None, shapes, fields)
