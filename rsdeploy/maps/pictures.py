"""Small pictures of a scene and of class numbers."""

import math

import numpy as np

from rsdeploy_runtime.core import (
    Array,
    Buffer,
    Grid,
    LandClass,
    Samples,
    Sensor,
    Source,
    SourceWrapper,
    StoredRows,
    Window,
    nanometres,
    read_shape,
)

_COLOUR_INFRARED = (850, 660, 550)
_READ_BYTES = 1_000_000


class Sampler:
    """Picks every so many pixels of a grid, for a picture whose longer side is at most `side`."""

    def __init__(self, grid: Grid, side: int) -> None:
        self.step = math.ceil(max(grid.shape) / side)
        self.shape = tuple(-(-size // self.step) for size in grid.shape)

    def places(self, window: Window) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Return where a window's sampled pixels are in the picture, and in the window."""
        step = self.step
        picture = tuple(slice(-(-start // step), -(-end // step)) for start, end in window.ranges)
        return picture, tuple(slice(-start % step, None, step) for start, _ in window.ranges)


class ScenePreview(SourceWrapper):
    """Keeps three bands of what Python reads anyway. `described` has the bands' wavelengths."""

    def __init__(self, source: Source, described: Sensor, side: int) -> None:
        super().__init__(source)
        self._sampler = Sampler(source.grid, side)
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
        in_picture, sampled = self._sampler.places(window)
        for plane, band in zip(self._values, self._bands, strict=True):
            values = samples.pick(np.array([band])).values()
            plane[in_picture] = values.reshape(window.shape)[sampled]
        self._is_seen[in_picture] = True
        return samples

    def stored_rows(self, window: Window) -> StoredRows | None:
        return self.source.stored_rows(window)

    def picture(self) -> Array:
        """Return the scene in colour infrared."""
        return stretch(self.values(self.grid.window))

    def values(self, area: Window) -> Array:
        """Return the picture's three bands. What has not been read yet of an area is read now."""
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
            part = window & area
            if part.area and not self._is_seen[self._sampler.places(part)[0]].all():
                self.read(window, buffer)
        return self._values


def stretch(bands: Array) -> Array:
    """Return (3, rows, columns) as RGBA, each band between its 2nd and 98th percentile."""
    has_data = ~np.isnan(bands).any(axis=0)
    image = np.zeros((*bands.shape[1:], 4), np.uint8)
    if has_data.any():
        for channel, band in enumerate(bands):  # One band at a time keeps within small budgets.
            values = band[has_data]
            low, high = np.percentile(values, (2, 98)).tolist()
            shares = np.clip((values - low) / max(high - low, 1e-12), 0, 1)
            image[..., channel][has_data] = shares * 255
        image[..., 3] = has_data * np.uint8(255)
    return image


def paint(labels: Array, classes: list[LandClass]) -> Array:
    """Return class numbers as RGBA; clear where there is no class."""
    image = np.zeros((*labels.shape, 4), np.uint8)
    for entry in classes:
        image[labels == entry.id] = (*entry.rgb, 255)
    return image
