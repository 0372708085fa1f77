"""Finds a file's reader. A new format needs a file beside this one, and a line in `FORMATS`."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

from rsdeploy_runtime.core import InMemory, InputError, Source, UnreadableError
from rsdeploy_runtime.io.dataset_path import DatasetPath
from rsdeploy_runtime.io.formats import envi
from rsdeploy_runtime.io.formats.gdal_raster import RasterSource
from rsdeploy_runtime.io.formats.hints import ShapeHints
from rsdeploy_runtime.io.formats.palettes import PaletteColours, is_picture
from rsdeploy_runtime.io.formats.products.delivery import Delivery, find_delivery
from rsdeploy_runtime.io.formats.tiff_pages import open_pages


class Format(NamedTuple):
    """A kind of file.

    Attributes:
        suffixes: Of its files, in lower case.
        open: Gives a source, or None to leave the file to the next format with its suffix.
    """

    suffixes: tuple[str, ...]
    open: Callable[[DatasetPath, ShapeHints], Source | None]


def _on_first_use(name: str) -> Callable[..., Any]:
    """Return the reader `module:function`, which is imported only for a file that needs it."""
    module, function = name.split(":")
    return lambda *given: getattr(import_module(f"{__package__}.{module}"), function)(*given)


FORMATS = [
    Format((".las", ".laz"), _on_first_use("las:PointCloud")),
    Format((".npy",), _on_first_use("npy:open_npy")),
    Format((".h5", ".hdf5", ".he5"), _on_first_use("hdf5:open_hdf5")),
    Format((".mat", ".nc", ".nc4"), _on_first_use("hdf5:open_if_hdf5")),
    Format((".nc", ".nc4"), _on_first_use("netcdf_classic:open_classic")),
    Format((".mat",), _on_first_use("matlab:MatlabCube")),
]
_IN_MEMORY: Callable[[InMemory, ShapeHints], Source] = _on_first_use("in_memory:open_in_memory")
_MISSIONS: dict[str, Callable[[Delivery], Source]] = {
    "sentinel2": _on_first_use("products.sentinel2:open_sentinel2"),
    "landsat": _on_first_use("products.landsat:open_landsat"),
    "dlr": _on_first_use("products.dlr:open_dlr_product"),
}


def open_format(path: DatasetPath, hints: ShapeHints) -> Source:
    """Open a file as the first format that takes it. GDAL gets the rest, and /vsizip/ names."""
    if isinstance(path.file, InMemory):
        return _IN_MEMORY(path.file, hints)
    if delivery := find_delivery(path):
        return _open_product(path, delivery)
    for kind in FORMATS if path.exists else ():
        if path.suffix in kind.suffixes and (source := kind.open(path, hints)):
            return source
    if path.exists and path.suffix == ".hdr":  # GDAL takes only the data's name for an ENVI file.
        path = replace(path, file=envi.data_file(path.file))
    return open_pages(path, hints) or _open_raster(path, hints)


def _open_raster(path: DatasetPath, hints: ShapeHints) -> Source:
    raster = RasterSource(path.file, path.part, hints.bands)
    if raster.palette is not None and is_picture(raster.palette, hints):
        return PaletteColours(raster, raster.palette)
    return raster


def _open_product(path: DatasetPath, delivery: Delivery) -> Source:
    if len(delivery.metadata) > 1:
        raise InputError(
            f"{path} holds {len(delivery.metadata)} products. Give each a folder of its own, or "
            f"name the metadata file of one, like {delivery.metadata[0]}"
        )
    if path.part:
        raise InputError(f"{path} names an array, but a product is read whole. Use --bands.")
    return _MISSIONS[delivery.mission](delivery)


def is_product(path: DatasetPath) -> bool:
    """Tell whether a path is the folder, archive or metadata file of a satellite product."""
    try:
        return find_delivery(path) is not None
    except UnreadableError:
        return False  # Opening the damaged archive will say so.


def is_plain_folder(path: DatasetPath) -> bool:
    """Tell whether it is a folder of files, and neither a product nor a Zarr array."""
    return path.is_folder and not is_product(path)


def format_suffixes() -> set[str]:
    """Return the suffixes of all formats that GDAL does not open by itself."""
    return {".hdr", *(suffix for kind in FORMATS for suffix in kind.suffixes)}
