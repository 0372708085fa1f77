"""Refuses two dates whose differences are more likely a model's errors than change."""

from collections.abc import Sequence
from typing import NamedTuple

from rsdeploy_runtime.core import InputError, spell_option, warn

_MOST_UNFAMILIAR = 0.9  # What so much haze leaves is more likely hazy than clear.
# A fire can change most of the ground, and a cloud can hide much of it. Both at once is a season.
_MUCH_UNFAMILIAR, _MOST_CHANGED = 0.1, 0.5
_SURPRISING_CHANGE = 1 / 3


class LeftOut(NamedTuple):
    """The unfamiliar `share` of the ground that both dates saw, and the files that have it."""

    share: float
    files: Sequence[str]

    def require_some_ground(self) -> None:
        if self.share > _MOST_UNFAMILIAR:
            raise self._refusal("so errors would pass for change")

    def judge(self, changed_share: float) -> None:
        """Refuse or warn, now that so much of the other ground is called changed."""
        if self.share >= _MUCH_UNFAMILIAR and changed_share > _MOST_CHANGED:
            raise self._refusal(f"and {changed_share:.0%} of the rest would be called changed")
        if self.share:
            warn(f"{self._cause}, and got no class. {_override()}")
        if changed_share > _SURPRISING_CHANGE:
            warn(
                f"{changed_share:.0%} of the ground is called changed. A model's errors look like "
                "change too, as in a season that it has no labels of: check each date's own map, "
                "and train on the date whose map is wrong."
            )

    @property
    def _cause(self) -> str:
        return (
            f"In {' or '.join(self.files)}, {self.share:.1%} of the ground is unlike the training "
            "labels, as under haze or in another season"
        )

    def _refusal(self, consequence: str) -> InputError:
        return InputError(
            f"{self._cause}, {consequence}. Take a clear date of the same season, or map that one "
            f"with a model that has labels of it. {_override()}"
        )


def _override() -> str:
    return f"If that ground is really new, pass {spell_option('classify_all')}."
