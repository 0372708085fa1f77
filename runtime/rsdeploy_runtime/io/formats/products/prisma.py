"""PRISMA's HDF-EOS5: Level-1 and Level-2B radiance, and Level-2C and Level-2D reflectance."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from rasterio.crs import CRS
from rasterio.transform import Affine

from rsdeploy_runtime.core import (
    Array,
    Buffer,
    Grid,
    InputError,
    Samples,
    Sensor,
    Shape,
    Source,
    SourceWrapper,
    Window,
    with_good_bands,
)
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats.array_files import stack_variables
from rsdeploy_runtime.io.formats.cf_grids import swath_grid
from rsdeploy_runtime.io.formats.hdf5_file import Hdf5File
from rsdeploy_runtime.io.formats.products.quality import (
    CLOUD_IS_ONE,
    MOSTLY_DEFECTIVE,
    QualityLayer,
    with_quality_layers,
)
from rsdeploy_runtime.io.formats.variables import VariableCube, as_text

_SWATHS = [f"HDFEOS/SWATHS/PRS_{level}_HCO" for level in ("L2D", "L2C", "L2B", "L1")]
_PIXEL_METRES = 30.0
# Each layer's meaning and axes. Only Level 1 has a cloud mask; its error matrices are named SAT.
_LAYERS = {
    "Cloud_Mask": (CLOUD_IS_ONE, "rc"),
    "VNIR_PIXEL_SAT_ERR_MATRIX": (MOSTLY_DEFECTIVE, "rbc"),
    "SWIR_PIXEL_SAT_ERR_MATRIX": (MOSTLY_DEFECTIVE, "rbc"),
    "VNIR_PIXEL_L2_ERR_MATRIX": (MOSTLY_DEFECTIVE, "rbc"),
    "SWIR_PIXEL_L2_ERR_MATRIX": (MOSTLY_DEFECTIVE, "rbc"),
}


def open_prisma(path: DatasetPath, file: Hdf5File) -> Source | None:
    """Open both detectors' bands in rising wavelength; return None for any other file."""
    swath = next((name for name in _SWATHS if name in file["/"]), None)
    if swath is None or path.part:
        return None
    attributes, cubes, wavelengths, flags = file.attributes("/"), [], [], []
    for detector in ("Vnir", "Swir"):
        variable = file.variable(f"{swath}/Data Fields/{detector.upper()}_Cube")
        cubes.append(cube := VariableCube(path, variable, "rbc"))
        cube.nodata, cube.declares_nodata = 0, True
        if "_L1_" in swath:
            keys = f"ScaleFactor_{detector}", f"Offset_{detector}"
            factor, shift = _numbers(path, attributes, *keys)
            cube.scale, cube.offset = 1 / factor, -shift
        else:
            low, high = _numbers(path, attributes, f"L2Scale{detector}Min", f"L2Scale{detector}Max")
            cube.scale, cube.offset = (high - low) / 65535, low
        key = f"List_Cw_{detector}"
        wavelengths.append(centres := np.ravel(attributes.get(key, ())).astype(float))
        flags.append(np.ravel(attributes.get(f"{key}_Flags", np.ones(len(centres)))))
        if {len(centres), len(flags[-1])} != {cube.sensor.bands}:
            raise InputError(
                f"{path} lacks a {key} for its {cube.sensor.bands} bands. Download it again."
            )
    source = _InOrder(stack_variables(cubes), np.concatenate(wavelengths), np.concatenate(flags))
    shape = source.grid.shape
    if "_L2D_" in swath and "Epsg_Code" in attributes:
        source.grid = _map_grid(path, attributes, shape)
    else:
        places = (f"{swath}/Geolocation Fields/{axis}" for axis in ("Latitude", "Longitude"))
        source.grid = swath_grid(shape, *(file.first_variable(n, f"{n}_VNIR") for n in places))
    layers = [
        QualityLayer(VariableCube(path, layer, axes), meaning)
        for name, (meaning, axes) in _LAYERS.items()
        if (layer := file.first_variable(f"{swath}/Data Fields/{name}"))
    ]
    return with_quality_layers(source, "cloud mask", layers)


class _InOrder(SourceWrapper):
    """The bands by wavelength, without those that were not acquired and so have 0."""

    def __init__(self, source: Source, wavelengths: Array, flags: Array) -> None:
        super().__init__(source)
        order = np.argsort(wavelengths, kind="stable")
        self._order = order[wavelengths[order] > 0]
        sensor = Sensor(len(self._order), wavelengths[self._order].tolist(), "nm")
        self.sensor = with_good_bands(sensor, flags[self._order])
        self.pixel_bytes += 2 * sensor.bands

    def read(self, window: Window, buffer: Buffer) -> Samples:
        picked = self.source.read(window, buffer).pick(self._order)
        every = np.arange(self.sensor.bands, dtype=np.int32)
        return replace(picked, data=picked.data[picked.bands], bands=every)


def _map_grid(path: DatasetPath, attributes: Mapping[str, Any], shape: Shape) -> Grid:
    """Return the grid. Its corners are pixels' centres, unless they span all pixels whole."""
    keys = ("Product_ULcorner_easting", "Product_ULcorner_northing")
    west, north = _numbers(path, attributes, *keys)
    size, inset = _PIXEL_METRES, 0.5
    if "Product_LRcorner_easting" in attributes and shape[1] > 1:
        span = _numbers(path, attributes, "Product_LRcorner_easting")[0] - west
        if abs(span - size * shape[1]) < 1:
            inset = 0
        elif abs(span - size * (shape[1] - 1)) >= 1:  # More than the rounding of a float32.
            size = span / (shape[1] - 1)
    crs = CRS.from_epsg(int(float(as_text(attributes["Epsg_Code"]))))
    return Grid(shape, crs, Affine(size, 0, west - inset * size, 0, -size, north + inset * size))


def _numbers(path: DatasetPath, attributes: Mapping[str, Any], *keys: str) -> list[float]:
    if absent := [key for key in keys if key not in attributes]:
        raise InputError(f"{path} lacks PRISMA's attribute {absent[0]}. Download it again.")
    return [float(np.ravel(attributes[key])[0]) for key in keys]
