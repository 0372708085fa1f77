"""Which dimensions of a `DataArray` are its rows, columns and bands, and where they lie."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.cf_names import AXIS_WORDS
from rsdeploy_runtime.core.errors import InputError

_TIMES = ("t", "time", "date", "datetime", "year", "month", "solar_day")
_SYSTEM_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_LARGEST_ERROR = 0.25  # In pixels, between a coordinate and the place that a transform gives it.
_ROUNDING = 1e-6


class Dimensions(NamedTuple):
    """The names of an array's dimensions. `bands` is None where it has just one band."""

    bands: Hashable | None
    rows: Hashable
    columns: Hashable

    def letters(self, array: Any) -> str:
        """Return the array's axes, as `Cube` takes them."""
        letters = dict(zip(self, "brc", strict=True))
        return "".join(letters.get(name, "-") for name in array.dims)


def find_dimensions(array: Any, name: str) -> Dimensions | None:
    """Return the dimensions that their names or coordinates tell; None for three that do not."""
    found: dict[str, Hashable] = {}
    for dimension in array.dims:
        attributes = array[dimension].attrs
        words = [attributes.get("axis"), attributes.get("standard_name"), dimension]
        roles = (r for word in words for r, known in AXIS_WORDS.items() if _lower(word) in known)
        if role := next((role for role in roles if role not in found), None):
            found[role] = dimension
    others = [dimension for dimension in array.dims if dimension not in found.values()]
    for dimension in [*others]:
        is_time = _lower(dimension) in _TIMES or array[dimension].dtype.kind == "M"
        if is_time and array.sizes[dimension] > 1:
            raise InputError(
                f"{name} has {array.sizes[dimension]} dates along `{dimension}`. Choose one with "
                f'`.isel({dimension}=0)`, make a composite with `.median("{dimension}")`, or pass '
                "a list of dates, whose bands are then stacked."
            )
        if is_time or (array.sizes[dimension] == 1 and len(others) > len({*"rc"} - {*found})):
            others.remove(dimension)
    if not found and len(others) == 3:
        return None
    if not {*"rc"} & {*found} and len(others) == 2:
        found["r"], found["c"], others = others[0], others[1], []
    if "b" not in found and others:
        found["b"] = others.pop()
    if others or not {*"rc"} <= {*found}:
        raise InputError(
            f"{name} has the dimensions {', '.join(map(str, array.dims)) or 'of a number'}. Give "
            "it `y`, `x` and at most one more, for its bands, with `.rename` or `.isel`."
        )
    return Dimensions(found.get("b"), found["r"], found["c"])


def _lower(word: Any) -> str:
    return str(word).lower()


def is_from_gdal(array: Any) -> bool:
    """Tell whether rioxarray read the array. Arithmetic on an array drops this mark."""
    return "rasterio_dtype" in array.encoding


def grid_mapping(array: Any) -> str | None:
    """Return the name of the coordinate that holds the coordinate system, if there is one."""
    named = str(array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping", ""))
    names = named.partition(":")[0].strip(), "spatial_ref", "crs"
    return next((name for name in names if name in array.coords), None)


def mapping_attributes(array: Any) -> Mapping[str, Any]:
    """Return the coordinate system as CF's attributes, also from where stackstac puts it."""
    attributes = dict(array[name].attrs) if (name := grid_mapping(array)) else {}
    if not _SYSTEM_KEYS & attributes.keys():
        code = array.coords.get("epsg")
        stated = array.attrs.get("crs") or (code is not None and not code.ndim and code.item())
        attributes |= {"spatial_ref": str(stated)} if stated else {}
    return attributes


def axis_values(array: Any, dimension: Hashable) -> Array | None:
    """Return the numbers along a dimension, if it has some."""
    has_numbers = dimension in array.coords and array[dimension].dtype.kind in "iuf"
    return np.asarray(array[dimension].values, float) if has_numbers else None


def counts_pixels(array: Any, dimensions: Dimensions) -> bool:
    """Tell whether the coordinates only number the rows and columns, perhaps of a larger array."""
    if _SYSTEM_KEYS & mapping_attributes(array).keys() or _lower(dimensions.rows)[:3] == "lat":
        return False
    steps = (np.diff(array[name].values) for name in dimensions[1:])
    return all((step > 0).all() and (step.dtype.kind != "f" or (step == 1).all()) for step in steps)


def reversed_axes(array: Any, dimensions: Dimensions) -> str:
    """Return which of `r` and `c` to read backwards, so that the array lies as its file would.

    That is with north up, unless it comes from a raster that was stored in another way.
    """
    y, x = (axis_values(array, name) for name in dimensions[1:])
    stated = _stated_transform(array)
    if y is None or x is None or not y.size or not x.size or counts_pixels(array, dimensions):
        return ""
    if stated is not None and (stated[0, 1] or stated[1, 0]):
        return ""
    across, down = stated.diagonal()[:2] if stated is not None and is_from_gdal(array) else (1, -1)
    return "r" * bool((y[-1] - y[0]) * down < 0) + "c" * bool((x[-1] - x[0]) * across < 0)


def current_transform(array: Any, dimensions: Dimensions) -> Array | None:
    """Return the array's stated transform as a 3 x 3 matrix, mended to fit its coordinates.

    Slicing leaves the stated one behind. It still gives the exact numbers, which coordinates round.
    None means that it states none, or that none fits.
    """
    if (stated := _stated_transform(array)) is None:
        return None
    shape = np.array([array.sizes[dimensions.columns], array.sizes[dimensions.rows]])
    if (places := _places(array, dimensions, stated)) is None:
        return stated
    pixels, ground = places
    old_pixels = np.linalg.solve(stated, np.vstack([ground, np.ones(ground.shape[1])]))[:2]
    origin, ends = old_pixels[:, 0], old_pixels[:, 1:3]
    steps = np.where(shape > 1, (ends - origin[:, None]) / np.maximum(shape - 1, 1), np.eye(2))
    change = np.vstack([np.column_stack([steps, origin - steps.sum(axis=1) / 2]), [0, 0, 1]])
    # Coordinates of 32 bits are rounded to a part of a pixel.
    is_coarse = any(array[name].dtype == np.float32 for name in dimensions[1:])
    rounding = np.abs(ground).max() * 2e-7 * is_coarse / abs(np.linalg.det(stated)) ** 0.5

    def error(matrix: Array) -> float:
        return float(np.abs(matrix[:2, :2] @ pixels + matrix[:2, 2:] - old_pixels).max())

    if error(exact := np.round(2 * change) / 2) > max(_ROUNDING, rounding):
        fits = error(change) <= max(_LARGEST_ERROR * np.abs(steps).max(), rounding)
        return np.asarray(stated @ change) if fits else None
    if "transform" in array.attrs and (np.abs(exact.diagonal()) == 1).all():
        exact[:2, 2] = np.ceil(exact[:2, 2])  # stackstac's coordinates are its pixels' corners.
    return np.asarray(stated @ exact)


def _stated_transform(array: Any) -> Array | None:
    with suppress(KeyError, TypeError, ValueError):
        if terms := str(mapping_attributes(array).get("GeoTransform", "")).split():
            c, a, b, f, d, e = map(float, terms)
        else:
            a, b, c, d, e, f = map(float, tuple(array.attrs["transform"])[:6])
        return np.array([[a, b, c], [d, e, f], [0, 0, 1]]) if a * e != b * d else None
    return None


def _places(array: Any, dimensions: Dimensions, stated: Array) -> tuple[Array, Array] | None:
    """Return (2, count) of some pixels' centres, and of their x and y, if coordinates give those.

    They start with the first pixel, the end of its row and that of its column.
    """
    _, down, across = dimensions
    height, width = array.sizes[down], array.sizes[across]
    diagonal = np.linspace(0, 1, max(height, width))  # It meets every row and every column.
    rows = np.append([0, 0, 1], diagonal) * (height - 1)
    columns = np.append([0, 1, 0], diagonal) * (width - 1)
    rows, columns = rows.round().astype(int), columns.round().astype(int)
    pixels = np.array([columns, rows]) + 0.5
    planes = [array.coords.get(name) for name in ("xc", "yc")]  # rioxarray's, for a rotated grid.
    if all(plane is not None and {*plane.dims} == {down, across} for plane in planes):
        values = (plane.transpose(down, across).values for plane in planes)
        return pixels, np.array([plane[rows, columns] for plane in values], float)
    y, x = axis_values(array, down), axis_values(array, across)
    if y is None or x is None:
        return None
    ground = np.array([x[columns], y[rows]])
    if array[across].attrs.get("units") == "pixel":  # odc-geo's, for a rotated grid.
        return pixels, stated[:2, :2] @ ground + stated[:2, 2:]
    return None if stated[0, 1] or stated[1, 0] else (pixels, ground)
