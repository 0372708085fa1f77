"""Joins a source with the layers in which its publisher flags cloud and missing data."""

import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core import (
    Array,
    Buffer,
    InputError,
    Samples,
    Sensor,
    Source,
    SourceWrapper,
    Window,
)
from rsdeploy_runtime.io.transforms.kept_tiles import with_tiles_kept
from rsdeploy_runtime.io.transforms.stack import on_finest

_CLOUD, _FILL = 0, 1  # The bands of a decoded layer.
_KEPT_TILE_BYTES = 40_000_000
_EXPORT_DIVISOR = 10_000  # Earth Engine's usual script for Sentinel-2 divides every band by this.


class Flags(NamedTuple):
    """What the codes of a quality layer mean.

    Each test takes whole numbers of (bands, pixels), and returns rows of booleans for the pixels.
    A pixel is flagged if it is true in any row.

    Attributes:
        is_cloud: Tests for cloud, dense cirrus and cloud shadow.
        is_fill: Tests for pixels without a measurement.
    """

    is_cloud: Callable[[Array], Array] | None = None
    is_fill: Callable[[Array], Array] | None = None


CLOUD_IS_ONE = Flags(is_cloud=lambda codes: codes == 1)

MOSTLY_DEFECTIVE = Flags(is_fill=lambda codes: (codes == 1).mean(axis=0, keepdims=True) > 0.5)
"""The meaning of a layer with a flag for each band. A few defective bands do no harm."""


class QualityLayer(NamedTuple):
    """A raster of flags, on any grid. `bands`, counted from 0, are those that hold them."""

    source: Source
    flags: Flags
    bands: Sequence[int] | None = None


def with_quality_layers(source: Source, title: str, layers: Sequence[QualityLayer]) -> Source:
    """Return the source without the pixels that the layers call fill, and with their `clouds`.

    Messages call the layers "the `title` of" the source. A layer may be bands of the source itself.
    """
    return _WithQuality(source, title, layers) if layers else source


class _WithQuality(SourceWrapper):
    def __init__(self, source: Source, title: str, layers: Sequence[QualityLayer]) -> None:
        super().__init__(source)
        self._inner: list[_Decoded] = []
        self._outer: list[Source] = []
        cloud_layers, self._fill_layers = list[Source](), list[Source]()
        for layer in layers:
            decoded = self._add(layer)
            cloud_layers += [decoded] if layer.flags.is_cloud else []
            self._fill_layers += [decoded] if layer.flags.is_fill else []
        self.files = tuple(dict.fromkeys(f for part in (source, *self._outer) for f in part.files))
        self._read_with_bands = [part for part in self._fill_layers if part in self._outer]
        for part in self._read_with_bands:
            self.pixel_bytes += part.pixel_bytes
            self.decoded_bytes += part.decoded_bytes
            self.held_bytes += part.held_bytes
        if cloud_layers:
            self.clouds = _Clouds(f"the {title} of {source.name}", source, cloud_layers)
            # The source has counted what its own reads hold, which the clouds share.
            further = [part for part in self._outer if part not in self._fill_layers]
            self.clouds.decoded_bytes = sum(part.decoded_bytes for part in further)
            self.clouds.held_bytes = sum(part.held_bytes for part in further)

    def _add(self, layer: QualityLayer) -> Source:
        """Return the layer decoded, on the source's grid."""
        if layer.source is self.source:
            self._inner.append(decoded := _Decoded(layer))
            self.pixel_bytes += decoded.pixel_bytes - self.source.pixel_bytes
            return decoded
        if (layer.source.grid.shape, layer.source.block) != (self.grid.shape, self.block):
            layer = layer._replace(source=with_tiles_kept(layer.source, _KEPT_TILE_BYTES))
        self._outer.append(on_finest(_Decoded(layer), self.source, kept_bytes=0))
        return self._outer[-1]

    @property
    def reads_any_window(self) -> bool:
        return all(part.reads_any_window for part in (self.source, *self._read_with_bands))

    def read(self, window: Window, buffer: Buffer) -> Samples:
        samples = self.source.read(window, buffer)
        for layer in self._inner:
            layer.decode(window, samples)
        return samples.hiding(_flagged(self._fill_layers, _FILL, window))

    def close(self) -> None:
        for part in (self.source, *self._inner, *self._outer):
            part.close()


class _Clouds(Source):
    """One band on a scene's grid, which is 1 where any of the decoded layers flags cloud."""

    def __init__(self, name: str, scene: Source, layers: Sequence[Source]) -> None:
        self.name, self.grid, self.sensor = name, scene.grid, Sensor(1)
        self.block, self.seams, self._layers = scene.block, scene.seams, layers
        self.files = tuple(dict.fromkeys(file for layer in layers for file in layer.files))
        self.pixel_bytes = 1 + sum(layer.pixel_bytes for layer in layers)

    def read(self, window: Window, buffer: Buffer) -> Samples:
        return Samples.plain(_flagged(self._layers, _CLOUD, window).view(np.uint8)[None])

    def close(self) -> None:
        for layer in self._layers:
            layer.close()


def _flagged(layers: Sequence[Source], band: int, window: Window) -> Array:
    """Tell whether any decoded layer flags each pixel. One that ends short flags none beyond."""
    is_flagged = np.zeros(window.area, bool)
    for layer in layers:
        samples = layer.read(window, Buffer())
        is_set = samples.data[band] > 0.5  # A layer that was warped has fractions, and NaN.
        is_flagged |= is_set if samples.masked is None else is_set & ~samples.masked
    return is_flagged


class _Decoded(SourceWrapper):
    """A layer as two bands of 0 and 1, for cloud and for fill.

    A window is read for its fill and again for its clouds, so each thread keeps its last one.
    """

    def __init__(self, layer: QualityLayer) -> None:
        super().__init__(layer.source)
        self._flags, self._bands = layer.flags, [*(layer.bands or range(self.sensor.bands))]
        if max(self._bands) >= self.sensor.bands:
            raise InputError(
                f"{self.name} lacks band {max(self._bands) + 1}, which flags clouds. Download it "
                "again, or move it out of the product."
            )
        self.sensor, self._last = Sensor(2), threading.local()
        self.pixel_bytes += self.pixel_bytes * len(self._bands) // layer.source.sensor.bands + 4

    def read(self, window: Window, buffer: Buffer) -> Samples:
        if getattr(self._last, "window", None) != window:
            self.decode(window, self.source.read(window, buffer))
        return Samples.plain(self._last.planes)

    def decode(self, window: Window, samples: Samples) -> None:
        """Decode a window of the layer that was read already, for this thread's next `read`."""
        # Stored values: a stack's scale and nodata value are meant for its measurements.
        codes, is_code = _as_codes(samples.data[samples.bands[self._bands]])
        planes = np.zeros((2, window.area), np.uint8)
        for plane, test in zip(planes, self._flags, strict=True):
            if test:
                plane[:] = (test(codes) & is_code).any(axis=0)
        self._last.window, self._last.planes = window, planes

    def close(self) -> None:
        self._last = threading.local()
        super().close()


def _as_codes(stored: Array) -> tuple[Array, Array | bool]:
    """Return the values as integers, and where they are codes: a mean of several codes is none."""
    if stored.dtype.kind != "f":
        return stored, True
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.where(stored < 1, stored * _EXPORT_DIVISOR, stored)
        codes = np.rint(values).astype(np.int32)
        return codes, (np.abs(values - codes) < 0.001) & (codes >= 0)
