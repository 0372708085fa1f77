"""Refuses names that cannot take a command's rasters, before any work."""

import os
from pathlib import Path

from rsdeploy_runtime.core import OutputError, PathLike
from rsdeploy_runtime.io.folders import PICTURE_SUFFIXES, SHAPE_SUFFIXES
from rsdeploy_runtime.io.formats.envi import ENVI_SUFFIXES
from rsdeploy_runtime.io.formats.registry import format_suffixes

_OTHER_FORMATS = {
    *(*PICTURE_SUFFIXES, *ENVI_SUFFIXES, *SHAPE_SUFFIXES),
    *(".jp2", ".vrt", ".gpkg", ".pdf"),
}


def check_raster_names(*outputs: PathLike | None) -> None:
    """Refuse a name that promises something other than a GeoTIFF."""
    others = _OTHER_FORMATS | format_suffixes()
    for path in filter(None, outputs):
        if str(path).endswith(("/", os.sep)) or Path(path).suffix.lower() in others:
            raise OutputError(f"{path} would be a GeoTIFF. Give it a name that ends in .tif.")
