"""Refuses names that cannot take a command's rasters, before any work."""

from pathlib import Path

from rsdeploy_runtime.errors import OutputError
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.readers.addresses import Address
from rsdeploy_runtime.readers.envi import DATA_SUFFIXES
from rsdeploy_runtime.readers.folders import QUICK_LOOKS, SHAPES

_OTHER_FORMATS = {
    *(*QUICK_LOOKS, *DATA_SUFFIXES, *SHAPES),
    *(".hdr", ".jp2", ".vrt", ".nc", ".h5", ".mat", ".npy", ".gpkg", ".pdf"),
}


def check_output_folders(outputs: list[PathLike | None], inputs: list[PathLike | None]) -> None:
    """Refuse places that cannot take the maps of a folder of scenes."""
    folders = {Path(Address.parse(path).file).resolve() for path in inputs if path}
    for folder in (Path(path) for path in outputs if path):
        if folder.is_file() or folder.suffix.lower() in (".tif", ".tiff"):
            raise OutputError(
                f"{folder} names a file, but there is a folder of scenes. Name a folder."
            )
        if folder.resolve() in folders:
            raise OutputError(f"{folder} holds the scenes. Name another folder for the maps.")


def check_raster_names(*outputs: PathLike | None) -> None:
    """Refuse a name that promises something other than a GeoTIFF."""
    for path in filter(None, outputs):
        if str(path).endswith("/") or Path(path).suffix.lower() in _OTHER_FORMATS:
            raise OutputError(f"{path} would be a GeoTIFF. Give it a name that ends in .tif.")
