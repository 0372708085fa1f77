"""Decides from a few probes whether a source has undeclared fill, and hides it.

Some values are never a measurement, and are fill wherever they lie. Others, like 255, are also
what a saturated roof measures. They are fill only as a collar, which reaches in from the edge.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core.arrays import Array, Buffer
from rsdeploy_runtime.core.errors import warn
from rsdeploy_runtime.core.fill.collars import Collar, WithoutCollar, holds_only, sides_of
from rsdeploy_runtime.core.samples import Samples
from rsdeploy_runtime.core.sensors import BACKSCATTER, HEIGHTS, SPECTRA
from rsdeploy_runtime.core.sources import ReinterpretedSource, Source, SourceWrapper
from rsdeploy_runtime.core.values.probing import (
    affordable_places,
    is_small,
    probe_windows,
    sample_pixels,
)
from rsdeploy_runtime.core.windows import Window

_SENTINELS = (-999, -9999, -32767, -32768, -99999, -999999, -(2**31))
_HUGE = 1e30  # Beyond it lie the largest floats, and netCDF's fill.
_COLLAR_VALUES = (0, 255, 32767, 65535, -99)
_BANDS_OF_A_SPECTRUM = 5  # No ground is 0 in so many. In a picture, a deep shadow can be.
_PLACES_ALONG_AN_EDGE = 5
_LEAST_LEVELS, _LEAST_HEIGHT_GAP = 16, 20


class Fill(NamedTuple):
    """The fill that was found: a `nodata` value, blank pixels of other values, and collars."""

    nodata: float | None
    has_blanks: bool
    collars: tuple[Collar, ...] = ()

    def hidden_in(self, source: Source) -> Source:
        """Return the source with no data on this fill."""
        source = source if self.nodata is None else _with_nodata(source, self.nodata)
        source = without_blanks(source) if self.has_blanks else source
        for collar in self.collars:
            source = WithoutCollar(source, collar)
        return source


def without_fill(source: Source) -> Source:
    """Return the source with no data on its fill. Its sensor's kind must be known."""
    return find_fill(source).hidden_in(source)


def find_fill(source: Source) -> Fill:
    """Find a source's fill, and warn of it. Its sensor's kind must be known."""
    buffer, used, windows = Buffer(), source.sensor.used_bands, edge_windows(source)
    on_edge = len(windows)
    if source.reads_any_window:
        windows += islice(probe_windows(source), affordable_places(source))
    blanks, collars, in_bands, declares = set[float](), set[float](), set[float](), True
    for index, window in enumerate(windows):
        samples = source.read(window, buffer)
        first = samples.data[samples.bands[used[0]]]
        blanks.update(first[_blank_pixels(source, samples)[:1]].tolist())
        if index < on_edge:
            suspects = {*first.tolist()}.intersection(_COLLAR_VALUES)
            collars.update(value for value in suspects if holds_only(samples, used, value).any())
        if (least := samples.data.min().item()) in _SENTINELS[1:] or -np.inf < least < -_HUGE:
            in_bands.add(least)  # A product fills the bands that it leaves empty with these.
        declares = not np.isnan(samples.nodata).all()
    declared = set[float]()
    if not declares and (candidates := in_bands or blanks):
        declared.add(min(candidates))
    fill = Fill(min(declared, default=None), not source.reads_any_window or bool(blanks - declared))
    for value in sorted(blanks | declared):
        warn(f"{source.name} is filled with {value:g} in places, which is taken as no data.")
    for value in sorted(collars - blanks):
        rest = fill.hidden_in(source)
        if _could_be_collar(rest, value) and (collar := Collar(rest, value)).is_there:
            fill = fill._replace(collars=(*fill.collars, collar))
            warn(f"{source.name} has a collar of {value:g} in every band. It is taken as no data.")
    return fill


def without_blanks(source: Source) -> Source:
    """Return the source with no data where all bands hold a value that is never measured."""
    return _WithoutBlanks(source)


def edge_windows(source: Source) -> list[Window]:
    """Return a small scene's edge, or else its corners and, if cheap, pixels between them."""
    if is_small(source):
        return sides_of(source.grid.window)
    is_cheap = affordable_places(source) >= 4 * _PLACES_ALONG_AN_EDGE
    rows, columns = (
        np.linspace(0, side - 1, _PLACES_ALONG_AN_EDGE if is_cheap else 2).astype(int).tolist()
        for side in source.grid.shape
    )
    places = {(row, column) for row in (rows[0], rows[-1]) for column in columns}
    places |= {(row, column) for row in rows for column in (columns[0], columns[-1])}
    return [Window.at(*place, (1, 1)) for place in sorted(places)]


def _blank_pixels(source: Source, samples: Samples) -> Array:
    """Find the pixels that hold one impossible value throughout, and do not say so."""
    used = source.sensor.used_bands
    first = samples.data[samples.bands[used[0]]]
    is_spectrum = source.sensor.kind in (SPECTRA, BACKSCATTER) and len(used) >= _BANDS_OF_A_SPECTRUM
    is_suspect = first <= 0 if is_spectrum else first <= max(_SENTINELS)
    if first.dtype.kind == "f":
        is_suspect |= first > _HUGE
    pixels = np.flatnonzero(is_suspect)
    pixels = pixels[first[pixels] == samples.data[samples.bands[used[-1]], pixels]]
    if not pixels.size:
        return np.asarray(pixels)
    values = first[pixels].astype(np.float64)
    is_impossible = np.isin(values, _SENTINELS) | (np.abs(values) > _HUGE) & np.isfinite(values)
    pixels = pixels[is_impossible | is_spectrum & np.isfinite(values)]
    return np.asarray(pixels[holds_only(samples.take(pixels), used, first[pixels])])


def _could_be_collar(source: Source, value: float) -> bool:
    """Tell whether a value may be fill. In heights, 0 is bare ground, so fill must lie apart."""
    if source.sensor.kind in (SPECTRA, BACKSCATTER):
        return True
    like = source.read(Window(0, 0, 1, 1), Buffer())
    band = source.sensor.used_bands[0]
    measured = np.float32(value) * np.float32(like.scale[band]) + np.float32(like.offset[band])
    values = sample_pixels(source).pixels[band]
    others = np.unique(values[np.isfinite(values) & (values != measured)])
    if len(others) < _LEAST_LEVELS:
        return False
    least = max(np.ptp(others) / 4, _LEAST_HEIGHT_GAP * (source.sensor.kind == HEIGHTS))
    return bool(np.abs(others - measured).min() > least)


def _with_nodata(source: Source, value: float) -> Source:
    """Return the source as if its file named this nodata value, which costs nothing to read."""
    declared = ReinterpretedSource(
        source, lambda samples: replace(samples, nodata=np.full(len(samples.nodata), float(value)))
    )
    declared.declares_nodata = True
    return declared


class _WithoutBlanks(SourceWrapper):
    def read(self, window: Window, buffer: Buffer) -> Samples:
        samples = self.source.read(window, buffer)
        if not (pixels := _blank_pixels(self, samples)).size:
            return samples
        is_blank = np.zeros(window.area, bool)
        is_blank[pixels] = True
        return samples.hiding(is_blank)
