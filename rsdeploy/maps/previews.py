"""Small pictures of a scene and its map, gathered piece by piece."""

import math
from contextlib import ExitStack, closing

import numpy as np

from rsdeploy.labels import ALL_GROUND, SMALL_PIECE, Ground, LabelRaster
from rsdeploy.maps.ground_sizes import PixelAreas
from rsdeploy_runtime.core import (
    Array,
    Buffer,
    Grid,
    LandClass,
    PathLike,
    Samples,
    Sensor,
    Source,
    SourceWrapper,
    StoredRows,
    Tile,
    Window,
    nanometres,
    read_shape,
)
from rsdeploy_runtime.io import ShapeHints, open_source

_COLOUR_INFRARED = (850, 660, 550)
_PICTURED_SCENES = 12
_PICTURE_PIXEL_BYTES = 20  # Classes, confidence and scene, and their part of the page.
_READ_BYTES = 1_000_000


def preview_side(index: int, scenes: int) -> int:
    """The size of a scene's pictures. Of many scenes only the first are shown; all are counted."""
    return 720 if scenes == 1 else 320 if index < _PICTURED_SCENES else 1


def later_preview_bytes(index: int, scenes: int) -> int:
    """What the pictures of the scenes after this one will take."""
    later = range(index + 1, min(scenes, _PICTURED_SCENES))
    return _PICTURE_PIXEL_BYTES * sum(preview_side(each, scenes) ** 2 for each in later)


class _Sampler:
    """Every so many pixels of a grid."""

    def __init__(self, grid: Grid, side: int) -> None:
        self.step = math.ceil(max(grid.shape) / side)
        self.shape = tuple(-(-size // self.step) for size in grid.shape)

    def places(self, window: Window) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Where a window's sampled pixels are in the picture, and in the window."""
        step = self.step
        small = tuple(slice(-(-start // step), -(-end // step)) for start, end in window.ranges)
        return small, tuple(slice(-start % step, None, step) for start, _ in window.ranges)


class MapPreview:
    """A map's picture, and the pixels and area of each class.

    Attributes:
        scene: The false-colour picture, as (rows, columns, 4) bytes, if there is one.
        confidence: NaN where there is none.
        shares_ground: Whether another map gives a class to some of the same ground.
    """

    def __init__(self, name: str, grid: Grid, classes: list[LandClass], side: int) -> None:
        self.name, self.grid, self.classes, self.is_shown = name, grid, classes, side > 1
        self._sampler = _Sampler(grid, side)
        self.labels = np.full(self._sampler.shape, -1, np.int32)
        self.confidence = np.full(self._sampler.shape, np.nan, np.float32)
        self.scene: Array | None = None
        self.areas = PixelAreas(grid)
        self.shares_ground = False
        self._totals = np.zeros((2, max((entry.id for entry in classes), default=0) + 1))
        self._counted_pixels = grid.window.area

    def add(self, tile: Tile) -> None:
        self.add_classes(tile.window, tile.labels)
        self.add_confidence(tile.window, tile.confidence)

    def add_classes(self, window: Window, numbers: Array) -> None:
        small, own = self._sampler.places(window)
        self.labels[small] = numbers[own]
        counts = (numbers >= 0) & (numbers < self._totals.shape[1])
        for total, weights in zip(self._totals, (None, self.areas.of(window)[counts]), strict=True):
            total += np.bincount(numbers[counts], weights, len(total))

    def add_confidence(self, window: Window, confidence: Array) -> None:
        small, own = self._sampler.places(window)
        self.confidence[small] = np.where(confidence[own] > 0, confidence[own], np.nan)

    def add_files(
        self,
        path: PathLike,
        confidence_path: PathLike | None = None,
        ground: Ground = ALL_GROUND,
        name: str = "",
    ) -> None:
        """A whole map that is on disk."""
        with ExitStack() as stack:
            whole = LabelRaster(open_source(path, ShapeHints("labels")))
            labels = stack.enter_context(closing(ground.of_labels(whole, name)))
            sure = (
                stack.enter_context(closing(open_source(confidence_path)))
                if confidence_path
                else None
            )
            for window, numbers in labels.scan(SMALL_PIECE):
                self.add_classes(window, numbers)
                if sure:
                    self.add_confidence(
                        window, sure.read(window, Buffer()).values().reshape(window.shape)
                    )

    def replace_totals(self, totals: Array, unclassified_pixels: int) -> None:
        """Take (2, class numbers) of pixels and areas that were counted with the other maps."""
        self._totals = totals
        self._counted_pixels = round(totals[0].sum()) + unclassified_pixels

    @property
    def unclassified_pixels(self) -> int:
        return self._counted_pixels - round(float(self._totals[0].sum()))

    def totals(self, numbers: list[int]) -> Array:
        """(2, classes): their pixels, and their area in the unit of `areas`."""
        return self._totals[:, numbers]


class ScenePreview(SourceWrapper):
    """Keeps three bands of what Python reads anyway. `described` has the bands' wavelengths."""

    def __init__(self, source: Source, described: Sensor, side: int) -> None:
        super().__init__(source)
        self._sampler = _Sampler(source.grid, side)
        used = np.array(described.used_bands)
        wavelengths = nanometres(described)
        if wavelengths is not None:
            chosen = np.abs(wavelengths[used] - np.array(_COLOUR_INFRARED)[:, None]).argmin(axis=1)
        else:
            chosen = len(used) * np.array([3, 2, 1]) // 4 * (len(used) > 2)
        self._bands = used[chosen] if source.sensor.bands > len(used) else chosen
        self._values = np.full((3, *self._sampler.shape), np.nan, np.float32)
        self._is_seen = np.zeros(self._sampler.shape, bool)

    def read(self, window: Window, buffer: Buffer) -> Samples:
        samples = self.source.read(window, buffer)
        small, own = self._sampler.places(window)
        for plane, band in zip(self._values, self._bands, strict=True):
            plane[small] = samples.pick(np.array([band])).values().reshape(window.shape)[own]
        self._is_seen[small] = True
        return samples

    def stored_rows(self, window: Window) -> StoredRows | None:
        return self.source.stored_rows(window)

    def picture(self) -> Array:
        """Colour infrared. What has not been read yet is read now."""
        buffer, (rows, columns) = Buffer(), self.grid.shape
        if self.reads_any_window:
            sampled = (
                Window(top, 0, top + 1, columns) for top in range(0, rows, self._sampler.step)
            )
            shape = 1, max(1, _READ_BYTES // self.pixel_bytes)
            windows = [piece for row in sampled for piece in row.split(shape)]
        else:
            windows = self.grid.window.split(read_shape(self, columns, 256))
        for window in windows:
            if not self._is_seen[self._sampler.places(window)[0]].all():
                self.read(window, buffer)
        return stretch(self._values)


def stretch(bands: Array) -> Array:
    """(3, rows, columns) as RGBA, each band between its 2nd and 98th percentile."""
    has_data = ~np.isnan(bands).any(axis=0)
    image = np.zeros((*bands.shape[1:], 4), np.uint8)
    if has_data.any():
        for channel, band in enumerate(bands):  # One at a time, to stay within small budgets.
            values = band[has_data]
            low, high = np.percentile(values, (2, 98)).tolist()
            shares = np.clip((values - low) / max(high - low, 1e-12), 0, 1)
            image[..., channel][has_data] = shares * 255
        image[..., 3] = has_data * np.uint8(255)
    return image


def paint(labels: Array, classes: list[LandClass]) -> Array:
    """Class numbers as RGBA; clear where there is no class."""
    image = np.zeros((*labels.shape, 4), np.uint8)
    for entry in classes:
        image[labels == entry.id] = (*entry.rgb, 255)
    return image
