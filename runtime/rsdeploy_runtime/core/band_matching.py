"""Gives a source the bands that a model was trained on.

Matching by wavelength or in order, and resampling, are in `native/bands/band_matching.cpp`, which
the C library uses too. This file adds what only files have: names, colours and units.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsdeploy_runtime.core._native import find_bands
from rsdeploy_runtime.core.arrays import Array, Buffer
from rsdeploy_runtime.core.band_names import bands_by_name, loose_name
from rsdeploy_runtime.core.band_words import telling_names
from rsdeploy_runtime.core.errors import InputError
from rsdeploy_runtime.core.gap_filling import GapFilling
from rsdeploy_runtime.core.samples import MixedSamples, Samples, StoredRows
from rsdeploy_runtime.core.satellites import Numbering
from rsdeploy_runtime.core.sensors import SPECTRA, Sensor, nanometres, plain_unit
from rsdeploy_runtime.core.sources import ReinterpretedSource, Source, SourceWrapper
from rsdeploy_runtime.core.windows import Window

_ABSENT = -1  # It stands for a band that the source lacks.

_Terms = list[tuple[int, int, float]]
"""The parts of interpolated bands: the model's band, a place among the found ones, and a weight."""


def match_bands(
    source: Source, expected: Sensor, model: str, resample: bool = False, may_fill: bool = True
) -> Source:
    """Return the source with just the bands that `model` uses, in its order.

    With `may_fill`, a cube may lack a few of them. Those have no data, for `with_gaps_filled`.
    """
    places, terms = _find(source, expected, model, resample, may_fill and expected.kind == SPECTRA)
    bands = np.array(places)
    _require_every_file(source, bands, expected, model)
    if terms:
        return _Resampled(source, bands, terms, expected)
    _require_units(source, bands, expected, model)
    is_unchanged = np.array_equal(bands, np.arange(source.sensor.bands))
    return source if is_unchanged else _Picked(source, bands, expected)


def with_gaps_filled(source: Source, trained: Sensor) -> Source:
    """Make a matched source of spectra fill in the few bands that a pixel lacks."""
    is_known = trained.kind == SPECTRA and trained.mean and trained.deviation
    if not is_known or source.sensor.bands < 2:
        return source
    gap_filling = GapFilling(source.name, trained)
    return ReinterpretedSource(source, lambda samples: replace(samples, gap_filling=gap_filling))


def only_order_tells(sensor: Sensor, expected: Sensor, scene: str, model: str) -> bool:
    """Tell whether neither wavelengths nor names say which of the scene's bands is which."""
    return not all(_wavelengths(sensor, expected)) and not bands_by_name(
        sensor, expected, scene, model
    )


def _find(
    source: Source, expected: Sensor, model: str, resample: bool, may_fill: bool
) -> tuple[list[int], _Terms]:
    sensor, count, used = source.sensor, expected.bands, expected.used_bands
    has, needs = _wavelengths(sensor, expected)
    if not (has and needs) and (named := bands_by_name(sensor, expected, source.name, model)):
        # What remains is to take these bands in order, if they are good.
        has, needs, count, used = [], [], sensor.bands, named
    is_bad = np.isin(np.arange(sensor.bands), sensor.used_bands, invert=True)
    is_bad &= not _learned_alpha(source, expected)
    try:
        return find_bands(has, is_bad.tolist(), count, needs, used, resample, may_fill)
    except ValueError as error:
        raise InputError(str(error).format(scene=source.name, model=model)) from None


def _wavelengths(*sensors: Sensor) -> list[list[float]]:
    """List each sensor's wavelengths. A satellite's usual ones serve if the other has no names."""
    stated = [nanometres(sensor) for sensor in sensors]
    names = [telling_names(sensor) for sensor in sensors]
    listed: list[list[float]] = [[] if values is None else values.tolist() for values in stated]
    for side, other in ((0, 1), (1, 0)):
        if stated[side] is None and stated[other] is not None and not names[other]:
            bands = Numbering(names[side] or ()).bands
            listed[side] = [band.nanometres for band in bands if band] if all(bands) else []
    return listed


def _learned_alpha(source: Source, expected: Sensor) -> bool:
    """Tell whether the model was trained with a picture's feathered alpha as a band."""
    bands, opacity = source.sensor.bands, (expected.mean or [0])[-1]
    is_picture = (
        bands == expected.bands and source.sensor.used in ([0], [0, 1, 2]) and bands % 2 == 0
    )
    return is_picture and any(0.8 * full < opacity <= full for full in (255, 65535))


def _require_every_file(source: Source, bands: Array, expected: Sensor, model: str) -> None:
    """Refuse a stack with a file that would not count, unless that is just one spare band."""
    sensor, files = source.sensor, source.band_files
    present = bands[bands != _ABSENT].tolist()
    if not files or (sensor.bands == expected.bands and present == expected.used_bands):
        return  # `train --bands` chose these bands of such a stack.
    identities: Sequence[object] = sensor.wavelengths or [
        loose_name(name or "") for name in sensor.names or [None] * sensor.bands
    ]
    used_files, used_identities = {files[b] for b in present}, {identities[b] for b in present}
    counts = Counter(files)
    for file, identity in zip(files, identities, strict=True):
        if file not in used_files and (counts[file] > 1 or identity in used_identities):
            raise InputError(
                f"{file} would not count: {model} finds all its bands in the other files of that "
                "sensor. Leave it out, or map each scene by itself."
            )


def _require_units(source: Source, bands: Array, expected: Sensor, model: str) -> None:
    if not source.sensor.units or not expected.units:
        return
    for band, trained in zip(bands, expected.used_bands, strict=True):
        has, needs = source.sensor.units[band], expected.units[trained]
        if band != _ABSENT and len({plain_unit(has or ""), plain_unit(needs or "")} - {""}) > 1:
            raise InputError(
                f"Band {band + 1} of {source.name} is in {has}, but {model} needs {needs}. "
                "Convert it, or correct the file's unit."
            )


class _Picked(SourceWrapper):
    def __init__(self, source: Source, bands: Array, expected: Sensor) -> None:
        super().__init__(source)
        self.sensor, self.band_files = Sensor(len(expected.used_bands), kind=expected.kind), ()
        self._is_absent = bands == _ABSENT
        self._bands = np.where(self._is_absent, bands.max(), bands)

    def read(self, window: Window, buffer: Buffer) -> Samples:
        picked = self.source.read(window, buffer).pick(self._bands)
        # An absent band borrows another's values, which its scale and offset make NaN.
        scale = np.where(self._is_absent, 0, picked.scale)
        return replace(picked, scale=scale, offset=np.where(self._is_absent, np.nan, picked.offset))

    def stored_rows(self, window: Window) -> StoredRows | None:
        rows = None if self._is_absent.any() else self.source.stored_rows(window)
        return rows and rows._replace(like=rows.like.pick(self._bands))


class _Resampled(_Picked):
    def __init__(self, source: Source, bands: Array, terms: _Terms, expected: Sensor) -> None:
        super().__init__(source, bands, expected)
        self._weights = np.zeros((self.sensor.bands, len(bands)), np.float32)
        for band, place, weight in terms:
            self._weights[band, place] = weight
        self.pixel_bytes = 2 * source.pixel_bytes + 5 * len(bands) + 8 * self.sensor.bands

    def read(self, window: Window, buffer: Buffer) -> Samples:
        return MixedSamples.of(super().read(window, buffer), self._weights)

    def stored_rows(self, window: Window) -> None:
        return None
