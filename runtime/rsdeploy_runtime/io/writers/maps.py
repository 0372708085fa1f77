"""Writes a map and its confidence, with the classes' names and colours."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.errors import RasterioError

from rsdeploy_runtime.core import (
    NO_CONFIDENCE,
    Array,
    Grid,
    LandClass,
    PathLike,
    PixelCounts,
    Shape,
    Tile,
    class_numbers,
)
from rsdeploy_runtime.io.gdal import open_quietly
from rsdeploy_runtime.io.writers.geotiff import create_with_overviews
from rsdeploy_runtime.io.writers.legends import write_legend

_NAME_TAG, _TALLY_TAG = "CLASS_", "RSDEPLOY_TALLY"
_FEW = 24


def stored_classes(dataset: Any) -> list[LandClass]:
    """Return the classes that are named in a map that is open in rasterio."""
    matches = ((re.fullmatch(rf"{_NAME_TAG}(\d+)", k), v) for k, v in dataset.tags(1).items())
    names = {int(match[1]): name for match, name in matches if match}
    colors = stored_colors(dataset)
    return [LandClass(n, names[n], colors.get(n, "#000000")) for n in sorted(names)]


def stored_colors(dataset: Any) -> dict[int, str]:
    """Return the colour table of a raster that is open in rasterio, if it has one."""
    colors = dataset.colormap(1) if dataset.colorinterp[0].name == "palette" else {}
    return {number: "#" + bytes(color[:3]).hex() for number, color in colors.items()}


def stored_counts(dataset: Any) -> PixelCounts:
    """Return the pixel counts of a map that is open in rasterio; zeros if it has none."""
    match = re.fullmatch(r"(\d+) (\d+) (\d+) (\d+) (\d+)", dataset.tags().get(_TALLY_TAG, ""))
    return PixelCounts(*map(int, match.groups())) if match else PixelCounts()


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
    numbers, pixels = class_numbers(classes), {entry.id: 0 for entry in classes}
    with ExitStack() as stack:
        profile = {"dtype": numbers.dtype, "nodata": int(numbers[-1])}
        labels = stack.enter_context(create_with_overviews(path, grid, block, cog, **profile))
        labels.write_colormap(1, {entry.id: (*entry.rgb, 255) for entry in classes})
        labels.update_tags(1, **{f"{_NAME_TAG}{entry.id}": entry.name for entry in classes})
        labels.update_tags(**tags or {})
        labels.set_band_description(1, "class")
        confidence = None
        if confidence_path is not None:
            profile = {"dtype": "float32", "nodata": NO_CONFIDENCE, "predictor": 3}
            confidence = stack.enter_context(
                create_with_overviews(confidence_path, grid, block, cog, **profile)
            )
            confidence.update_tags(**tags or {})
            confidence.set_band_description(1, "confidence")

        pixel_counts = PixelCounts()

        def write(tile: Tile) -> None:
            nonlocal pixel_counts
            pixel_counts = PixelCounts.total([pixel_counts, tile.pixel_counts])
            _count(tile.labels, pixels)
            labels.write(tile.labels[None], window=tile.window.ranges)
            if confidence is not None:
                confidence.write(tile.confidence[None], window=tile.window.ranges)

        yield write
        if pixel_counts.with_data:
            labels.update_tags(**{_TALLY_TAG: " ".join(map(str, pixel_counts))})
    write_legend(path, classes, pixels)


def _count(labels: Array, pixels: dict[int, int]) -> None:
    """Add to each class's count. For a few classes, comparing is faster than a histogram."""
    counts = np.bincount(labels.ravel(), minlength=max(pixels) + 1) if len(pixels) > _FEW else None
    for number in pixels:
        count = np.count_nonzero(labels == number) if counts is None else counts[number]
        pixels[number] += int(count)


def stored_tags(path: PathLike) -> dict[str, str]:
    """Return the tags that `write_map` was given; none for a missing or unreadable file."""
    try:
        with open_quietly(path) as dataset:
            return dict(dataset.tags())
    except RasterioError:
        return {}
