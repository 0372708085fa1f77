"""GDAL opens the ENVI files behind a VRT by itself, so what it misreads in them is refused."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from rasterio.errors import RasterioError

from rsdeploy_runtime.core import InputError
from rsdeploy_runtime.io.envi_text import header_beside
from rsdeploy_runtime.io.formats.envi import EnviHeader
from rsdeploy_runtime.io.gdal import grid_of, open_quietly, open_raster
from rsdeploy_runtime.io.georeferencing import grid_mismatch


def require_fit_for_vrt(name: str, vrt: Any, files: Iterable[str], read_by_gdal: bool) -> None:
    """Refuse a VRT, open in rasterio, that has the wrong place or values for its ENVI files."""
    factors = {}
    for file in filter(header_beside, files):
        with open_raster(file) as source:
            if source.driver != "ENVI":
                continue
            header, seen = EnviHeader(source), grid_of(source)
            if source.count == vrt.count:
                factors[header.reflectance_scale_factor] = file
        if read_by_gdal:
            with suppress(RasterioError), open_quietly(file) as as_is:  # Else reading will fail.
                header.require_seen_by_gdal(as_is, "Name that file, not the VRT")
        has_gdals_system = vrt.crs and vrt.crs == seen.crs
        if has_gdals_system and grid_mismatch(seen, header.placed(seen), file):
            raise InputError(
                f"{name} takes its place from GDAL, which misreads the `map info` of {file}. "
                "Name that file or its folder, not the VRT."
            )
    if len(factors) > 1:
        first, second, *_ = factors.values()
        raise InputError(
            f"{name} joins {first} and {second}, which differ in `reflectance scale factor`. "
            "Name their folder, not the VRT."
        )
