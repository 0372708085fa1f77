"""Judges a sample of a scene's values against a model's training values.

Other seasons, cloud and other land cover are no fault. So a conversion or a refusal needs values
that cannot be the model's, or a convention under which they look far more like the training's.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.band_words import names_an_index
from rsdeploy_runtime.core.sensors import BACKSCATTER, HEIGHTS, OTHER, SPECTRA, Sensor
from rsdeploy_runtime.core.values.backscatter import BackscatterJudge
from rsdeploy_runtime.core.values.heights import HeightsJudge
from rsdeploy_runtime.core.values.judge import Judge, Verdict
from rsdeploy_runtime.core.values.probing import PixelSample
from rsdeploy_runtime.core.values.profile import band_groups
from rsdeploy_runtime.core.values.spectra import SpectraJudge
from rsdeploy_runtime.core.values.stated import UNSTATED, Scaling

LEAST_PIXELS = 16
"""A smaller sample is not judged."""

_MOST_RAGGED, _CLOUD_BRIGHTNESS = 0.2, 1.6
_JUDGES: dict[str, type[Judge]] = {
    OTHER: SpectraJudge,
    BACKSCATTER: BackscatterJudge,
    HEIGHTS: HeightsJudge,
}


def judge_values(sample: PixelSample, trained: Sensor, stated: Scaling = UNSTATED) -> Verdict:
    """Judge a sample of the used bands. What the user `stated` is doubted only if it is absurd."""
    if trained.mean is None or trained.deviation is None:
        return Verdict()
    is_whole = np.asarray(np.isfinite(band_groups(sample.pixels)).all(axis=0))
    if is_whole.sum() < LEAST_PIXELS:
        return Verdict()
    sample = sample.only(is_whole)
    if np.nanmin(sample.pixels) == np.nanmax(sample.pixels) and trained.kind == SPECTRA:
        return Verdict()  # One number throughout, as in a call that warms up, has no unit.
    if trained.names and all(names_an_index(trained.names[band]) for band in trained.used_bands):
        trained = replace(trained, kind=OTHER)
    with np.errstate(all="ignore"):
        if trained.kind == SPECTRA:
            return _judge_spectra(sample, trained, stated)
        return _JUDGES[trained.kind](sample, trained, stated).verdict()


def _judge_spectra(sample: PixelSample, trained: Sensor, stated: Scaling) -> Verdict:
    """Judge without what would hide an offset: bands that end before the others, and cloud."""
    has_zero = (sample.pixels == 0).any(axis=0)
    if has_zero.mean() < _MOST_RAGGED:
        sample = sample.only(~has_zero)
    judge = SpectraJudge(sample, trained, stated)
    if any(verdict := judge.verdict()):
        return verdict
    brightness = judge.groups.mean(axis=0)
    usual = max(float(judge.needs[-1].mean()), float(np.quantile(brightness, 0.05)))
    is_clear = brightness < _CLOUD_BRIGHTNESS * usual
    if is_clear.mean() > 0.5 or is_clear.sum() < LEAST_PIXELS:
        return verdict
    conversion, _ = SpectraJudge(sample.only(is_clear), trained, stated).verdict()
    return Verdict(conversion if conversion and conversion.offset else None)


def brightness_level(parts: Sequence[Array]) -> float:
    """Measure the brighter values, which water and shadow hardly move; NaN without any."""
    sizes = np.abs(np.concatenate([part.ravel() for part in parts]))
    sizes = sizes[sizes > 0]
    return float(np.percentile(sizes, 75)) if sizes.size else math.nan
