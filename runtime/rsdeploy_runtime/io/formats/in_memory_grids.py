"""Where a `DataArray` lies. Its coordinates count, as slicing leaves a stated transform behind."""

import json
from collections.abc import Hashable, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine

from rsdeploy_runtime.core import (
    Grid,
    InputError,
    LabelledArray,
    counts_pixels,
    current_transform,
    mapping_attributes,
    warn,
)
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.cf_grids import coordinate_system, place_variable
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.registry import open_format
from rsdeploy_runtime.io.formats.variables import Variable

_MAPPING = "spatial_ref"


def place_array(labelled: LabelledArray, file: str | None, of_file: Grid | None) -> Grid:
    """Return the grid of an array's `source`. It may come from a `file`, with a grid of its own."""
    array, (_, rows, columns) = labelled.upright, labelled.dimensions
    attributes, matrix = mapping_attributes(array), current_transform(array, labelled.dimensions)
    grid = _by_conventions(labelled, attributes, is_fitted=matrix is not None)
    if matrix is not None:
        transform = Affine(*matrix[:2].ravel().tolist())
        if grid.crs and grid.crs.is_geographic and transform.c >= 180:
            transform = Affine(*transform[:2], transform.c - 360, *transform[3:6])
        grid = Grid(grid.shape, grid.crs, None if transform.is_identity else transform)
    if "gcps" in attributes and not grid.transform:
        grid = replace(grid, gcps=_control_points(attributes["gcps"]))
    has_coordinates = {rows, columns} <= array.coords.keys() or "xc" in array.coords
    if of_file and of_file.shape != grid.shape and grid.is_placed and not has_coordinates:
        raise InputError(
            f"{labelled.name} is a part of {file}, and has no coordinates that say which. Pass all "
            "of it, and name the part with `area`."
        )
    if not grid.crs and grid.is_placed and "grid_mapping" in array.attrs:
        grid = replace(grid, crs=_lost_system(labelled, file))
    return grid


def _by_conventions(labelled: LabelledArray, mapping: Mapping[str, Any], is_fitted: bool) -> Grid:
    """Place the array as a netCDF variable with its coordinates would be."""
    array, ground = labelled.upright, labelled.dimensions[1:]
    coordinates = {
        name: values.variable
        for name, values in array.coords.items()
        if values.ndim and {*values.dims} <= {*ground} and values.dtype.kind in "iuf"
    }
    is_swath = any(values.ndim == 2 for values in coordinates.values())
    if is_swath and (is_fitted or counts_pixels(array, labelled.dimensions)):
        coordinates = {n: values for n, values in coordinates.items() if n not in ground}
    variables = {str(n): _variable(n, values, ground) for n, values in coordinates.items()}
    # A stated transform counts only as `current_transform` has mended it.
    system = {key: value for key, value in mapping.items() if key != "GeoTransform"}
    variables[_MAPPING] = Variable(_MAPPING, (), np.dtype(int), (), system, np.asarray)
    shape = tuple(array.sizes[name] for name in ground)
    pixels = Variable("", shape, array.dtype, tuple(map(str, ground)), {}, np.asarray)
    grid, reverse = place_variable(DatasetPath(labelled.name), pixels, "rc", variables)
    crs = grid.crs or coordinate_system(DatasetPath(labelled.name), variables[_MAPPING])
    return replace(_turned_back(grid, reverse), crs=crs)


def _variable(name: Hashable, values: Any, ground: tuple[Hashable, ...]) -> Variable:
    values = values.transpose(*ground) if values.ndim == 2 else values
    described = values.shape, values.dtype, tuple(map(str, values.dims)), values.attrs
    return Variable(str(name), *described, lambda where: np.asarray(values[where]))


def _turned_back(grid: Grid, reverse: str) -> Grid:
    """Return the grid of pixels that are not read backwards along these axes after all."""
    rows, columns = grid.shape
    down, top = (-1, rows) if "r" in reverse else (1, 0)
    across, left = (-1, columns) if "c" in reverse else (1, 0)
    if grid.transform:
        a, _, x, _, e, y = grid.transform[:6]
        return replace(
            grid, transform=Affine(a * across, 0, x + a * left, 0, e * down, y + e * top)
        )
    points = [
        GroundControlPoint(top + down * point.row, left + across * point.col, point.x, point.y, 0.0)
        for point in grid.gcps or ()
    ]
    return replace(grid, gcps=points or None)


def _control_points(stated: Any) -> list[Any]:
    """Read the GeoJSON in which rioxarray keeps ground control points."""
    features = (json.loads(stated) if isinstance(stated, str) else stated)["features"]
    places = ((each["properties"], each["geometry"]["coordinates"]) for each in features)
    return [GroundControlPoint(pixel["row"], pixel["col"], *ground) for pixel, ground in places]


def _lost_system(labelled: LabelledArray, file: str | None) -> Any:
    """Fetch the system of a variable that was taken from its `Dataset` without it."""
    if file:
        address = DatasetPath(file, str(labelled.array.name))
        with suppress(InputError), closing(open_format(address, ShapeHints())) as source:
            return source.grid.crs
    warn(
        f"{labelled.name} has lost its coordinate system, so its map has none. Open its file with "
        '`decode_coords="all"`, or state the system with `.rio.write_crs`.'
    )
    return None
