"""Writes tiled GeoTIFFs, with overviews, and checks that they reached the disk whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.shutil
from rasterio.enums import Resampling

from rsdeploy_runtime.core import Grid, Shape
from rsdeploy_runtime.io.gdal import block_extent, gdal_cache, open_quietly

_SMALLEST_OVERVIEW = 64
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
    path: Path, grid: Grid, block: Shape, cog: bool, **profile: Any
) -> Iterator[Any]:
    """Open a GeoTIFF that gets overviews on closing, and with `cog` is cloud optimized."""
    draft = "plain.tif" if path.name != "plain.tif" else "other.tif"
    plain = path.with_name(draft) if cog else path
    with create_raster(plain, grid, block, **profile) as dataset:
        yield dataset
    # Only now: on a file that did not reach the disk whole, GDAL would crash here.
    factors = [2**n for n in range(1, 20) if max(grid.shape) >= _SMALLEST_OVERVIEW << (n - 1)]
    if factors:
        settings = rasterio.Env(GDAL_CACHEMAX=_FINISHING_CACHE, ZLEVEL_OVERVIEW=1)
        with _as_os_error(), settings, open_quietly(plain, "r+") as dataset:
            dataset.build_overviews(factors, Resampling.nearest)
        _require_whole(plain, len(factors))
    if cog:
        options = {"compress": "deflate", "overviews": "FORCE_USE_EXISTING", "bigtiff": "IF_SAFER"}
        predictor = "YES" if "predictor" in profile else "NO"
        with _as_os_error(), gdal_cache(_FINISHING_CACHE), open_quietly(plain) as whole:
            rasterio.shutil.copy(whole, path, driver="COG", predictor=predictor, **options)
        plain.unlink()
        _require_whole(path, len(factors))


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
