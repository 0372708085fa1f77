"""What the judges of all kinds of sensor share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.sensors import Sensor
from rsdeploy_runtime.core.spelling import spell_option
from rsdeploy_runtime.core.values.conventions import Conversion
from rsdeploy_runtime.core.values.probing import PixelSample
from rsdeploy_runtime.core.values.profile import QUANTILES, ValueProfile, band_groups
from rsdeploy_runtime.core.values.stated import Scaling

OTHER_UNITS = 50
"""Two cubes whose levels differ by more than this factor are hardly in one unit."""


class Verdict(NamedTuple):
    """What to do with a scene: nothing, a conversion, or a refusal.

    Attributes:
        fault: The end of a sentence on the scene, with the likely cause and the fix.
    """

    conversion: Conversion | None = None
    fault: str | None = None


def how_to_state() -> str:
    """Return the fix that a refusal offers."""
    return f"state its {spell_option('scale')} and {spell_option('offset')}"


class Judge(ABC):
    """Holds both sides as groups of bands: `has` the scene's quantiles, `needs` the training's."""

    def __init__(self, sample: PixelSample, trained: Sensor, stated: Scaling) -> None:
        profile = trained.profile or ValueProfile.guessed(trained.mean, trained.deviation)
        self.sample, self.trained, self.roughness = sample, trained, profile.roughness
        self.knows_scale, self.knows_offset = (number is not None for number in stated)
        self.groups = band_groups(sample.pixels)
        self.has = np.quantile(self.groups, QUANTILES, axis=1)
        self.needs, self.examples = np.array(profile.quantiles), np.array(profile.examples)

    @abstractmethod
    def verdict(self) -> Verdict:
        """Decide whether the scene is to be converted, refused or left as it is."""

    def distances(self, groups: Array, examples: Array) -> Array:
        """Return the root mean square from each of (groups, pixels) to its nearest example."""
        squares = np.square(groups).sum(axis=0) - 2 * examples @ groups
        squares += np.square(examples).sum(axis=1)[:, None]
        nearest = np.nan_to_num(squares.min(axis=0), nan=np.inf).clip(min=0)
        return np.asarray(np.sqrt(nearest / len(groups)))

    def other_level(self, cause: str) -> Verdict:
        has, needs = (float(np.abs(side[2]).mean()) for side in (self.has, self.needs))
        return Verdict(
            fault=f"has values around {has:.3g}, where training had {needs:.3g}, and no known "
            f"convention explains that. It may be {cause}: calibrate it alike, or {how_to_state()}."
        )
