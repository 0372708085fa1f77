"""Which variables of a netCDF or HDF5 file are bands, and what is said of each band."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rsdeploy_runtime.core import (
    WAVELENGTH_KEYS,
    WAVELENGTH_UNITS,
    InputError,
    Sensor,
    plain_unit,
    warn,
    with_good_bands,
    with_wavelengths,
)
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.variables import Variable, as_text, base_name

_COORDINATE = re.compile(r"(.*_)?(lat|lon|latitude|longitude|bnds|bounds)|[xy]c?")
_ANCILLARY = re.compile(
    r".*(flag|mask|quality|zenith|azimuth|angle).*"
    r"|(.*_)?(qa|qc|scl|cld|snw|clm|clp|sza|vza|saa|vaa|raa|aot|wvp)(\d*|_.*)"
)
_BAND_NAME = re.compile(r"(.*_)?(b|band)_?\d+a?")
_NUMBERED = re.compile(r"band_?\d+")  # GDAL's and SNAP's word for a band without a name.
# ACOLITE saves several quantities for each band: surface reflectance goes first.
_QUANTITIES = ("rhos_", "rrs_", "rhow_", "rhot_")


def measurements(
    images: Sequence[Variable], variables: Mapping[str, Variable], with_flags: bool
) -> list[Variable]:
    """Return the images that are not coordinates, nor flags, masks or angles."""
    keys = ("coordinates", "bounds", *(() if with_flags else ("ancillary_variables",)))
    cited = {base_name(n) for v in variables.values() for key in keys for n in v.text(key).split()}
    data = [image for image in images if not _is_coordinate(base_name(image.name), cited)]
    measured = [image for image in data if not _is_ancillary(image)]
    return (data if with_flags else measured) or data or list(images)


def _is_coordinate(name: str, cited: set[str]) -> bool:
    return name in cited or bool(_COORDINATE.fullmatch(name))


def _is_ancillary(image: Variable) -> bool:
    has_flags = {"flag_values", "flag_masks", "flag_meanings"} & image.attributes.keys()
    return bool(has_flags or _ANCILLARY.fullmatch(base_name(image.name)))


def band_variables(
    path: DatasetPath, planes: Sequence[Variable], is_netcdf: bool
) -> list[Variable]:
    """Return the one-band variables that make the scene; none if nothing says which."""
    bands = [plane for plane in planes if _plane_wavelength(plane)]
    for prefix in _QUANTITIES:
        if quantity := [plane for plane in bands if base_name(plane.name).startswith(prefix)]:
            return quantity
    if len({_plane_wavelength(plane) for plane in bands}) < len(bands):
        raise InputError(
            f"{path} has several variables at one wavelength. Name those to read, like "
            f"'{path.file}:{bands[0].name.rstrip('0123456789')}*'"
        )
    if len(bands) < 2:
        bands = [plane for plane in planes if _BAND_NAME.fullmatch(base_name(plane.name))]
    if len(bands) < 2:
        return list(planes) if is_netcdf else []
    if others := [plane.name for plane in planes if plane.name not in {b.name for b in bands}]:
        warn(
            f"In {path}, these are not read as bands: {', '.join(others)}. To choose the bands, "
            f"write {path.file}:{bands[0].name},{others[0]} and so on."
        )
    if not is_netcdf:  # Plain HDF5 lists B10 before B2.
        bands.sort(key=lambda plane: re.sub(r"\d+", lambda n: n[0].zfill(9), plane.name))
    return bands


def describe_plane(variable: Variable, is_one_of_many: bool) -> Sensor:
    """Return the band of a variable that has just one."""
    name, wavelength = variable.name.rpartition("/")[2], _plane_wavelength(variable)
    unit = variable.text("wavelength_unit") or variable.text("wavelength_units")
    is_named = is_one_of_many and not _NUMBERED.fullmatch(name.lower())
    sensor = Sensor(1, units=_units(variable, 1), names=[name] if is_named else None)
    return with_wavelengths(sensor, wavelength, unit) if wavelength else sensor


def describe_cube(
    variable: Variable, axis: int, variables: Mapping[str, Variable], attributes: Mapping[str, Any]
) -> Sensor:
    """Describe the bands along an axis by the vectors that run along it, or by attributes."""
    count, dimension = variable.shape[axis], variable.dimensions[axis]
    sensor = Sensor(count, units=_units(variable, count))
    along = [
        other
        for other in variables.values()
        if (other.shape[:1] == (count,) and other.dimensions[0] in (dimension, "", other.name))
        or (not dimension and other.shape in ((count,), (1, count)))
    ]
    vectors = [v for v in along if v.dtype.kind in "biuf" and np.prod(v.shape) == count]
    centres = list(filter(is_wavelength, vectors))
    centres += [
        v
        for v in vectors
        if v.name == dimension and plain_unit(v.text("units")) in WAVELENGTH_UNITS
    ]
    stated = [
        a[key] for a in (variable.attributes, attributes) for key in WAVELENGTH_KEYS if key in a
    ]
    stated = [v for v in map(np.ravel, stated) if v.dtype.kind in "iuf" and len(v) == count]
    if centres:
        sensor = with_wavelengths(sensor, centres[0].unpacked(), centres[0].text("units"))
    elif stated:
        sensor = with_wavelengths(sensor, stated[0], variable.text("wavelength_units"))
    flags = [
        v.stored().ravel() for v in vectors if base_name(v.name) in ("good_wavelengths", "bbl")
    ]
    sensor = with_good_bands(sensor, flags[0] if flags else variable.numbers("good_wavelengths"))
    words = [v for v in along if v.dtype.kind in "OS" and v.dimensions[0] == dimension]
    words = [v for v in words if v.name == dimension or "band" in base_name(v.name)]
    # Classic netCDF has a row of characters for each name. rioxarray lists them in `long_name`.
    listed = words[0].stored() if words else np.ravel(variable.attributes.get("long_name", ()))
    if len(listed) != count:
        return sensor
    return replace(
        sensor, names=[as_text(b"".join(n) if np.ndim(n) else n) or None for n in listed]
    )


def is_wavelength(variable: Variable) -> bool:
    """Tell whether a variable lists the centres of bands."""
    standard = variable.text("standard_name")
    return base_name(variable.name) in WAVELENGTH_KEYS or standard.endswith("radiation_wavelength")


def _plane_wavelength(variable: Variable) -> float | None:
    """Return a one-band variable's wavelength. SNAP gives 0 to what is no spectral band."""
    stated = (value for key in WAVELENGTH_KEYS for value in variable.numbers(key)[:1] if value > 0)
    return next(map(float, stated), None)


def _units(variable: Variable, count: int) -> list[str | None] | None:
    return [variable.text("units")] * count if variable.text("units") else None
