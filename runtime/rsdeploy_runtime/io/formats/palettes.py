"""A picture that is stored as one band with a palette, read as its colours."""

import numpy as np

from rsdeploy_runtime.core import (
    OTHER,
    SPECTRA,
    Array,
    Buffer,
    Samples,
    Sensor,
    Source,
    SourceWrapper,
    Window,
    channel_names,
)
from rsdeploy_runtime.io.formats.hints import ShapeHints

_COLOURS = ("red", "green", "blue")
_RAMP_SHARE, _ROUNDING = 0.9, 2
_MOST_CLASS_COLOURS = 64  # A map's legend has fewer colours than this, and a picture more.


def is_picture(palette: Array, hints: ShapeHints) -> bool:
    """Tell whether a palette's colours are the data, not a way to show values or classes.

    `palette` is (entries, 4): red, green, blue and alpha.
    """
    if hints.role not in (SPECTRA, OTHER) or hints.is_stacked or _is_ramp(palette):
        return False
    if hints.role == SPECTRA:
        return True
    if hints.bands:
        return hints.bands == 3
    return len(np.unique(palette, axis=0)) >= _MOST_CLASS_COLOURS


def _is_ramp(palette: Array) -> bool:
    """Tell whether the colours run evenly from entry to entry, in grey or between a few stops."""
    colours = palette[:, :3].astype(int)
    # Entries that are not in use are black, or repeat one colour up to the end.
    colours = colours[colours.any(axis=1) | (np.arange(len(colours)) == 0)]
    colours = colours[: np.flatnonzero((colours != colours[-1]).any(axis=1)).max(initial=0) + 1]
    is_grey = (colours == colours[:, :1]).all()
    if is_grey and (np.diff(colours[:, 0]) >= 0).all():
        return True
    bends = np.abs(np.diff(colours, 2, axis=0)).max(axis=1)
    return bool(bends.size and (bends <= _ROUNDING).mean() >= _RAMP_SHARE)


class PaletteColours(SourceWrapper):
    """A palette's red, green and blue, or its grey. Transparent pixels are no data."""

    def __init__(self, source: Source, palette: Array) -> None:
        super().__init__(source)
        # One more entry, a transparent one, stands for all numbers that the palette lacks.
        table = np.vstack([palette, np.zeros((1, 4), np.uint8)]).T
        is_grey = (table[:3] == table[0]).all()
        self._colours, self._is_transparent = table[: 1 if is_grey else 3].copy(), table[3] == 0
        self.sensor = Sensor(1) if is_grey else Sensor(3, names=channel_names(_COLOURS))
        self.pixel_bytes = source.pixel_bytes + 14  # The entries, the colours and the masks.

    def read(self, window: Window, buffer: Buffer) -> Samples:
        stored = self.source.read(window, buffer)
        numbers, unknown = stored.data[0], len(self._is_transparent) - 1
        entries = numbers.astype(np.intp)
        entries[(entries < 0) | (entries > unknown)] = unknown
        masked = self._is_transparent[entries] | (numbers == stored.nodata[0])
        if stored.masked is not None:
            masked |= stored.masked
        colours = self._colours.take(entries, axis=1)
        return Samples.plain(colours, masked if masked.any() else None)
