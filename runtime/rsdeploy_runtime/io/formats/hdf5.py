"""HDF5: NEON's reflectance, EMIT's netCDF and MATLAB 7.3, and the way to all other layouts."""

from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
from rasterio.crs import CRS

from rsdeploy_runtime.core import WAVELENGTH_NAMES, Grid, Source, with_good_bands, with_wavelengths
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.array_files import choose_array, choose_axes
from rsdeploy_runtime.io.formats.cf import open_variables
from rsdeploy_runtime.io.formats.envi_map_info import parse_map_info
from rsdeploy_runtime.io.formats.hdf5_file import Hdf5File, Hdf5Source
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.products.emit import EMIT_BANDS, open_emit
from rsdeploy_runtime.io.formats.products.prisma import open_prisma
from rsdeploy_runtime.io.formats.products.tanager import open_tanager
from rsdeploy_runtime.io.formats.variables import Variable, VariableCube, as_text, base_name
from rsdeploy_runtime.io.read_errors import reading_file

_NEON_CUBE = "Reflectance/Reflectance_Data"


def open_hdf5(path: DatasetPath, hints: ShapeHints) -> Source:
    """Open an HDF5 file by the layout of its groups, whatever its name."""
    failures = OSError, KeyError, ValueError, IndexError, RuntimeError, ZeroDivisionError
    with closing(Hdf5File(path.file)) as file, reading_file(path, *failures):
        source = open_prisma(path, file) or open_tanager(path, file) or _open(path, file, hints)
        return Hdf5Source(source, file)


def open_if_hdf5(path: DatasetPath, hints: ShapeHints) -> Source | None:
    """Open MATLAB 7.3 or netCDF-4, which are HDF5 inside; return None for older versions."""
    start = b""
    with suppress(OSError), Path(path.file).open("rb") as file:
        start = file.read(520)
    return open_hdf5(path, hints) if b"\x89HDF" in (start[:4], start[512:516]) else None


def _open(path: DatasetPath, file: Hdf5File, hints: ShapeHints) -> Source:
    variables, attributes = file.variables(), file.attributes("/")
    if path.suffix == ".mat" or any("MATLAB_class" in v.attributes for v in variables.values()):
        return _matlab(path, variables, hints)
    is_emit = f"{EMIT_BANDS}/wavelengths" in variables
    emit_cubes = ("reflectance", "radiance") if is_emit else ()
    shapes = {n: v.shape for n, v in variables.items() if n.endswith(_NEON_CUBE) or n in emit_cubes}
    if shapes and (not path.part or path.part.strip("/") in shapes):
        name = choose_array(path, shapes, hints.role)
        cube = VariableCube(path, variables[name], "rcb")
        return _neon(cube, file, name) if name.endswith(_NEON_CUBE) else open_emit(path, cube, file)
    is_netcdf = path.suffix in (".nc", ".nc4") or "_NCProperties" in attributes
    return open_variables(path, variables, attributes, hints, is_netcdf)


def _matlab(path: DatasetPath, variables: Mapping[str, Variable], hints: ShapeHints) -> Source:
    """Open an array of MATLAB 7.3, which stores its axes in reverse."""
    shapes = {
        name: variable.shape[::-1] if "MATLAB_class" in variable.attributes else variable.shape
        for name, variable in variables.items()
        if variable.dtype.kind in "biuf" and variable.text("MATLAB_class") != "char"
    }
    name = choose_array(path, shapes, hints.role)
    vectors = [variables[n].stored() for n in shapes if base_name(n) in WAVELENGTH_NAMES]
    hints = hints._replace(bands=vectors[0].size) if vectors else hints
    is_reversed = "MATLAB_class" in variables[name].attributes
    axes = choose_axes(path, shapes[name], hints, "rcb" if is_reversed else None)
    cube = VariableCube(path, variables[name], axes[::-1] if is_reversed else axes)
    if vectors:
        cube.sensor = with_wavelengths(cube.sensor, vectors[0])
    return cube


def _neon(cube: Source, file: Hdf5File, name: str) -> Source:
    group = file[name].parent
    cube.sensor = with_wavelengths(cube.sensor, group["Metadata/Spectral_Data/Wavelength"][()])
    wavelengths = np.array(cube.sensor.wavelengths or [])
    is_good = np.ones(len(wavelengths), bool)
    for key in ("Band_Window_1_Nanometers", "Band_Window_2_Nanometers"):  # Water vapour.
        low, high = np.array(group.attrs.get(key, (0, 0)), float)
        is_good &= (wavelengths < low) | (wavelengths > high)
    cube.sensor = with_good_bands(cube.sensor, is_good)
    if (system := group.get("Metadata/Coordinate_System")) is not None:
        crs = CRS.from_epsg(int(as_text(system["EPSG Code"][()])))
        info = parse_map_info(as_text(system["Map_Info"][()]))
        cube.grid = Grid(cube.grid.shape, crs, info.transform)
    return cube
