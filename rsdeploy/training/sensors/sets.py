"""Sets of sensors from which a pixel may get a class."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, compress

import numpy as np

from rsdeploy_runtime.core import Array

Names = tuple[str, ...]

_MOST_COMBINED, _MOST_COMMON = 4, 8


def presence(sensors: Iterable[Array]) -> Array:
    """Tell from each sensor's (bands, ...) where it has data, as (sensors, ...)."""
    return np.stack([~np.isnan(bands).any(axis=0) for bands in sensors])


def fullest(counts: Array, share: float) -> int:
    """Return the largest number of sensors that at least this share of the pixels have."""
    return int(np.quantile(counts, 1 - share, method="lower"))


@dataclass(frozen=True)
class SensorSets:
    """All of a model's sensors, and the `incomplete` sets of them that are also enough."""

    names: Names
    incomplete: Sequence[Names] = ()

    @classmethod
    def any_of(cls, names: Iterable[str]) -> "SensorSets":
        names = tuple(names)
        return cls(names, [(name,) for name in names if len(names) > 1])

    @property
    def all(self) -> list[Names]:
        return [self.names, *self.incomplete]

    def members(self, names: Sequence[str]) -> Array:
        return np.isin(self.names, names)

    def have(self, names: Sequence[str], present: Array) -> Array:
        """Mark the pixels of (sensors, ...) that have all of these sensors."""
        return np.asarray(present[self.members(names)].all(axis=0))

    def covers(self, present: Array) -> Array:
        """Mark the pixels of (sensors, ...) that have all the sensors of some set."""
        return np.asarray(np.any([self.have(names, present) for names in self.all], axis=0))


def candidate_sets(names: Names, present: Array) -> list[Names]:
    """Return the incomplete sets to validate, the largest first.

    Of many sensors they are each one alone, each one left out, and those that are commonest in
    `present`, which is (sensors, pixels).
    """
    sizes: Iterable[int] = range(1, len(names))
    sizes = sizes if len(names) <= _MOST_COMBINED else (1, len(names) - 1)
    sets = [chosen for size in sizes for chosen in combinations(names, size)]
    counts = Counter(tuple(compress(names, pixel)) for pixel in present.T.tolist())
    others = [chosen for chosen, _ in counts.most_common() if chosen not in (*sets, names, ())]
    return sorted(sets + others[:_MOST_COMMON], key=len, reverse=True)
