"""What the teacher's members see: each pixel's spectrum, and its surroundings at several scales."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from skimage import filters

from rsdeploy.labels import LabelledScene
from rsdeploy.models import BandStatistics
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.sensors.imputation import Imputer
from rsdeploy.training.sensors.sets import SensorSets, presence
from rsdeploy.training.teacher.random_walk import RandomWalk, neighbour_distances
from rsdeploy_runtime.core import SPECTRA, Array, Window

CONTEXT = 12
"""How far around an area is read. The filters' weight beyond is slight."""

_SPECTRAL, _COMPONENTS, _TEXTURED, _GUIDES = 64, 20, 3, 8
_LATER_GUIDE_WEIGHT, _GUIDE_SIGMA = 0.7, 0.7
_BLUR_SIGMAS, _TEXTURE_SIGMA, _LEAST_TEXTURE = (1, 4), 2, 0.02
_BANDS, _MOST_RATIOS, _DARK_SHARE = 16, 78, 0.02
_WALK_STEPS = (0, 3, 12, 48)
_LARGEST = 100  # In deviations. A stray value should not swamp its surroundings.


class Reading(NamedTuple):
    """An area, and over the `window` of its context each sensor's bands and the class numbers."""

    area: SceneWindow
    window: Window
    bands: list[Array]
    labels: Array


class Patch(NamedTuple):
    """What the teacher sees of a reading. `features` are (pixels, channels), `valid` (pixels)."""

    valid: Array
    features: Array
    walk: RandomWalk


def with_context(area: SceneWindow, sites: Sequence[LabelledScene]) -> SceneWindow:
    """Return the area with the ground around it that its features depend on."""
    return area._replace(window=area.window.grown(CONTEXT) & sites[area.site].scene.grid.window)


class TeacherFeatures:
    """Computes the features. None depends on the labels, so all folds can share them.

    Attributes:
        channels: Where each kind lies. `spectrum` has principal components in the units of the
            standardised bands, and `components` the minimum noise fraction. Those are `blurred`
            by Gaussians, and `walked`, which averages within edges. `texture` is their deviation.
            `bands` are a few of the bands themselves, and their normalised differences.
    """

    def __init__(
        self,
        sites: Sequence[LabelledScene],
        statistics: Mapping[str, BandStatistics],
        sets: SensorSets,
        some: Sequence[SceneWindow],
    ) -> None:
        """Measure on `some` areas how sensors go together, and how much neighbours differ."""
        self._sites, self._statistics, self._sets = sites, statistics, sets
        self._directions = [
            _directions(bands, _LATER_GUIDE_WEIGHT if index else 1)
            for index, bands in enumerate(statistics.values())
        ]
        sources = sites[0].scene.sources
        cubes = [name for name in statistics if sources[name].sensor.kind == SPECTRA]
        self._ratios = [
            _BandRatios(bands, _MOST_RATIOS // len(cubes) if name in cubes else 0)
            for name, bands in statistics.items()
        ]
        spectrum, components, textured, _ = (
            sum(map(len, kind)) for kind in zip(*self._directions, strict=True)
        )
        widths = {
            "spectrum": spectrum,
            "bands": sum(ratios.channels for ratios in self._ratios),
            "components": components,
            "blurred": components * len(_BLUR_SIGMAS),
            "walked": components * (len(_WALK_STEPS) - 1),
            "texture": textured,
        }
        ends = pairwise(accumulate(widths.values(), initial=0))
        self.channels = {name: np.arange(*span) for name, span in zip(widths, ends, strict=True)}
        pairs = zip(statistics.values(), self._directions, strict=True)
        variance = sum(bands.variances(kinds[0]).sum() for bands, kinds in pairs)
        self._spectrum_deviation = max(float(variance), 1e-12) ** 0.5
        windows = [[area.read(sites, name) for name in statistics] for area in some]
        standardised = zip(*map(self._standardised, windows), strict=True)
        self._imputer = Imputer([np.concatenate(parts) for parts in standardised])
        projected = map(self._project, windows)
        steps = np.hstack([neighbour_distances(kinds[-1], valid)[2] for valid, kinds in projected])
        self._scale = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0

    def read(self, area: SceneWindow) -> Reading:
        """Read what `patch` needs, which any thread may then compute."""
        around = with_context(area, self._sites)
        bands = [around.read(self._sites, name) for name in self._statistics]
        return Reading(area, around.window, bands, around.read_labels(self._sites).ravel())

    def patch(self, reading: Reading) -> Patch:
        valid, (bands, spectrum, components, textured, guide) = self._project(reading.bands)
        walk = RandomWalk(guide, valid, self._scale)
        walked = [components.reshape(valid.size, -1)]
        for before, steps in pairwise(_WALK_STEPS):
            walked.append(walk.mean_after(steps - before, walked[-1]))
        means, squares = (blur(textured**power, valid, _TEXTURE_SIGMA) for power in (1, 2))
        parts = [
            spectrum,
            bands,
            components,
            *(blur(components, valid, sigma) for sigma in _BLUR_SIGMAS),
            *walked[1:],
            np.log(np.sqrt((squares - means**2).clip(min=0)) + _LEAST_TEXTURE),
        ]
        features = np.hstack([part.reshape(valid.size, -1) for part in parts], dtype=np.float32)
        return Patch(valid.ravel(), features, walk)

    def spectra(self, features: Array) -> Array:
        """Return a patch's `spectrum`, scaled so that its variances over the scene add up to 1."""
        return np.asarray(features[:, self.channels["spectrum"]] / self._spectrum_deviation)

    def _standardised(self, sensors: Sequence[Array]) -> list[Array]:
        """Turn each sensor's (bands, rows, columns) into (pixels, bands)."""
        return [
            statistics.standardised(bands.reshape(len(bands), -1)).clip(-_LARGEST, _LARGEST)
            for statistics, bands in zip(self._statistics.values(), sensors, strict=True)
        ]

    def _project(self, sensors: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Return validity, and the bands and each kind of direction: (rows, columns, channels)."""
        valid, filled = self._sets.covers(presence(sensors)), self._standardised(sensors)
        filled = self._imputer(filled) if self._sets.incomplete else filled
        by_sensor = [
            [ratios(bands), *(bands @ kind.T for kind in directions)]
            for bands, ratios, directions in zip(
                filled, self._ratios, self._directions, strict=True
            )
        ]
        kinds = [np.hstack(k).reshape(*valid.shape, -1) for k in zip(*by_sensor, strict=True)]
        for kind in kinds:
            kind[~valid] = 0
        return valid, [*kinds[:-1], blur(kinds[-1], valid, _GUIDE_SIGMA)]


class _BandRatios:
    """Picks some bands, and adds up to `most` normalised differences, such as NDVI is.

    Shade and slope change those little, and a tree cannot form them by itself.
    """

    def __init__(self, statistics: BandStatistics, most: int) -> None:
        count, paired = len(statistics.mean), (1 + math.isqrt(1 + 8 * most)) // 2
        self._bands, spread = (
            np.unique(np.linspace(0, count - 1, n).round().astype(int)) for n in (_BANDS, paired)
        )
        self._pairs = spread[np.array(np.triu_indices(len(spread), 1))]
        self._mean = statistics.mean[self._pairs].astype("f")
        self._deviation = np.sqrt(statistics.raw_covariance.diagonal())[self._pairs].astype("f")
        self._least = _DARK_SHARE * np.abs(self._mean).sum(axis=0) + np.float32(1e-20)
        self.channels = len(self._bands) + self._pairs.shape[1]

    def __call__(self, standardised: Array) -> Array:
        first, second = (standardised[:, self._pairs] * self._deviation + self._mean).swapaxes(0, 1)
        ratios = (first - second) / (np.abs(first) + np.abs(second) + self._least)
        return np.hstack([standardised[:, self._bands], ratios])


def _directions(statistics: BandStatistics, guide_weight: float) -> list[Array]:
    """Return the directions of the spectrum, the components, the texture and the walk's guide."""
    mnf = statistics.directions(_COMPONENTS, statistics.noise)
    components, guide = statistics.with_unit_variance(mnf), mnf[:_GUIDES]
    guide = guide * guide_weight / max(statistics.variances(guide).sum(), 1e-12) ** 0.5
    kinds = statistics.directions(_SPECTRAL), components, components[:_TEXTURED], guide
    return [kind.astype(np.float32) for kind in kinds]


def blur(values: Array, valid: Array, sigma: float) -> Array:
    """Return a Gaussian mean of the valid pixels."""
    planes = np.dstack([values, valid.astype(np.float32)])
    planes = filters.gaussian(planes, sigma, mode="constant", truncate=3, channel_axis=2)
    return np.asarray(planes[..., :-1] / planes[..., -1:].clip(min=1e-6))
