"""Counts the pixels of a map that deserve doubt, and warns when they are many."""

from collections.abc import Iterable
from typing import NamedTuple

from rsdeploy_runtime.errors import warn

UNFAMILIAR_BELOW = 0.5
"""A pixel whose familiarity is lower lies beyond the radius of every prototype."""

_MANY_UNFAMILIAR, _MANY_UNSURE = 0.2, 0.5


class Tally(NamedTuple):
    """Pixels with data; of those, the unfamiliar ones, and the ones below `min_confidence`."""

    with_data: int = 0
    unfamiliar: int = 0
    unsure: int = 0

    @classmethod
    def total(cls, parts: Iterable["Tally"]) -> "Tally":
        return cls(*map(sum, zip(*parts, strict=True)))

    @property
    def unfamiliar_share(self) -> float | None:
        return self.unfamiliar / self.with_data if self.with_data else None

    def warn(self, scene: str, min_confidence: float) -> None:
        if self.unfamiliar > _MANY_UNFAMILIAR * self.with_data:
            warn(
                f"{scene} looks unlike the training labels in {self.unfamiliar_share:.0%} of its "
                "pixels, so their classes are guesses. For other light or haze, use `rsdeploy "
                "adapt`; for cloud or new kinds of ground, train with more labels from there."
            )
        if self.unsure > _MANY_UNSURE * self.with_data:
            share = "every pixel" if self.unsure == self.with_data else "most pixels"
            warn(
                f"{scene} has a confidence below {min_confidence:g} in {share} ({self.unsure:,} of "
                f"{self.with_data:,}), which therefore got no class. Lower --min-confidence, or "
                "train with more labels."
            )
