"""Writes tiled GeoTIFFs, with overviews, and checks that they reached the disk whole."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any

import numpy as np
import rasterio.shutil

from rsdeploy_runtime.core import Grid, Shape
from rsdeploy_runtime.io.gdal import block_extent, gdal_cache, open_quietly
from rsdeploy_runtime.io.writers.pyramid import Pyramid
from rsdeploy_runtime.io.writers.tiff_directories import read_tags, write_directories

_SCRATCH_IN_MEMORY = 1_000_000
_FINISHING_CACHE = 16_000_000


@contextmanager
def create_raster(path: Path, grid: Grid, block: Shape, **profile: Any) -> Iterator[Any]:
    """Open a GeoTIFF for writing. One that could pass 4 GB is a BigTIFF."""
    profile = {"count": 1, "compress": "deflate", "zlevel": 1, **profile}
    profile.update(driver="GTiff", height=grid.shape[0], width=grid.shape[1], bigtiff="IF_SAFER")
    profile.update(tiled=True, blockysize=block[0], blockxsize=block[1])
    profile.update(crs=grid.crs, transform=grid.transform, gcps=grid.gcps, rpcs=grid.rpcs)
    with _as_os_error(), open_quietly(path, "w", **profile) as dataset:
        yield dataset
    _require_whole(path)


@contextmanager
def create_with_overviews(
    path: Path, grid: Grid, block: Shape, cog: bool, describe: Callable[[Any], None], **profile: Any
) -> Iterator[Pyramid]:
    """Open a GeoTIFF with overviews, of whole numbers or float32. `cog` makes it cloud optimized.

    GDAL cannot take overviews a block at a time, so we write the blocks, and take the tags from a
    file of one pixel that GDAL writes. `describe` gets that dataset after the last block.
    """
    plain, blocks = Path(f"{path}.plain") if cog else path, Path(f"{path}.blocks")
    is_float = np.dtype(profile["dtype"]).kind == "f"
    profile |= {"interleave": "band", "endianness": "little", "predictor": 3 if is_float else 1}
    with (
        blocks.open("wb") as file,
        SpooledTemporaryFile(_SCRATCH_IN_MEMORY, dir=str(path.parent)) as scratch,
    ):
        pyramid = Pyramid(file, scratch, grid.shape, block, profile["count"], profile["dtype"])
        yield pyramid
        pyramid.fill_rest(profile["nodata"])
        with create_raster(plain, replace(grid, shape=(1, 1)), block, **profile) as dataset:
            describe(dataset)
        write_directories(file, read_tags(plain.read_bytes()), pyramid.images)
    blocks.replace(plain)
    if cog:
        options = {"compress": "deflate", "overviews": "FORCE_USE_EXISTING", "bigtiff": "IF_SAFER"}
        predictor = "YES" if is_float else "NO"
        with _as_os_error(), gdal_cache(_FINISHING_CACHE), open_quietly(plain) as whole:
            rasterio.shutil.copy(whole, path, driver="COG", predictor=predictor, **options)
        plain.unlink()
        _require_whole(path, len(pyramid.images) - 1)


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Some of GDAL's errors have no public class in rasterio.
        if not type(error).__module__.startswith("rasterio"):
            raise
        raise OSError(str(error)) from error


def _require_whole(path: Path, overviews: int = 0) -> None:
    """Check that every block is on disk. GDAL raises nothing if it fails while closing."""
    size = path.stat().st_size
    with _as_os_error():
        for level in (None, *range(overviews)):
            with open_quietly(path, overview_level=level, georef_sources="NONE") as dataset:
                down, across = (
                    -(-s // b) for s, b in zip(dataset.shape, dataset.block_shapes[0], strict=True)
                )
                blocks = (block_extent(dataset, 1, *place) for place in np.ndindex(down, across))
                if any(not block or block.stop > size for block in blocks):
                    raise OSError("not every block reached the disk")
