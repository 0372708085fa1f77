"""Areas and accuracies from a probability sample, with their margins of error.

The estimators are those of "Good practices for estimating area and assessing accuracy of land
change" (Olofsson, Foody, Herold, Stehman, Woodcock and Wulder, 2014), and of "Estimating area and
map accuracy for stratified random sampling when the strata are different from the map classes"
(Stehman, 2014). Each is written as a ratio of two totals, so that one formula gives every variance,
and pixels may differ in area.
"""

import math
from typing import NamedTuple

import numpy as np

from rsdeploy.labels import UNLABELLED
from rsdeploy.maps import MapFile
from rsdeploy.results import ClassArea, ClassScores, EvaluateResult
from rsdeploy_runtime.core import Array

_Z_95 = 1.96
_MOST_VARIANCE = 0.25  # Of a share.


class Estimator:
    """A sample in cells of points that are alike, such as those of one true and one mapped class.

    Args:
        strata: Each cell's stratum, as an index into `areas`. Every stratum has some.
        sums: (3, cells): the number of a cell's points, their pixels' area, and its square.
        areas: Of each stratum.

    Attributes:
        points: How many each cell has.
        ground: The area that each cell stands for.
    """

    def __init__(self, strata: Array, sums: Array, areas: Array) -> None:
        self._strata, self._areas, self.points = strata, areas, sums[0]
        self._points, sampled = (np.bincount(strata, each) for each in sums[:2])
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
        unsampled_share: Of the map, where no point could have been drawn.
    """

    design: str
    estimator: Estimator
    true: Array
    said: Array
    unsampled_share: float = 0.0


def estimate_scores(map: MapFile, mapped: Array, sample: Sample) -> EvaluateResult:
    """Estimate the scores of a map whose classes have these `mapped` areas.

    The estimates are for the ground that has a class in the map.
    """
    design, estimator, true, said, unsampled_share = sample
    on_map = said != UNLABELLED

    def share_of_map(part: Array) -> tuple[float, float]:
        share, margin = estimator.share_of_map(part, on_map)
        return share, margin + unsampled_share

    ids = np.union1d(true[on_map], np.flatnonzero(mapped))
    matrix = np.zeros((len(ids), len(ids)), int)
    cells = np.searchsorted(ids, true[on_map]), np.searchsorted(ids, said[on_map])
    np.add.at(matrix, cells, estimator.points[on_map].astype(int))
    classes, areas, chance = list[ClassScores](), list[ClassArea](), 0.0
    for number, points in zip(ids.tolist(), matrix.sum(axis=1).tolist(), strict=True):
        is_true, is_said = on_map & (true == number), said == number
        precision, recall = (
            estimator.share(is_true & is_said, whole) if whole.any() else (None, None)
            for whole in (is_said, is_true)
        )
        share, margin = share_of_map(is_true)
        chance += share * share_of_map(is_said)[0]
        classes.append(
            {
                "id": number,
                "name": map.name_of(number),
                "pixels": points,
                "precision": precision[0],
                "precision_margin": precision[1],
                "recall": recall[0],
                "recall_margin": recall[1],
            }
        )
        areas.append(
            {
                "id": number,
                "name": map.name_of(number),
                "mapped_hectares": map.areas.hectares(mapped[number]),
                "estimated_hectares": map.areas.hectares(share * mapped.sum()),
                "margin_hectares": map.areas.hectares(margin * mapped.sum()),
                "mapped_share": float(mapped[number] / mapped.sum()),
                "estimated_share": share,
                "margin_share": margin,
            }
        )
    overall, margin = share_of_map(true == said)
    recalls = [entry["recall"] for entry in classes if entry["recall"] is not None]
    return {
        "pixels": int(matrix.sum()),
        "unclassified_pixels": int(estimator.points[~on_map].sum()),
        "overall_accuracy": overall,
        "overall_accuracy_margin": margin,
        "average_accuracy": sum(recalls) / len(recalls),
        "kappa": (overall - chance) / (1 - chance) if chance < 1 else None,
        "classes": classes,
        "confusion_matrix": matrix.tolist(),
        "design": design,
        "areas": areas,
        "failed": {},
    }
