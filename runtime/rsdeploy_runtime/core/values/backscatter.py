"""Judges radar: amplitude, power or decibels."""

import math
from itertools import permutations, product

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.values.conventions import (
    AMPLITUDE,
    DECIBELS,
    POWER,
    Conversion,
    in_decibels,
)
from rsdeploy_runtime.core.values.judge import Judge, Verdict, how_to_state
from rsdeploy_runtime.core.values.profile import QUANTILES, roughness

_SAME_DECIBELS, _ALIKE_DECIBELS, _FAR_DECIBELS = 2.0, 5.0, 22.0
_BRIGHTEST_DECIBELS, _DARKEST_DECIBELS = 9.0, 16.0


class BackscatterJudge(Judge):
    """Compares powers in decibels. Signed cross terms lie about 0 in any unit, and say nothing."""

    def verdict(self) -> Verdict:
        is_stated = self.knows_scale or self.knows_offset
        self._is_power = (self.needs[1] > 0) | (self.needs[3] < -1)
        if not self._is_power.any():
            return Verdict()
        has, needs = self._units(self.has), self._units(self.needs)
        as_is = self._misfit(needs[0], needs[0]) if has == needs else math.inf
        misfits = {
            Conversion(*pair): self._misfit(*pair)
            for pair in product(has, needs)
            if len({*pair}) > 1
        }
        if has == needs and not is_stated and (plain := self._plain_fit(needs)):
            misfits, as_is = {plain: 0.0}, math.inf
        elif has == needs:
            misfits = {c: m for c, m in misfits.items() if not is_stated and self._is_rough_as(c)}
        best = min(misfits, key=misfits.__getitem__, default=None)
        is_near = best and misfits[best] < _ALIKE_DECIBELS * (1 if has == needs else 3)
        if best and is_near and misfits[best] < as_is - 1.5:
            if self._is_power.all():
                return Verdict(best)
            return Verdict(
                fault=f"has its powers as {best.has}, where training had {best.needs}, beside "
                "cross terms. Save it in the unit of the training scene."
            )
        if as_is > _FAR_DECIBELS * (2 if is_stated else 1):
            return self.other_level("uncalibrated, or decibels or amplitude with a scale")
        return (has == needs and not is_stated and self._any_gain(needs[0])) or Verdict()

    def _plain_fit(self, units: tuple[str, ...]) -> Conversion | None:
        """Return a conversion under which all quantiles fit, so that speckle need not speak for it.

        A filter changes speckle, but bright ground and water are not as varied as a whole scene.
        """
        if np.abs(self._gaps(units[0], units[0])).mean() < 2 * _SAME_DECIBELS:
            return None
        pairs = permutations(units, 2)
        fitting = (pair for pair in pairs if np.abs(self._gaps(*pair)).mean() < _SAME_DECIBELS)
        return next((Conversion(*pair) for pair in fitting), None)

    def _any_gain(self, unit: str) -> Verdict | None:
        """Refuse one large gain in all bands. Calm water is dark, so dark scenes get more room."""
        gaps = self._gaps(unit, unit)
        gain = float(np.median(gaps))
        if -_DARKEST_DECIBELS < gain < _BRIGHTEST_DECIBELS or np.abs(gaps - gain).mean() > 1:
            return None
        return Verdict(
            fault=f"lies about {gain:+.0f} dB from the training data in all bands, as if it were "
            f"calibrated otherwise. Calibrate it alike, or {how_to_state()}."
        )

    def _gaps(self, has: str, needs: str) -> Array:
        """Return the decibels from the training's quantiles of each power to the scene's."""
        ours, theirs = self.has[1:, self._is_power], self.needs[1:, self._is_power]
        return np.asarray(in_decibels(ours, has) - in_decibels(theirs, needs))

    def _units(self, quantiles: Array) -> tuple[str, ...]:
        medians = quantiles[2, self._is_power]
        return (DECIBELS,) if np.median(medians) < 0 else (POWER, AMPLITUDE)

    def _misfit(self, has: str, needs: str) -> float:
        """Return the decibels between most pixels and their nearest example, or the medians."""
        powers = self._is_power
        pixels = in_decibels(self.groups[powers], has)
        nearest = np.median(self.distances(pixels, in_decibels(self.examples[:, powers], needs)))
        quartiles = in_decibels(self.needs[1:4, powers], needs)
        gaps = np.abs(np.quantile(pixels, QUANTILES[1:4], axis=1) - quartiles)
        speckle = abs(math.log2(self._speckle_ratio(has, needs) or 1))
        return float(nearest + gaps.mean()) / 2 + 2 * min(speckle, 1.5)

    def _speckle_ratio(self, has: str, needs: str) -> float:
        """Return the scene's speckle over the training's, in decibels; 0 if either is not known."""
        in_decades = {DECIBELS: 1, POWER: 10, AMPLITUDE: 20}
        known = self.roughness * in_decades[needs]
        return roughness(*self.sample) * in_decades[has] / known if known else 0.0

    def _is_rough_as(self, conversion: Conversion) -> bool:
        """Tell whether speckle, which is alike on all ground, speaks for a conversion."""
        if not (ratio := self._speckle_ratio(POWER, POWER)):
            return self._misfit(conversion.has, conversion.needs) < 1
        return 0.3 < (ratio if conversion.has == AMPLITUDE else 1 / ratio) < 0.75
