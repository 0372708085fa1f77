"""Estimates shares of ground from a probability sample, with their margins of error.

The estimators are those of "Good practices for estimating area and assessing accuracy of land
change" (Olofsson, Foody, Herold, Stehman, Woodcock and Wulder, 2014), and of "Estimating area and
map accuracy for stratified random sampling when the strata are different from the map classes"
(Stehman, 2014). Each is written as a ratio of two totals, so that one formula gives every variance,
and pixels may differ in area.
"""

import math
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core import Array

_Z_95 = 1.96
_MOST_VARIANCE = 0.25  # No share has a larger variance.


class Estimator:
    """A sample in cells of points that are alike, such as those of one true and one mapped class.

    Args:
        strata: Each cell's stratum, as an index into `areas`. Every stratum has some.
        sums: (3, cells): the number of a cell's points, their pixels' area, and its square.
        areas: The area of each stratum.

    Attributes:
        points: How many points each cell has.
        ground: The area that each cell stands for.
    """

    def __init__(self, strata: Array, sums: Array, areas: Array) -> None:
        self._strata, self._areas, self.points = strata, areas, sums[0]
        self._points, sampled = (np.bincount(strata, weights) for weights in sums[:2])
        self._shares, self._squares = sums[1] / sampled[strata], sums[2] / sampled[strata] ** 2
        self.ground = self._shares * areas[strata]

    def share_of_map(self, part: Array, on_map: Array | None = None) -> tuple[float, float]:
        """Return the `share` of the cells `on_map`, with at least the margin of one more error.

        A little of a rare class may hide in a large stratum. The paper's formula sees none of that
        doubt until a point happens to find some, and so often gives a margin of 0.
        """
        on_map = np.ones_like(part) if on_map is None else on_map
        share, margin = self.share(part & on_map, on_map)
        heaviest = (self._areas / self._points)[self._strata[on_map]].max()
        return share, max(margin, float(_Z_95 * heaviest / self.ground[on_map].sum()))

    def share(self, part: Array, whole: Array) -> tuple[float, float]:
        """Return the share that some cells have of others, and half its 95% interval."""
        total = (self.ground * whole).sum()
        share = (self.ground * part).sum() / total
        residuals = part - share * whole
        residuals -= np.bincount(self._strata, self._shares * residuals)[self._strata]
        spread = np.bincount(self._strata, self._squares * residuals**2)
        variances = spread * self._points / np.maximum(self._points - 1, 1)
        # One point shows no spread, so its stratum is taken at its worst.
        is_involved = np.bincount(self._strata, self.ground * whole) > 0
        variances[(self._points == 1) & is_involved] = _MOST_VARIANCE
        return float(share), float(_Z_95 * math.sqrt(self._areas**2 @ variances) / total)


class Sample(NamedTuple):
    """Answers on a map, in the cells of an `Estimator`.

    Attributes:
        true: Each cell's class on the ground.
        said: Its class in the map, or `UNLABELLED`.
        unsampled_share: The share of the map where no point could have been drawn.
    """

    design: str
    estimator: Estimator
    true: Array
    said: Array
    unsampled_share: float = 0.0
