"""Encodes a picture. GDAL is on every device, and Pillow is not."""

from rasterio.io import MemoryFile

from rsdeploy_runtime.core import Array
from rsdeploy_runtime.io.gdal import open_quietly


def encode_png(image: Array) -> bytes:
    """Encode (rows, columns, 4) bytes as a PNG."""
    rows, columns, _ = image.shape
    profile = {"driver": "PNG", "height": rows, "width": columns, "count": 4, "dtype": "uint8"}
    with MemoryFile() as file:
        with open_quietly(file.name, "w", **profile) as png:
            png.write(image.transpose(2, 0, 1))
        return bytes(file.read())
