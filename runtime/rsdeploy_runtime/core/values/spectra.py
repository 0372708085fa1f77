"""Judges spectra, and sensors of no known kind."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.sensors import OTHER, SPECTRA, Sensor
from rsdeploy_runtime.core.spelling import spell_option
from rsdeploy_runtime.core.values.conventions import ENCODINGS, Conversion, Encoding
from rsdeploy_runtime.core.values.judge import OTHER_UNITS, Judge, Verdict, how_to_state
from rsdeploy_runtime.core.values.probing import PixelSample
from rsdeploy_runtime.core.values.profile import QUANTILES, band_groups
from rsdeploy_runtime.core.values.stated import Scaling

# Distances to the nearest training example, roughly in natural logarithms of a ratio.
_SAME, _ALIKE, _RELATED, _FARTHEST = 0.15, 0.35, 1.0, 1.5
# In reflectance: what a scene's brightest band can be.
_DIMMEST_TRAINING, _DIMMEST, _BRIGHTEST = 0.03, 0.01, 1.3
_MOST_LIGHT = 6  # The factor by which sun and shadow change a scene.
_BEYOND_WHITE = 2  # The factor by which a scene that is too bright for reflectance must exceed all.
_DARKEST_WATER = 14  # The factor by which water is darker than land.
_BANDS_OF_A_SHAPE = 5
_MOST_STACKED_BANDS = 30  # Among more, none is an index such as NDVI.
_HARMLESS_SHARE = 0.05  # This share of the bands may hold only 0.


class _Fit(NamedTuple):
    """How far a sample lies from the training values.

    Attributes:
        nearest: The distance to an example within which a quarter of the pixels lie.
        pixels: Their mean distance. Cloud is far in any unit, and adds the same to every fit.
        overall: The distance between the two sides' lower quantiles: the middle one of three, as
            cloud can move the median, and a lake the dark end.
        widest: The largest of those three.
    """

    nearest: float
    pixels: float
    overall: float
    widest: float


class SpectraJudge(Judge):
    """Compares pixels on a scale that is logarithmic, so that dark bands count as bright ones."""

    def __init__(self, sample: PixelSample, trained: Sensor, stated: Scaling) -> None:
        super().__init__(sample, trained, stated)
        self._level = float(np.median(np.abs(self.needs[3]))) or float(np.abs(self.needs).max())
        self._knee = 0.1 * self._level or 1.0
        self._is_index = self._index_bands()
        self._kept = tuple(np.array(trained.used_bands)[self._is_index].tolist())
        self._measured = band_groups(self._is_index[:, None] * 1.0)[:, 0] == 0

    def verdict(self) -> Verdict:
        as_is = self._fit(self.groups)
        if as_is.overall < _SAME:
            return self._band_by_band()
        encodings = [e for e in ENCODINGS if self._could_be(self.needs, e, _DIMMEST_TRAINING)]
        has, needs = (np.abs(side[:, self._measured]) for side in (self.has, self.needs))
        darker = np.nan_to_num(needs[1].max() / has[-1].max())
        brighter = np.nan_to_num(has[1].max() / needs[-1].max())
        apart = max(brighter, darker)
        if any(self._could_be(self.has, encoding, _DIMMEST) for encoding in encodings):
            is_possible = apart < OTHER_UNITS and (darker < _DARKEST_WATER or as_is.nearest < _SAME)
        else:
            is_possible = apart < _MOST_LIGHT and not (encodings and brighter > _BEYOND_WHITE)
        candidates = {
            (conversion.scale, conversion.offset): conversion
            for stored, wanted in product(reversed(ENCODINGS), reversed(encodings))
            if stored != wanted and self._could_be(self.has, stored, _DIMMEST)
            if stored.scale == wanted.scale or not is_possible or self._is_beyond(wanted, stored)
            if stored.pairs_with(wanted)
            for conversion in [Conversion.between(stored, wanted, self._kept)]
            if not (self.knows_offset and conversion.offset)
        }
        if verdict := self._best_conversion([*candidates.values()], as_is):
            return verdict
        if has.any() and (apart > OTHER_UNITS if self.knows_scale else not is_possible):
            return self.other_level("radiance, raw counts or a stretched picture")
        return self._any_gain(as_is) or self._any_offset(as_is) or self._band_by_band()

    def _is_beyond(self, wanted: Encoding, stored: Encoding) -> bool:
        """Tell whether the scene is near the model's level, but no reflectance in its encoding."""
        is_near = 1 / _MOST_LIGHT < stored.scale / wanted.scale < _MOST_LIGHT
        return is_near and not self._could_be(self.has, wanted, _DIMMEST)

    def _index_bands(self) -> Array:
        """Find the bands that lie within 2 among counts, on either side."""
        trained, is_index = self.trained, np.zeros(len(self.sample.pixels), bool)
        if len(is_index) <= _MOST_STACKED_BANDS:
            known = np.abs(trained.mean or 0) + 2 * np.array(trained.deviation)
            for sizes in (known, np.fmax.reduce(np.abs(self.sample.pixels), axis=1)):
                is_index |= (sizes > 0) & (sizes < 2) & (np.nanmedian(sizes) > 100)
        return is_index

    def _fit(self, groups: Array) -> _Fit:
        pixels, examples, needs = (
            np.arcsinh(values / self._knee) for values in (groups, self.examples, self.needs)
        )
        distances = self.distances(pixels, examples)
        gaps = np.quantile(pixels, QUANTILES[:3], axis=1) - needs[:3]
        apart = np.sqrt(np.square(gaps).mean(axis=1))
        return _Fit(
            float(np.quantile(distances, 0.25)),
            float(distances.clip(max=_FARTHEST).mean()),
            float(np.median(apart)),
            float(apart.max()),
        )

    def _could_be(self, quantiles: Array, encoding: Encoding, dimmest: float) -> bool:
        """Tell whether values with these quantiles would be real reflectance, if stored so."""
        if not self._measured.any() or len(self._is_index) not in encoding.bands:
            return False
        reflectance = quantiles[:, self._measured] * encoding.scale + encoding.offset
        has_offset = self.trained.kind == SPECTRA and reflectance[0].min() >= encoding.darkest
        is_lit = (
            reflectance[-1].max() >= max(dimmest, encoding.dimmest)
            and reflectance[1].max() <= _BRIGHTEST
        )
        return bool(is_lit and (has_offset or not encoding.offset))

    def _best_conversion(self, candidates: list[Conversion], as_is: _Fit) -> Verdict | None:
        pixels, used = self.sample.pixels, self.trained.used_bands
        fits = {convert: self._fit(band_groups(convert(pixels, used))) for convert in candidates}
        without_offset = {convert.scale: fit for convert, fit in fits.items() if not convert.offset}
        misfits = {}
        for conversion, fit in fits.items():
            # Nothing else gives values 10,000 times as large, so there another season fits too.
            is_certain = conversion.scale in (1e4, 1e-4)
            if conversion.offset:
                rival = without_offset.get(conversion.scale, as_is)
                is_better = self._has_offset(conversion, fit, rival)
            else:
                is_better = fit.pixels + fit.overall < as_is.pixels + as_is.overall - _RELATED
            if is_better and fit.nearest < (_RELATED if is_certain else _ALIKE):
                misfits[conversion] = fit.pixels + fit.overall - is_certain * _RELATED
        if not misfits:
            return None
        best = min(misfits, key=misfits.__getitem__)
        for other, misfit in misfits.items():
            if abs(math.log(other.scale / best.scale)) > 0.1 and misfit < misfits[best] + _SAME:
                return Verdict(
                    fault=f"is in another unit than the training data, but both {best.has} and "
                    f"{other.has} would fit. Please {how_to_state()}."
                )
        return Verdict(best)

    def _has_offset(self, conversion: Conversion, fit: _Fit, rival: _Fit) -> bool:
        """Tell whether an offset fits: it moves the dark end, and leaves the scene as varied."""
        has, needs = self.has[:, self._measured] * conversion.scale, self.needs[:, self._measured]
        shift = (has[0].min() - needs[0].min()) / -conversion.offset
        is_varied = np.ptp(has[:3], axis=0).sum() > np.ptp(needs[:3], axis=0).sum() / 2
        if is_varied and 0.8 < shift < 1.5 and fit.overall < 0.6 * rival.overall:
            return fit.pixels < rival.pixels
        return fit.pixels < min(rival.pixels - _SAME, max(0.6 * rival.pixels, rival.pixels - 0.3))

    def _any_gain(self, as_is: _Fit) -> Verdict | None:
        """Refuse a scene that some gain would fit. Only a known convention is ground to convert."""
        has, needs = self.has[:, self._measured], self.needs[:, self._measured]
        gain = float(np.abs(has[2]).sum() / np.abs(needs[2]).sum())
        if self.knows_scale or 1 / _MOST_LIGHT < gain < _MOST_LIGHT:
            return None
        # Dark water does not take the shape of the training's spectra when it is brightened.
        is_dimmed = gain < 1 and len(self.groups) >= _BANDS_OF_A_SHAPE and as_is.nearest > _RELATED
        fits = is_dimmed and self._fit(self.groups / gain).nearest < _SAME
        if not (fits or self._is_like(self.groups / gain)):
            return None
        return Verdict(
            fault=f"has values about {gain:.3g} times the training data's, which is no known "
            f"convention. If it is in another unit, {how_to_state()}."
        )

    def _any_offset(self, as_is: _Fit) -> Verdict | None:
        """Refuse a scene that an offset of any size would fit to the training values."""
        has, needs = self.has[:, self._measured], self.needs[:, self._measured]
        offset, is_spectra = float(np.median((has - needs)[:3])), self.trained.kind == SPECTRA
        could_be_light = is_spectra and has[0].min() >= 0 and len(self.groups) < _BANDS_OF_A_SHAPE
        moved = self.groups - offset * self._measured[:, None]
        fits = not could_be_light and as_is.nearest > _ALIKE and self._is_like(moved)
        # No light makes most of a band negative, where training had next to no such value.
        is_negative = is_spectra and ((has[2] < -self._knee) & (needs[0] > 0)).any()
        if (fits and not self.knows_offset) or (is_negative and offset < -self._knee):
            return Verdict(
                fault=f"has an offset of about {float(f'{offset:.2g}'):+g} from the training data "
                f"in all bands, which is no known convention. To correct it, {how_to_state()}."
            )
        return None

    def _is_like(self, groups: Array) -> bool:
        """Tell whether the pixels are like the examples, and as varied: one bright class is not."""
        fit = self._fit(groups)
        return fit.nearest < _SAME and fit.widest < _ALIKE

    def _band_by_band(self) -> Verdict:
        """Find a band that is empty, or alone in another unit."""
        pixels, mean = self.sample.pixels, np.array(self.trained.mean)
        low, high = np.fmin.reduce(pixels, axis=1), np.fmax.reduce(pixels, axis=1)
        deviation = np.array(self.trained.deviation)
        is_zero = (low == 0) & (high == 0) & (np.abs(mean) > deviation)
        # Atmospheric correction clips dark bands to 0 over whole plots, and over water.
        if is_zero.sum() <= _HARMLESS_SHARE * len(mean):
            is_zero &= np.abs(mean) > np.maximum(self._level / 2, 2 * deviation)
        is_lit = is_zero.any() and np.nanmedian(pixels) >= self._level / 4
        if is_lit and not self.knows_scale and self.trained.kind != OTHER:
            empty = self.trained.describe_band(int(is_zero.argmax()))
            return Verdict(
                fault=f"holds only 0 in {empty} of the model. If that band is empty, train without "
                f"it, with {spell_option('bands')}."
            )
        is_huge = np.minimum(np.abs(low), np.abs(high)) * (low * high > 0)
        is_huge = is_huge > OTHER_UNITS * np.abs(self.examples).max()
        for index in np.flatnonzero(self._is_index & (np.abs(mean) < 2)):
            is_huge[index] |= np.nanmedian(np.abs(pixels[index])) > OTHER_UNITS
        is_tiny = (low < high) & (np.maximum(-low, high) < np.abs(mean) / OTHER_UNITS**2)
        if (is_odd := is_huge | (is_tiny & (np.abs(mean) > self._level / 2))).any():
            band = int(is_odd.argmax())
            return Verdict(
                fault=f"has values around {np.nanmedian(pixels[band]):.3g} in "
                f"{self.trained.describe_band(band)} of the model, where training had "
                f"{mean[band]:.3g}. Give that band the same unit as the others."
            )
        return Verdict()
