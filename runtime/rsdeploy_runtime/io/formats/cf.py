"""A scene from the variables of a netCDF or HDF5 file: one cube, or a variable for each band."""

import math
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from rsdeploy_runtime.core import AXIS_WORDS, HEIGHTS, SPECTRA, Grid, InputError, Source
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats import cf_bands
from rsdeploy_runtime.io.formats.array_files import (
    choose_array,
    choose_axes,
    stack_variables,
)
from rsdeploy_runtime.io.formats.cf_grids import place_variable
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.products.quality import QualityLayer, with_quality_layers
from rsdeploy_runtime.io.formats.products.quality_bands import find_cloud_bands
from rsdeploy_runtime.io.formats.variables import Variable, VariableCube, base_name


def open_variables(
    path: DatasetPath,
    variables: Mapping[str, Variable],
    attributes: Mapping[str, Any],
    hints: ShapeHints,
    is_netcdf: bool,
) -> Source:
    """Return the scene in a file with these variables and global attributes."""
    chosen = _choose(path, variables, hints, is_netcdf)
    if centres := [v for v in variables.values() if cf_bands.is_wavelength(v) and v.shape]:
        hints = hints._replace(bands=math.prod(centres[0].shape))
    places: dict[object, tuple[Grid, str]] = {}

    def cubes(variable: Variable) -> list[VariableCube]:
        """Return the variable's pixels on its grid, for each of its times."""
        parts = []
        axes = _axes(path, variable, variables, hints, is_netcdf)
        key = variable.dimensions, variable.shape, variable.text("grid_mapping")
        if key not in places:
            places[key] = place_variable(path, variable, axes, variables)
        grid, reverse = places[key]
        if "GDAL" in attributes and not grid.transform and not grid.gcps:
            reverse = "r"  # GDAL writes the last row first, even with no coordinates to say so.
        outer = [size for size, axis in zip(variable.shape, axes, strict=True) if axis == "-"]
        for index in range(math.prod(outer)):
            part = VariableCube(path, variable, axes, reverse, index)
            part.grid = grid
            part.sensor = (
                cf_bands.describe_cube(variable, axes.index("b"), variables, attributes)
                if "b" in axes
                else cf_bands.describe_plane(variable, len(chosen) > 1)
            )
            parts.append(part)
        return parts

    scene = stack_variables([part for variable in chosen for part in cubes(variable)])
    others = _planes_beside(chosen, variables) if hints.role in (SPECTRA, "any") else []
    if not (cloud_bands := find_cloud_bands([plane.name.rpartition("/")[2] for plane in others])):
        return scene
    title, flags, indices = cloud_bands
    layers = [QualityLayer(part, flags) for at in indices for part in cubes(others[at])]
    return with_quality_layers(scene, title, layers)


def _planes_beside(chosen: list[Variable], variables: Mapping[str, Variable]) -> list[Variable]:
    """Return the other variables that have the axes of a chosen one, less any axis of bands."""

    def axes(variable: Variable) -> tuple[tuple[str, int], ...]:
        roles = _roles(variable, variables)
        described = zip(variable.dimensions, variable.shape, roles, strict=True)
        return tuple((name, size) for name, size, role in described if role not in "b-")

    names, wanted = {v.name for v in chosen}, {axes(v) for v in chosen}
    numeric = (v for v in variables.values() if v.dtype.kind in "biuf")
    return [v for v in numeric if v.name not in names and axes(v) in wanted]


def _choose(
    path: DatasetPath, variables: Mapping[str, Variable], hints: ShapeHints, is_netcdf: bool
) -> list[Variable]:
    """Return the variables that are named, or else those that can only be meant."""
    numeric = {n: v for n, v in variables.items() if v.dtype.kind in "biuf" and all(v.shape)}
    shapes = {name: _shape(v, variables) for name, v in numeric.items()}
    images = [numeric[n] for n, s in shapes.items() if len(s) > 2 or (len(s) == 2 and min(s) > 1)]
    if path.part:
        if len(shapes.get(name := path.part.strip("/"), ())) > 1:
            return [numeric[name]]
        named = [
            [v for v in images if fnmatchcase(v.name, pattern.strip("/ "))]
            for pattern in path.part.split(",")
        ]
        if all(named):
            return [v for matches in named for v in matches]
        return [numeric[choose_array(path, shapes, hints.role)]]
    images = cf_bands.measurements(images, variables, with_flags=hints.role == "labels")
    are_planes = all(len(shapes[v.name]) == 2 for v in images)
    if len(images) > 1 and are_planes and hints.role not in ("labels", HEIGHTS):
        bands = cf_bands.band_variables(path, images, is_netcdf)
        if len({shapes[v.name] for v in bands}) == 1 or (bands and _are_placed(bands, variables)):
            return bands
    if len(images) == 1:
        return images
    dates = {
        n
        for v in images
        for d, n in zip(v.dimensions, v.shape, strict=True)
        if base_name(d) in ("t", "time")
    }
    if max(dates, default=1) > 1 and hints.role != "labels":
        raise InputError(
            f"{path} holds several arrays, at {max(dates)} times. Save one time, or name those "
            f"whose times are all to be bands, like {path.file}:{images[0].name},{images[1].name}"
        )
    return [numeric[choose_array(path, {v.name: shapes[v.name] for v in images}, hints.role)]]


def _are_placed(bands: list[Variable], variables: Mapping[str, Variable]) -> bool:
    return all(name in variables for band in bands for name in band.dimensions[-2:])


def _shape(variable: Variable, variables: Mapping[str, Variable]) -> tuple[int, ...]:
    roles = _roles(variable, variables)
    return tuple(size for size, role in zip(variable.shape, roles, strict=True) if role != "-")


def _roles(variable: Variable, variables: Mapping[str, Variable]) -> list[str]:
    """Return `r`, `c`, `b` or `?` for each axis; `-` for a further one of length 1."""
    roles: list[str] = []
    for name in variable.dimensions:
        words = [base_name(name)]
        if coordinate := variables.get(name):
            words = [coordinate.text("axis").lower(), coordinate.text("standard_name"), *words]
        fitting = (role for word in words for role, known in AXIS_WORDS.items() if word in known)
        roles.append(next((role for role in fitting if role not in roles), "?"))
    for at, (size, name) in enumerate(zip(variable.shape, variable.dimensions, strict=True)):
        kept = len(roles) - roles.count("-")
        # Of three axes without names, one of length 1 may yet be a row.
        if size == 1 and roles[at] in "b?" and kept > (2 if name else 3):
            roles[at] = "-"
    return roles


def _axes(
    path: DatasetPath,
    variable: Variable,
    variables: Mapping[str, Variable],
    hints: ShapeHints,
    is_netcdf: bool,
) -> str:
    """Return a letter for each axis, as `VariableCube` takes them."""
    roles = _roles(variable, variables)
    kept = [at for at, role in enumerate(roles) if role != "-"]
    if len(kept) == 4 and is_netcdf and roles[kept[0]] == "?":
        roles[kept.pop(0)] = "-"  # The bands of each time follow those of the one before.
    known, shape = [roles[at] for at in kept], tuple(variable.shape[at] for at in kept)
    orders = ("rc", "cr") if len(kept) == 2 else ("brc", "rcb", "rbc", "bcr", "crb", "cbr")
    fitting = [
        o for o in orders if all(r in ("?", axis) for r, axis in zip(known, o, strict=False))
    ]
    if path.axes or len(kept) > 3 or set(known) == {"?"} or not fitting:
        order = choose_axes(path, shape, hints, "brc" if is_netcdf else None)
        fitting = [o for o in fitting if o.find("b") == order.find("b")] or [order]
    letters = iter(fitting[0])
    return "".join(role if role == "-" else next(letters) for role in roles)
