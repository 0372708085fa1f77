"""Writing maps and confidence as tiled, compressed GeoTIFFs with overviews."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import RasterioError

from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.manifest import LandClass
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.scenes.rasters import Grid, block_extent, open_quietly
from rsdeploy_runtime.scenes.tallies import Tally
from rsdeploy_runtime.scenes.windows import Shape, Window

NO_CONFIDENCE = 0.0
LARGEST_CLASS = 65534
_NAME_TAG, _TALLY_TAG = "CLASS_", "RSDEPLOY_TALLY"
_SMALLEST_OVERVIEW = 64
_FINISHING_CACHE = 16_000_000


class Tile(NamedTuple):
    """A finished part of the map."""

    window: Window
    labels: Array
    confidence: Array
    tally: Tally = Tally()

    def sure(self, least: float, nodata: int) -> "Tile":
        """The tile without the classes of unsure pixels. Their confidence stays."""
        if not least:
            return self
        is_unsure = (self.confidence < least) & (self.confidence != NO_CONFIDENCE)
        self.labels[self.confidence < least] = nodata
        return self._replace(tally=self.tally._replace(unsure=int(np.count_nonzero(is_unsure))))


def check_confidence(least: float) -> None:
    """Refuse a `min_confidence` that is no probability."""
    if not 0 <= least <= 1:
        raise InputError(f"--min-confidence is {least:g}. It must be from 0 to 1.")


def class_numbers(classes: Sequence[LandClass]) -> Array:
    """Each class's number in a map, and last the nodata value: 0, unless that is a class."""
    ids = [entry.id for entry in classes]
    dtype = np.uint8 if max(ids) < 255 else np.uint16
    return np.array([*ids, np.iinfo(dtype).max if 0 in ids else 0], dtype)


def stored_classes(dataset: Any) -> list[LandClass]:
    """The classes that are named in a map that is open in rasterio."""
    tags = {
        key.removeprefix(_NAME_TAG): name
        for key, name in dataset.tags(1).items()
        if key.startswith(_NAME_TAG)
    }
    names = {int(key): name for key, name in tags.items() if key.isdecimal()}
    colors = dataset.colormap(1) if dataset.colorinterp[0].name == "palette" else {}
    return [
        LandClass(n, names[n], "#" + bytes(colors.get(n, (0, 0, 0))[:3]).hex())
        for n in sorted(names)
    ]


def stored_tally(dataset: Any) -> Tally:
    """That of a map that is open in rasterio; zeros if it has none."""
    found = re.fullmatch(r"(\d+) (\d+) (\d+)", dataset.tags().get(_TALLY_TAG, ""))
    return Tally(*map(int, found.groups())) if found else Tally()


@contextmanager
def write_map(
    path: Path,
    confidence_path: Path | None,
    grid: Grid,
    block: Shape,
    classes: Sequence[LandClass],
    tags: Mapping[str, str] | None = None,
    cog: bool = False,
) -> Iterator[Callable[[Tile], None]]:
    """Yield a function that writes a tile. Tiles of whole blocks are compressed only once.

    The map's tags also get the total of the tiles' tallies.
    """
    numbers = class_numbers(classes)
    with ExitStack() as stack:
        profile = {"dtype": numbers.dtype, "nodata": int(numbers[-1])}
        labels = stack.enter_context(_with_overviews(path, grid, block, cog, **profile))
        labels.write_colormap(1, {entry.id: (*entry.rgb, 255) for entry in classes})
        labels.update_tags(1, **{f"{_NAME_TAG}{entry.id}": entry.name for entry in classes})
        labels.update_tags(**tags or {})
        labels.set_band_description(1, "class")
        confidence = None
        if confidence_path is not None:
            profile = {"dtype": "float32", "nodata": NO_CONFIDENCE, "predictor": 3}
            confidence = stack.enter_context(
                _with_overviews(confidence_path, grid, block, cog, **profile)
            )
            confidence.update_tags(**tags or {})
            confidence.set_band_description(1, "confidence")

        tally = Tally()

        def write(tile: Tile) -> None:
            nonlocal tally
            tally = Tally.total([tally, tile.tally])
            labels.write(tile.labels[None], window=tile.window.ranges)
            if confidence is not None:
                confidence.write(tile.confidence[None], window=tile.window.ranges)

        yield write
        if tally.with_data:
            labels.update_tags(**{_TALLY_TAG: " ".join(map(str, tally))})
    _write_categories(path, classes)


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
def _with_overviews(
    path: Path, grid: Grid, block: Shape, cog: bool, **profile: Any
) -> Iterator[Any]:
    plain = (
        path.with_name("plain.tif" if path.name != "plain.tif" else "other.tif") if cog else path
    )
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
        with (
            _as_os_error(),
            rasterio.Env(GDAL_CACHEMAX=_FINISHING_CACHE),
            open_quietly(plain) as whole,
        ):
            rasterio.shutil.copy(whole, path, driver="COG", predictor=predictor, **options)
        plain.unlink()
        _require_whole(path, len(factors))


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except (CPLE_BaseError, RasterioError) as error:
        raise OSError(str(error)) from error


def _write_categories(path: Path, classes: Sequence[LandClass]) -> None:
    """A TIFF has no place for the names that GDAL and QGIS show in a legend, so they lie beside."""
    names = {c.id: escape(re.sub(r"[\x00-\x1f]", " ", c.name), quote=False) for c in classes}
    lines = "".join(f"<Category>{names.get(n, '')}</Category>\n" for n in range(max(names) + 1))
    band = f'<PAMRasterBand band="1"><CategoryNames>\n{lines}</CategoryNames></PAMRasterBand>'
    Path(f"{path}.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>\n", encoding="utf-8")


def _require_whole(path: Path, overviews: int = 0) -> None:
    """GDAL writes its last blocks and their index on closing, where a failure raises nothing."""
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
