"""Writes a map, its confidence and its probabilities, with the classes' names and colours."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.errors import RasterioError

from rsdeploy_runtime.core import (
    CLASS_TAG,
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
from rsdeploy_runtime.io.gdal import open_quietly, palette_of
from rsdeploy_runtime.io.writers.familiarity import FamiliarityCounts
from rsdeploy_runtime.io.writers.geotiff import create_with_overviews
from rsdeploy_runtime.io.writers.legends import write_legend
from rsdeploy_runtime.io.writers.pyramid import Pyramid
from rsdeploy_runtime.io.writers.tiff_blocks import Compressed

_TALLY_TAG = "RSDEPLOY_TALLY"
_FEW = 24


def stored_classes(dataset: Any) -> list[LandClass]:
    """Return the classes that are named in a map that is open in rasterio."""
    matches = ((re.fullmatch(rf"{CLASS_TAG}(\d+)", k), v) for k, v in dataset.tags(1).items())
    names = {int(match[1]): name for match, name in matches if match}
    colors = stored_colors(dataset)
    return [LandClass(n, names[n], colors.get(n, "#000000")) for n in sorted(names)]


def stored_colors(dataset: Any) -> dict[int, str]:
    """Return the colour table of a raster that is open in rasterio, if it has one."""
    colors = () if (palette := palette_of(dataset)) is None else palette[:, :3].tolist()
    return {number: "#" + bytes(color).hex() for number, color in enumerate(colors)}


def stored_counts(path: PathLike) -> PixelCounts:
    """Return the pixel counts of a map; zeros if it has none."""
    match = re.fullmatch(r"(\d+) (\d+) (\d+) (\d+) (\d+)", stored_tags(path).get(_TALLY_TAG, ""))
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
    probabilities_path: Path | None = None,
) -> Iterator[Callable[..., None]]:
    """Yield a function that writes a tile of whole blocks, and may be given its compressed classes.

    The map's tags also get the total of the tiles' tallies. Those of probabilities get each area's
    familiarity, for which tiles need their confidence.
    """
    numbers, pixels = class_numbers(classes), {entry.id: 0 for entry in classes}
    pixel_counts = PixelCounts()

    def describe_labels(dataset: Any) -> None:
        dataset.write_colormap(1, {entry.id: (*entry.rgb, 255) for entry in classes})
        dataset.update_tags(1, **{f"{CLASS_TAG}{entry.id}": entry.name for entry in classes})
        dataset.set_band_description(1, "class")
        dataset.update_tags(**tags or {})
        if pixel_counts.with_data:
            dataset.update_tags(**{_TALLY_TAG: " ".join(map(str, pixel_counts))})

    def describe_confidence(dataset: Any) -> None:
        dataset.set_band_description(1, "confidence")
        dataset.update_tags(**tags or {})

    def describe_probabilities(dataset: Any) -> None:
        for band, entry in enumerate(classes, start=1):
            dataset.set_band_description(band, re.sub(r"[\x00-\x1f]", " ", entry.name))
            dataset.update_tags(band, class_id=entry.id, color=entry.color)
        dataset.update_tags(**tags or {}, **familiarity.tags)

    def create(
        file: Path, describe: Callable[[Any], None], count: int, dtype: Any, nodata: float
    ) -> Pyramid:
        profile = {"count": count, "dtype": dtype, "nodata": nodata}
        return stack.enter_context(
            create_with_overviews(file, grid, block, cog, describe, **profile)
        )

    with ExitStack() as stack:
        labels = create(path, describe_labels, 1, numbers.dtype, int(numbers[-1]))
        confidence = probabilities = None
        if confidence_path is not None:
            confidence = create(confidence_path, describe_confidence, 1, "float32", NO_CONFIDENCE)
        if probabilities_path is not None:
            bands, familiarity = len(classes), FamiliarityCounts(grid)
            probabilities = create(
                probabilities_path, describe_probabilities, bands, "float32", np.nan
            )

        def write(tile: Tile, compressed: Sequence[Compressed] = ()) -> None:
            nonlocal pixel_counts
            pixel_counts = PixelCounts.total([pixel_counts, tile.pixel_counts])
            _count(tile.labels, pixels)
            labels.write(tile.window, tile.labels, compressed=compressed)
            if confidence is not None:
                confidence.write(tile.window, tile.confidence)
            if probabilities is not None:
                _write_probabilities(probabilities, tile, familiarity)

        yield write
    write_legend(path, classes, pixels)


def _write_probabilities(file: Pyramid, tile: Tile, familiarity: FamiliarityCounts) -> None:
    """Write each class's band. As 0 is a probability, no data is NaN."""
    assert tile.probabilities is not None
    greatest = tile.probabilities.max(axis=0)
    familiarity.add(tile, greatest)
    has_data = greatest > 0
    for band, plane in enumerate(tile.probabilities):
        file.write(tile.window, np.where(has_data, plane, np.float32(np.nan)), band)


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
