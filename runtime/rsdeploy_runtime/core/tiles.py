"""A finished part of a map, with counts of the pixels in it that deserve doubt."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.errors import InputError, warn
from rsdeploy_runtime.core.spelling import spell_option
from rsdeploy_runtime.core.windows import Window

NO_CONFIDENCE = 0.0
UNFAMILIAR_BELOW = 0.5
"""A pixel whose familiarity is lower lies beyond the radius of every prototype."""

_MANY_UNSEEN, _MANY_UNFAMILIAR, _MANY_UNSURE = 0.01, 0.2, 0.5
_NEXT_TO_NONE = 0.02
_ALIEN = (
    "lies far outside everything that training saw. Unless it is all cloud or new ground, it has "
    "other bands or units than the training scene: compare both with `rsdeploy inspect`."
)


class PixelCounts(NamedTuple):
    """How many pixels of a map deserve doubt or have no class, and why.

    Attributes:
        with_data: Those that the model ran on. The next three are among them.
        unfamiliar: Those unlike the training labels.
        unseen: The unfamiliar ones that lie far outside all that training saw. They have no class.
        unsure: Those that `min_confidence` left without a class.
        cloud: Those that a product's layer flags as cloud or shadow.
    """

    with_data: int = 0
    unfamiliar: int = 0
    unseen: int = 0
    unsure: int = 0
    cloud: int = 0

    @classmethod
    def of(cls, familiarity: Array) -> "PixelCounts":
        """Count by familiarity, which is 0 without data and negative on unseen ground."""
        with_data = int(np.count_nonzero(familiarity))
        familiar = int(np.count_nonzero(familiarity >= UNFAMILIAR_BELOW))
        return cls(with_data, with_data - familiar, int(np.count_nonzero(familiarity < 0)))

    @classmethod
    def total(cls, parts: Iterable["PixelCounts"]) -> "PixelCounts":
        return cls(*map(sum, zip(*parts, strict=True)))

    @property
    def classified(self) -> int:
        return self.with_data - self.unseen - self.unsure

    @property
    def unfamiliar_share(self) -> float | None:
        return self.unfamiliar / self.with_data if self.with_data else None

    @property
    def is_alien(self) -> bool:
        """Whether most of the scene is unseen, without the familiar ground that cloud leaves."""
        familiar = self.with_data - self.unfamiliar
        return 2 * self.unseen > self.with_data and familiar < _NEXT_TO_NONE * self.with_data

    def require_trustworthy(self, scene: str) -> None:
        """Refuse a map of an alien scene, unless it has next to no class that could mislead."""
        if self.is_alien and self.classified > _NEXT_TO_NONE * self.with_data:
            raise InputError(f"{scene} {_ALIEN}")

    def warn(self, scene: str, min_confidence: float) -> None:
        if self.is_alien:
            warn(f"{scene} {_ALIEN}")
        elif self.unseen > _MANY_UNSEEN * self.with_data:
            warn(
                f"{scene} has {self.unseen:,} pixels far outside everything that training saw, "
                "such as thick cloud, and they got no class. If they are ground, label some of "
                f"them, or pass {spell_option('classify_all')}."
            )
        if (doubtful := self.unfamiliar - self.unseen) > _MANY_UNFAMILIAR * self.with_data:
            warn(
                f"{scene} looks unlike the training labels in {doubtful / self.with_data:.0%} of "
                "its pixels, so their confidence is low. If that is thin cloud, leave it out with "
                f"{spell_option('min_confidence')} 0.5; if it is ground, add labels there."
            )
        if self.unsure > _MANY_UNSURE * self.with_data:
            share = "every pixel" if self.unsure == self.with_data else "most pixels"
            warn(
                f"{scene} has a confidence below {min_confidence:g} in {share} ({self.unsure:,} of "
                f"{self.with_data:,}), which therefore got no class. Lower --min-confidence, or "
                "train with more labels."
            )


class Tile(NamedTuple):
    """A finished part of the map. `confidence` is all 0 unless it was asked for.

    Attributes:
        probabilities: If asked for, (classes, rows, columns) that add up to 1; 0 without data.
        familiarity: If asked for, each pixel's; 0 without data, and negative on unseen ground.
    """

    window: Window
    labels: Array
    confidence: Array
    pixel_counts: PixelCounts = PixelCounts()
    probabilities: Array | None = None
    familiarity: Array | None = None

    @classmethod
    def empty(
        cls, window: Window, numbers: Array, has_probabilities: bool, has_familiarity: bool = False
    ) -> "Tile":
        """Make a tile without data, for a model with these `class_numbers`."""
        labels = np.full(window.shape, numbers[-1])
        confidence = np.full(window.shape, NO_CONFIDENCE, np.float32)
        shares = np.zeros((len(numbers) - 1, *window.shape), "f") if has_probabilities else None
        familiarity = np.zeros(window.shape, np.float32) if has_familiarity else None
        return cls(window, labels, confidence, probabilities=shares, familiarity=familiarity)

    def sure(self, least: float, nodata: int) -> "Tile":
        """Return the tile without the classes of unsure pixels. Their confidence stays."""
        if not least:
            return self
        is_unsure = (self.confidence < least) & (self.confidence != NO_CONFIDENCE)
        self.labels[self.confidence < least] = nodata
        return self._replace(
            pixel_counts=self.pixel_counts._replace(unsure=int(np.count_nonzero(is_unsure)))
        )
