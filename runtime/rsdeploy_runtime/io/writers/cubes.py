"""Writes a source as a GeoTIFF with the same grid, type, bands and meaning of its values."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from rasterio import windows

from rsdeploy_runtime.core import Buffer, Sensor, Source, Window, read_shape, round_up
from rsdeploy_runtime.io.writers.geotiff import create_raster

_STRIPED_BLOCK, _BLOCK = (16, 256), (128, 128)


def write_cube(path: Path, source: Source, progress: Callable[[int, int], None]) -> None:
    """Write a source uncompressed, as that is the fastest to classify."""
    scene, buffer, done = source.grid.window, Buffer(), 0
    first = source.read(Window(0, 0, 1, 1), buffer)
    nodata = None if np.isnan(first.nodata[0]) else float(first.nodata[0])
    is_nodata_mixed = len(np.unique(first.nodata)) > 1
    profile = {"count": source.sensor.bands, "dtype": first.data.dtype, "nodata": nodata}
    profile |= {"compress": "none", "photometric": "MINISBLACK"}
    shape = read_shape(source, scene.right, _BLOCK[0])
    block = _BLOCK if shape[0] >= _BLOCK[0] else _STRIPED_BLOCK
    shape = round_up(shape[0], block[0]), round_up(shape[1], block[1])
    with create_raster(path, source.grid, block, **profile) as cube:
        cube.scales = first.scale.tolist()
        cube.offsets = first.offset.tolist()
        _describe(cube, source.sensor)
        for window in scene.split(shape):
            samples = source.read(window, buffer)
            cube.write(samples.data.reshape(-1, *window.shape), window=window.ranges)
            hidden: Any = samples.masked
            if is_nodata_mixed:  # A GeoTIFF has one nodata value for all bands.
                hidden = np.isnan(samples.values()[source.sensor.used_bands]).any(axis=0)
            if hidden is not None:
                place = windows.Window.from_slices(*window.ranges)
                cube.write_mask(~hidden.reshape(window.shape), window=place)
            done += window.area
            progress(done, scene.area)


def _describe(cube: Any, sensor: Sensor) -> None:
    for band in range(sensor.bands):
        if sensor.wavelengths:
            units = {"wavelength_units": sensor.wavelength_units} if sensor.wavelength_units else {}
            cube.update_tags(band + 1, wavelength=sensor.wavelengths[band], **units)
        if sensor.names and sensor.names[band]:
            cube.set_band_description(band + 1, sensor.names[band])
        if sensor.used:
            cube.update_tags(band + 1, bbl=int(band in sensor.used))
        if sensor.units and sensor.units[band]:
            cube.set_band_unit(band + 1, sensor.units[band])
