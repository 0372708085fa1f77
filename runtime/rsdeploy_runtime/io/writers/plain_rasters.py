"""Writes small rasters without georeferencing. GDAL is on every device, and Pillow is not."""

from rasterio.io import MemoryFile

from rsdeploy_runtime.core import Array, PathLike
from rsdeploy_runtime.io.gdal import open_quietly


def write_plain_raster(path: PathLike, bands: Array, driver: str = "GTiff") -> None:
    """Write (bands, rows, columns)."""
    count, height, width = bands.shape
    profile = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with open_quietly(path, "w", driver=driver, **profile) as dataset:
        dataset.write(bands)


def encode_png(image: Array) -> bytes:
    """Encode (rows, columns, 4) bytes as a PNG."""
    with MemoryFile() as file:
        write_plain_raster(file.name, image.transpose(2, 0, 1), "PNG")
        return bytes(file.read())
