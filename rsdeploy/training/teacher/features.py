"""What the teacher's members see: each pixel's spectrum, and its surroundings at several scales."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from skimage import filters

from rsdeploy.labels import LabelledScene
from rsdeploy.models import BandStatistics
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.teacher.random_walk import RandomWalk, neighbour_distances
from rsdeploy_runtime.core import Array, Window

CONTEXT = 12
"""How far around an area is read. The filters' weight beyond is slight."""

_SPECTRAL, _COMPONENTS, _TEXTURED, _GUIDES = 64, 20, 3, 8
_LATER_GUIDE_WEIGHT, _GUIDE_SIGMA = 0.7, 0.7
_BLUR_SIGMAS, _TEXTURE_SIGMA, _LEAST_TEXTURE = (1, 4), 2, 0.02
_WALK_STEPS = (0, 3, 12, 48)
_LARGEST = 100  # In deviations. A stray value should not swamp its surroundings.


class Patch(NamedTuple):
    """An area with its context. `features` are (pixels, channels), and `valid` is (pixels)."""

    window: Window
    valid: Array
    features: Array
    walk: RandomWalk


class TeacherFeatures:
    """Computes the features. None depends on the labels, so all folds can share them.

    Attributes:
        channels: Where each kind lies. `spectrum` has principal components in the units of the
            standardised bands, and `components` the minimum noise fraction. Those are `blurred`
            by Gaussians, and `walked`, which averages within edges. `texture` is their deviation.
    """

    def __init__(
        self,
        sites: Sequence[LabelledScene],
        statistics: Mapping[str, BandStatistics],
        some: Sequence[SceneWindow],
    ) -> None:
        """Measure on `some` areas how much neighbouring pixels usually differ."""
        self._sites, self._statistics = sites, statistics
        self._directions = {
            name: _directions(statistics[name], _LATER_GUIDE_WEIGHT if index else 1)
            for index, name in enumerate(statistics)
        }
        spectrum, components, textured, _ = (
            sum(map(len, kind)) for kind in zip(*self._directions.values(), strict=True)
        )
        widths = {
            "spectrum": spectrum,
            "components": components,
            "blurred": components * len(_BLUR_SIGMAS),
            "walked": components * (len(_WALK_STEPS) - 1),
            "texture": textured,
        }
        ends = pairwise(accumulate(widths.values(), initial=0))
        self.channels = {name: np.arange(*span) for name, span in zip(widths, ends, strict=True)}
        variances = (statistics[n].variances(self._directions[n][0]).sum() for n in statistics)
        self._spectrum_deviation = max(float(sum(variances)), 1e-12) ** 0.5
        projected = map(self._project, some)
        steps = np.hstack([neighbour_distances(kinds[-1], valid)[2] for valid, kinds in projected])
        self._scale = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0

    def patch(self, area: SceneWindow) -> Patch:
        window = area.window.grown(CONTEXT) & self._sites[area.site].scene.grid.window
        valid, (spectrum, components, textured, guide) = self._project(area._replace(window=window))
        walk = RandomWalk(guide, valid, self._scale)
        walked = [components.reshape(valid.size, -1)]
        for before, steps in pairwise(_WALK_STEPS):
            walked.append(walk.mean_after(steps - before, walked[-1]))
        means, squares = (_blur(textured**power, valid, _TEXTURE_SIGMA) for power in (1, 2))
        parts = [
            spectrum,
            components,
            *(_blur(components, valid, sigma) for sigma in _BLUR_SIGMAS),
            *walked[1:],
            np.log(np.sqrt((squares - means**2).clip(min=0)) + _LEAST_TEXTURE),
        ]
        features = np.hstack([part.reshape(valid.size, -1) for part in parts], dtype=np.float32)
        return Patch(window, valid.ravel(), features, walk)

    def spectra(self, features: Array) -> Array:
        """Return a patch's `spectrum`, scaled so that its variances over the scene add up to 1."""
        return np.asarray(features[:, self.channels["spectrum"]] / self._spectrum_deviation)

    def labels(self, area: SceneWindow) -> Array:
        """Return an area's class numbers, pixel by pixel."""
        return area.read_labels(self._sites).ravel()

    def _project(self, area: SceneWindow) -> tuple[Array, list[Array]]:
        """Return validity, and each kind of direction as (rows, columns, channels)."""
        valid, sensors = np.ones(area.window.shape, bool), []
        for name, statistics in self._statistics.items():
            bands = statistics.standardised(area.read(self._sites, name)).clip(-_LARGEST, _LARGEST)
            valid &= ~np.isnan(bands).any(axis=2)
            flat = bands.reshape(valid.size, -1)
            sensors.append([flat @ directions.T for directions in self._directions[name]])
        kinds = [np.hstack(kind).reshape(*valid.shape, -1) for kind in zip(*sensors, strict=True)]
        *plain, guide = (np.where(valid[..., None], kind, 0) for kind in kinds)
        return valid, [*plain, _blur(guide, valid, _GUIDE_SIGMA)]


def _directions(statistics: BandStatistics, guide_weight: float) -> list[Array]:
    """Return the directions of the spectrum, the components, the texture and the walk's guide."""
    mnf = statistics.directions(_COMPONENTS, statistics.noise)
    components, guide = statistics.with_unit_variance(mnf), mnf[:_GUIDES]
    guide = guide * guide_weight / max(statistics.variances(guide).sum(), 1e-12) ** 0.5
    kinds = statistics.directions(_SPECTRAL), components, components[:_TEXTURED], guide
    return [kind.astype(np.float32) for kind in kinds]


def _blur(values: Array, valid: Array, sigma: float) -> Array:
    """Return a Gaussian mean of the valid pixels."""
    planes = np.dstack([values, valid.astype(np.float32)])
    planes = filters.gaussian(planes, sigma, mode="constant", truncate=3, channel_axis=2)
    return np.asarray(planes[..., :-1] / planes[..., -1:].clip(min=1e-6))
