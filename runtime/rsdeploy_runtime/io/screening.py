"""Hides what a sensor's files hold besides ground: fill, and the clouds that a product flags."""

from dataclasses import replace

from rsdeploy_runtime.core import (
    SPECTRA,
    Buffer,
    Samples,
    Scaling,
    Sensor,
    Source,
    SourceWrapper,
    Window,
    without_blanks,
    without_fill,
)
from rsdeploy_runtime.io.formats.products.quality_bands import with_quality_band

_BANDS_OF_A_PICTURE = 3


class Screen:
    """Hides the fill and the clouds of one sensor of one scene.

    Attributes:
        clouds: The layers whose clouds it has hidden, each on the grid of its file.
    """

    def __init__(
        self, kind: str, trained: Sensor | None, scaling: Scaling | None, keeps_clouds: bool
    ) -> None:
        self._kind, self._trained = kind, trained
        self._scaling, self._keeps_clouds = scaling, keeps_clouds
        self.clouds: list[Source] = []

    def part(self, source: Source, is_product: bool) -> Source:
        """Screen one file of a stack. One band alone cannot tell a collar from dark ground."""
        source.sensor, clouds = replace(source.sensor, kind=self._kind), source.clouds
        if source.sensor.bands < _BANDS_OF_A_PICTURE:
            return without_blanks(source)
        return self._clear(source if is_product else without_fill(source), clouds)

    def whole(self, source: Source, is_product: bool) -> Source:
        """Screen all of the sensor's bands. A product declares its own fill."""
        source.sensor = replace(source.sensor, kind=self._kind)
        if self._kind == SPECTRA:
            source = with_quality_band(source, self._trained)
        source = self._clear(source if is_product else without_fill(source), source.clouds)
        if not self._trained and source.reads_any_window:
            # Probes can miss a small hole, and one would spoil the statistics of training.
            source = without_blanks(source)
        return self._scaling.of(source) if self._scaling else source

    def _clear(self, source: Source, clouds: Source | None) -> Source:
        if clouds is None or self._keeps_clouds:
            return source
        self.clouds.append(clouds)
        return _WithoutClouds(source, clouds)


class _WithoutClouds(SourceWrapper):
    def __init__(self, source: Source, clouds: Source) -> None:
        super().__init__(source)
        self._clouds = clouds
        self.pixel_bytes += clouds.pixel_bytes
        self.decoded_bytes += clouds.decoded_bytes
        self.held_bytes += clouds.held_bytes

    @property
    def reads_any_window(self) -> bool:
        return False

    def read(self, window: Window, buffer: Buffer) -> Samples:
        samples = self.source.read(window, buffer)  # First, as that may decode the layer too.
        return samples.hiding(self._clouds.read(window, Buffer()).data[0] != 0)

    def close(self) -> None:
        super().close()
        self._clouds.close()
