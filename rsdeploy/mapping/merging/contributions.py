"""What each scene has given to a merged map, in whole numbers that add up in any order."""

import json
from typing import NamedTuple

from rsdeploy_runtime.core import BallotFormat, PixelCounts


class Contribution(NamedTuple):
    """A scene's pixels on the map's grid, as in `PixelCounts`, and the sum of their `weight`."""

    with_data: int = 0
    unfamiliar: int = 0
    unseen: int = 0
    weight: int = 0

    @property
    def counts(self) -> PixelCounts:
        return PixelCounts(self.with_data, self.unfamiliar, self.unseen)

    @property
    def decided_pixels(self) -> int:
        """How many of the map's pixels its weight amounts to."""
        return self.weight // BallotFormat.WHOLE_SHARE


class Contributions:
    """The contribution of each scene, by its number."""

    def __init__(self) -> None:
        self._totals: dict[int, Contribution] = {}

    def __getitem__(self, scene: int) -> Contribution:
        return self._totals.get(scene, Contribution())

    def add(self, scene: int, counts: PixelCounts, weight: int) -> None:
        added = counts.with_data, counts.unfamiliar, counts.unseen, weight
        self._totals[scene] = Contribution(*map(sum, zip(self[scene], added, strict=True)))

    def as_text(self) -> str:
        """Return them as the journal and the map's tags store them."""
        return json.dumps(sorted(self._totals.items()), separators=(",", ":"))

    def add_text(self, text: str | bytes) -> None:
        for scene, numbers in json.loads(text):
            stored = Contribution(*numbers)
            self.add(scene, stored.counts, stored.weight)
