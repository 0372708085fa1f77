"""Any raster that GDAL reads."""

import re
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags

from rsdeploy_runtime.core import (
    Buffer,
    InputError,
    PathLike,
    Samples,
    Sensor,
    Source,
    StoredRows,
    Window,
    channel_names,
    telling_names,
    with_satellite,
)
from rsdeploy_runtime.io.formats.alpha import true_alphas
from rsdeploy_runtime.io.formats.gdal_pixels import DatasetPool, RasterFile
from rsdeploy_runtime.io.formats.vrt_mosaic import open_mosaic
from rsdeploy_runtime.io.gdal import gdal_cache, grid_of, palette_of, subdataset

_SAMPLING_CACHE = 8_000_000
_MOST_CHANNELS = 4
_SPATIAL_AXIS = re.compile("x|y|lat(itude)?|lon(gitude)?|northing|easting|rows?|lines?|downtrack")


class RasterSource(Source):
    """A file that GDAL reads. A true alpha band masks it, and is none of its bands.

    It stays one, though not a good one, where that makes the `wanted_bands`: older models
    count it.

    Attributes:
        bands: The file's bands that it gives, counted from 0.
        alphas: The file's bands that mask it.
        palette: (entries, 4) of red, green, blue and alpha, if its one band has a colour table.
    """

    def __init__(
        self, path: PathLike, part: str | None = None, wanted_bands: int | None = None
    ) -> None:
        self.name = subdataset(path, part) if part else str(path)
        self._pool = pool = DatasetPool()
        self._file = file = open_mosaic(self.name, pool) or RasterFile(self.name, pool)
        self.files, self.pixel_bytes = tuple(file.files), file.pixel_bytes
        self.block, self.decoded_bytes, self.held_bytes, self.seams = file.storage
        with file.dataset() as dataset:
            _require_bands_first(dataset, self.name)
            self.grid = file.header.placed(grid_of(dataset))
            is_alpha = np.array([kind == ColorInterp.alpha for kind in dataset.colorinterp])
        self.alphas = [] if is_alpha.all() else np.flatnonzero(is_alpha).tolist()
        if self.alphas:
            with gdal_cache(self.decoded_bytes + _SAMPLING_CACHE), closing(pool):
                self.alphas = true_alphas(file.read, self.grid.shape, self.alphas)
        dropped = [] if wanted_bands == len(is_alpha) else self.alphas
        self.bands = [band for band in range(len(is_alpha)) if band not in dropped]
        self.pixel_bytes *= 2 if dropped else 1
        with file.dataset() as dataset:
            self._describe(dataset)

    def _describe(self, dataset: Any) -> None:
        values = self._file.header.band_values(dataset, self.bands)
        dtypes = np.array(dataset.dtypes)[self.bands].tolist()
        self._meaning = values.meaning(dtypes)
        self._extreme = _rounded_extreme(self._meaning.nodata[0], dtypes)
        self.sensor = replace(values.sensor, names=self._band_names(dataset, values.sensor))
        is_measured = values.sensor.units or (values.scale != 1).any() or values.offset.any()
        self.palette = None if is_measured or len(self.bands) > 1 else palette_of(dataset)
        self.declares_nodata = values.declares_nodata
        packing = dataset.driver, dataset.tags(ns="IMAGE_STRUCTURE").get("COMPRESSION")
        self.is_lossy = not {"JPEG", "YCbCr JPEG", "WEBP"}.isdisjoint(packing)
        if self.alphas and len(self.bands) == dataset.count:
            used = [band for band in self.sensor.used_bands if band not in self.alphas]
            self.sensor = replace(self.sensor, used=used)
        flags = dict(zip(dataset.indexes, dataset.mask_flag_enums, strict=True))
        flags = {band: kinds for band, kinds in flags.items() if MaskFlags.alpha not in kinds}
        shared = [band for band in flags if MaskFlags.per_dataset in flags[band]]
        self._mask_bands = shared[:1] + [band for band in flags if not flags[band]]

    def _band_names(self, dataset: Any, sensor: Sensor) -> list[str | None] | None:
        """Return the file's names, with any satellite that it is named for; or else its colours."""
        if names := telling_names(sensor):
            return [*with_satellite(names, Path(self.name).stem)]
        # Among many bands, and in ENVI's `default bands`, colours only say which to display.
        most = 3 if dataset.driver == "ENVI" else _MOST_CHANNELS
        if sensor.wavelengths or len(self.bands) > most:
            return sensor.names
        tags = dataset.colorinterp
        return channel_names([tags[band].name for band in self.bands]) or sensor.names

    def read(self, window: Window, buffer: Buffer) -> Samples:
        cube = self._file.read(window, buffer)
        if self._extreme:
            (np.maximum if self._extreme < 0 else np.minimum)(cube, self._extreme, out=cube)
        masked = ~(cube[self.alphas] > 0).all(axis=0).ravel() if self.alphas else None
        for band in self._mask_bands:
            with self._file.dataset() as dataset:
                hidden = dataset.read_masks(band, window=window.ranges).ravel() == 0
            masked = hidden if masked is None else masked | hidden
        if len(self.bands) < len(cube):
            cube = np.ascontiguousarray(cube[self.bands])
        return replace(self._meaning, data=cube.reshape(len(cube), -1), masked=masked)

    @property
    def reads_any_window(self) -> bool:
        return self._file.reads_any_window and not self._mask_bands

    def stored_rows(self, window: Window) -> StoredRows | None:
        file = self._file
        if not isinstance(file, RasterFile) or self._mask_bands or self.alphas or self._extreme:
            return None
        return file.stored_rows(window, self._meaning)

    def expect_all(self) -> None:
        self._file.expect_all()

    def close(self) -> None:
        self._pool.close()


def _require_bands_first(dataset: Any, name: str) -> None:
    """Refuse a netCDF with its bands last: GDAL takes the last two axes for the ground."""
    axis = dataset.tags().get("NETCDF_DIM_EXTRA", "").strip("{}").lower()
    if _SPATIAL_AXIS.fullmatch(axis):
        raise InputError(
            f"{name} has `{axis}` where GDAL expects the bands. Save it as netCDF-4, or "
            "with the bands first."
        )


def _rounded_extreme(nodata: float, dtypes: list[str]) -> np.float32 | None:
    """Return a nodata value like -3.40282e+38, which is float32's end with too few digits."""
    is_extreme = set(dtypes) == {"float32"} and 3.4e38 <= abs(nodata) < np.finfo(np.float32).max
    return np.float32(nodata) if is_extreme else None
