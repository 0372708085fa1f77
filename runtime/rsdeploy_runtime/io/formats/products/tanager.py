"""Planet's Tanager in HDF-EOS5: ortho scenes on a grid, and basic ones as a swath."""

import re
from dataclasses import replace

from rasterio.crs import CRS
from rasterio.transform import Affine

from rsdeploy_runtime.core import Grid, InputError, Shape, Source
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.cf_bands import describe_cube
from rsdeploy_runtime.io.formats.cf_grids import swath_grid
from rsdeploy_runtime.io.formats.hdf5_file import Hdf5File
from rsdeploy_runtime.io.formats.products.quality import (
    CLOUD_IS_ONE,
    Flags,
    QualityLayer,
    with_quality_layers,
)
from rsdeploy_runtime.io.formats.variables import VariableCube, as_text

_GRID, _SWATH = "HDFEOS/GRIDS/HYP", "HDFEOS/SWATHS/HYP"
_STRUCTURE = "HDFEOS INFORMATION/StructMetadata.0"
_CUBES = ("surface_reflectance", "toa_radiance")
_FILL = -9999.0
_MASKS = {
    "nodata_pixels": Flags(is_fill=lambda codes: codes != 0),
    "beta_cloud_mask": CLOUD_IS_ONE,
    "beta_cirrus_mask": CLOUD_IS_ONE,
}


def open_tanager(path: DatasetPath, file: Hdf5File) -> Source | None:
    """Open the cube, or a named field such as a cloud mask; return None for any other file."""
    group = next((name for name in (_GRID, _SWATH) if f"{name}/Data Fields" in file["/"]), None)
    if group is None:
        return None
    fields = file[f"{group}/Data Fields"]
    wanted = [path.part.rpartition("/")[2]] if path.part else _CUBES
    name = next((name for name in wanted if name in fields and fields[name].ndim in (2, 3)), None)
    if name is None:
        return None
    variable = file.variable(fields[name].name)
    if variable.dtype.kind == "f":
        variable = replace(variable, attributes={"_FillValue": _FILL, **variable.attributes})
    cube = VariableCube(path, variable, "brc"[-len(variable.shape) :])
    if group == _GRID:
        cube.grid = _map_grid(path, file, cube.grid.shape)
    else:
        places = (f"{group}/Geolocation Fields/{axis}" for axis in ("Latitude", "Longitude"))
        cube.grid = swath_grid(cube.grid.shape, *map(file.first_variable, places))
    if len(variable.shape) == 2:
        return cube
    cube.sensor = replace(describe_cube(variable, 0, {}, {}), units=None)
    layers = [
        QualityLayer(VariableCube(path, file.variable(fields[mask].name), "rc"), flags)
        for mask, flags in _MASKS.items()
        if mask in fields and fields[mask].shape == cube.grid.shape
    ]
    return with_quality_layers(cube, "cloud mask", layers)


def _map_grid(path: DatasetPath, file: Hdf5File, shape: Shape) -> Grid:
    """Return the grid. HDF-EOS gives the outer corners of the outermost pixels."""
    if _STRUCTURE not in file["/"]:
        return Grid(shape)
    fields = dict(re.findall(r"(\w+)\s*=\s*\(?([^\n)]*)", as_text(file[_STRUCTURE][()])))
    code = file.attributes(_GRID).get("epsg_code")
    if code is None and "UTM" in fields.get("Projection", "") and "ZoneCode" in fields:
        zone = int(fields["ZoneCode"])
        code = 32600 + zone if zone > 0 else 32700 - zone
    if code is None or not {"UpperLeftPointMtrs", "LowerRightMtrs"} <= fields.keys():
        raise InputError(f"{path} lacks the corners or the system of its grid. Download it again.")
    west, north = map(float, fields["UpperLeftPointMtrs"].split(","))
    east, south = map(float, fields["LowerRightMtrs"].split(","))
    transform = Affine((east - west) / shape[1], 0, west, 0, (south - north) / shape[0], north)
    return Grid(shape, CRS.from_epsg(int(float(as_text(code).rpartition(":")[2]))), transform)
