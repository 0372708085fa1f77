"""Where a netCDF variable lies, by the CF conventions."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.transform import Affine

from rsdeploy_runtime.core import Array, Grid, InputError, Shape, import_extra, plain_unit
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.variables import Variable, as_text, base_name
from rsdeploy_runtime.io.georeferencing import ground_to_pixels, spread

_LATITUDES, _LONGITUDES = ("lat", "latitude"), ("lon", "longitude")
_SYSTEM_KEYS = ("crs_wkt", "spatial_ref", "wkt", "epsg_code", "proj4", "esri_pe_string")
_CONTROL_POINTS, _UNEVEN_POINTS = 12, 22  # Along each axis.
_LARGEST_ERROR = 0.25  # In pixels, between a coordinate and the place that the grid gives it.


def place_variable(
    path: DatasetPath, variable: Variable, axes: str, variables: Mapping[str, Variable]
) -> tuple[Grid, str]:
    """Return a variable's grid, north up, and which of the axes `r` and `c` are reversed."""
    at = axes.index("r"), axes.index("c")
    shape = variable.shape[at[0]], variable.shape[at[1]]
    down, across = (variables.get(variable.dimensions[axis]) for axis in at)
    mapping = _grid_mapping(variable, variables)
    crs = coordinate_system(path, mapping) if mapping else None
    stated = _stated_transform(mapping) if mapping else None
    if down and across and (down.shape + across.shape) == shape and min(shape) > 1:
        crs = crs or (CRS.from_epsg(4326) if _is_latitude(down) else None)
        y, x = (_in_units_of(crs, axis, mapping) for axis in (down, across))
        if crs or not (_counts_pixels(x) and _counts_pixels(y)):
            if _is_even(x, across) and _is_even(y, down):
                return _regular_grid(x, y, crs)
            return _uneven_grid(path, x, y, crs)
    if stated:
        return Grid(shape, crs, stated), ""
    ground = tuple(variable.dimensions[axis] for axis in at)
    alike = {
        base_name(n): v for n, v in variables.items() if (v.dimensions, v.shape) == (ground, shape)
    }
    latitude, longitude = (
        next((alike[name] for name in names if name in alike), None)
        for names in (_LATITUDES, _LONGITUDES)
    )
    return swath_grid(shape, latitude, longitude), ""


def swath_grid(shape: Shape, latitude: Variable | None, longitude: Variable | None) -> Grid:
    """Return a grid with control points, if there is a place for every pixel."""
    if not latitude or not longitude or {latitude.shape, longitude.shape} != {shape}:
        return Grid(shape)
    rows, columns = (spread(size, _CONTROL_POINTS) for size in shape)
    points = []
    for row in rows:
        y, x = (v.unpacked((slice(row, row + 1), slice(None)))[0] for v in (latitude, longitude))
        points += [
            GroundControlPoint(row + 0.5, column + 0.5, x[column], y[column], 0.0)
            for column in columns
            if abs(y[column]) <= 90 and abs(x[column]) <= 360
        ]
    places = np.array([(point.x, point.y) for point in points])
    if len(points) < 3 or np.linalg.matrix_rank(places - places[0]) < 2:
        return Grid(shape)
    return Grid(shape, CRS.from_epsg(4326), None, points)


def _regular_grid(x: Array, y: Array, crs: Any) -> tuple[Grid, str]:
    width, height = (float(np.ptp(axis)) / (len(axis) - 1) for axis in (x, y))
    west = x.min() - (360 if crs and crs.is_geographic and x.min() > 180 else 0)
    transform = Affine(width, 0, west - width / 2, 0, -height, y.max() + height / 2)
    return Grid((len(y), len(x)), crs, transform), _reversed_axes(x, y)


def _uneven_grid(path: DatasetPath, x: Array, y: Array, crs: Any) -> tuple[Grid, str]:
    """Return control points for a spacing that changes gradually, as Mercator's rows do."""
    reverse = _reversed_axes(x, y)
    x, y = x[:: -1 if "c" in reverse else 1], y[:: -1 if "r" in reverse else 1]
    if crs and (np.diff(x) > 0).all() and (np.diff(y) < 0).all():
        x = x - (360 if crs.is_geographic and x[0] > 180 else 0)
        rows, columns = spread(len(y), _UNEVEN_POINTS), spread(len(x), _UNEVEN_POINTS)
        points = [
            GroundControlPoint(row + 0.5, column + 0.5, x[column], y[row], 0.0)
            for row, column in product(rows, columns)
        ]
        grid = Grid((len(y), len(x)), crs, None, points)
        # The diagonal meets every row and every column.
        down, across = (np.linspace(0, n - 1, max(grid.shape)).round() for n in grid.shape)
        pixels = ground_to_pixels(np.array([x[across.astype(int)], y[down.astype(int)]]), grid)
        if np.abs(pixels - [across + 0.5, down + 0.5]).max() <= _LARGEST_ERROR:
            return grid, reverse
    raise InputError(
        f"The coordinates of {path} are too unevenly spaced to place its pixels. Resample it to a "
        "regular grid, for example with xarray's `interp`."
    )


def _reversed_axes(x: Array, y: Array) -> str:
    return "r" * bool(y[0] < y[-1]) + "c" * bool(x[0] > x[-1])


def _grid_mapping(variable: Variable, variables: Mapping[str, Variable]) -> Variable | None:
    """Return the variable that `grid_mapping` names, which may go on like `crs: x y`."""
    named = variable.text("grid_mapping").partition(":")[0].strip()
    by_name = {base_name(name): other for name, other in variables.items()}
    in_group = variables.get(variable.name.rpartition("/")[0] + f"/{named}")
    names = (base_name(named), "crs", "spatial_ref")
    return in_group or next((by_name[name] for name in names if name in by_name), None)


def coordinate_system(path: DatasetPath, mapping: Variable) -> Any:
    """Return the system that a grid mapping states, if any."""
    stated = next(filter(None, map(mapping.text, _SYSTEM_KEYS)), None)
    try:
        if not stated and mapping.text("grid_mapping_name"):
            parameters = {
                key: numbers.squeeze().tolist()
                if len(numbers := mapping.numbers(key))
                else as_text(value)
                for key, value in mapping.attributes.items()
            }
            stated = import_extra("pyproj", "formats").CRS.from_cf(parameters).to_wkt()
        return CRS.from_user_input(int(stated) if stated.isdigit() else stated) if stated else None
    except (CRSError, RuntimeError, KeyError) as error:
        raise InputError(
            f"{path} has a coordinate system in `{mapping.name}` that is incomplete or unknown. "
            "Give that variable an attribute `crs_wkt`."
        ) from error


def _stated_transform(mapping: Variable) -> Any:
    """Return the transform that GDAL, rioxarray or SNAP wrote, which may be rotated."""
    if len(terms := mapping.text("GeoTransform").split()) == 6:
        transform = Affine.from_gdal(*map(float, terms))
        return None if transform.is_identity else transform
    if len(terms := mapping.text("i2m").split(",")) == 6:
        a, d, b, e, c, f = map(float, terms)
        return Affine(a, b, c, d, e, f)
    return None


def _is_latitude(coordinate: Variable) -> bool:
    return (
        base_name(coordinate.name) in _LATITUDES
        or coordinate.text("standard_name") == "latitude"
        or coordinate.text("units").lower().endswith(("_north", "_n"))
    )


def _in_units_of(crs: Any, coordinate: Variable, mapping: Variable | None) -> Array:
    values, unit = coordinate.unpacked(), plain_unit(coordinate.text("units"))
    if crs and crs.is_projected and unit in ("km", "kilometer"):
        return np.asarray(values * 1000 / crs.linear_units_factor[1])
    if mapping and unit in ("rad", "radian"):  # A geostationary satellite scans by angles.
        return np.asarray(values * mapping.numbers("perspective_point_height").prod())
    return values


def _counts_pixels(values: Array) -> bool:
    return bool(values[0] in (0, 0.5, 1) and (np.diff(values) == 1).all())


def _is_even(values: Array, coordinate: Variable) -> bool:
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    rounding = np.abs(values).max() * 2e-7 if coordinate.dtype.itemsize == 4 else 0
    return bool(step and np.abs(values - even).max() <= max(_LARGEST_ERROR * abs(step), rounding))
