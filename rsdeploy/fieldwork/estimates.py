"""Areas and accuracies from a probability sample, with their margins of error.

The estimators are those of "Good practices for estimating area and assessing accuracy of land
change" (Olofsson, Foody, Herold, Stehman, Woodcock and Wulder, 2014). Each is written as a ratio of
two totals, so that one formula gives every variance, and pixels may differ in area.
"""

import math
from collections import defaultdict

import numpy as np

from rsdeploy.labels import SMALL_PIECE, UNLABELLED, Labels
from rsdeploy.map_file import MapFile
from rsdeploy.results import ClassArea, ClassScores, EvaluateResult
from rsdeploy_runtime.core import Array, InputError, warn

DESIGNS = ("stratified", "random")
_Z_95 = 1.96
_MOST_VARIANCE = 0.25  # Of a share.


class Estimator:
    """A sample in cells of points that are alike, such as those of one true and one mapped class.

    Args:
        strata: Each cell's stratum, as an index into `areas`. Every stratum has some.
        sums: (3, cells): the number of a cell's points, their pixels' area, and its square.
        areas: Of each stratum.

    Attributes:
        ground: The area that each cell stands for.
    """

    def __init__(self, strata: Array, sums: Array, areas: Array) -> None:
        self._strata, self._areas = strata, areas
        self._points, sampled = (np.bincount(strata, each) for each in sums[:2])
        self._shares, self._squares = sums[1] / sampled[strata], sums[2] / sampled[strata] ** 2
        self.ground = self._shares * areas[strata]

    def share_of_map(self, part: Array) -> tuple[float, float]:
        """As `share`, but the margin is at least what one more error could have given it.

        A little of a rare class may hide in a large stratum. The paper's formula sees none of that
        doubt until a point happens to find some, and so often gives a margin of 0.
        """
        share, margin = self.share(part, np.ones_like(part))
        heaviest = (self._areas / self._points).max() / self._areas.sum()
        return share, max(margin, float(_Z_95 * heaviest))

    def share(self, part: Array, whole: Array) -> tuple[float, float]:
        """The share that some cells have of others, and half the width of its 95% interval."""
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


def estimate_scores(map: MapFile, mapped: Array, truth: Labels, design: str) -> EvaluateResult:
    """The scores of a map whose classes have these `mapped` areas, from a sample of this design."""
    cells, unclassified = _tally(map, truth)
    (true, said), sums = np.array([*cells]).T, np.array([*cells.values()]).T
    if design == "stratified":
        _require_every_stratum(map, truth, mapped, np.bincount(said, sums[0], len(mapped)))
        estimator = Estimator(np.unique(said, return_inverse=True)[1], sums, mapped[mapped > 0])
    else:
        estimator = Estimator(np.zeros_like(said), sums, mapped.sum(keepdims=True))
    ids = np.union1d(true, np.flatnonzero(mapped))
    matrix = np.zeros((len(ids), len(ids)), int)
    matrix[np.searchsorted(ids, true), np.searchsorted(ids, said)] = sums[0]
    classes, areas, chance = list[ClassScores](), list[ClassArea](), 0.0
    for number, points in zip(ids.tolist(), matrix.sum(axis=1).tolist(), strict=True):
        is_true, is_said = true == number, said == number
        precision, recall = (
            estimator.share(is_true & is_said, whole) if whole.any() else (None, None)
            for whole in (is_said, is_true)
        )
        share, margin = estimator.share_of_map(is_true)
        chance += share * estimator.share_of_map(is_said)[0]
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
    overall, margin = estimator.share_of_map(true == said)
    recalls = [entry["recall"] for entry in classes if entry["recall"] is not None]
    return {
        "pixels": int(matrix.sum()),
        "unclassified_pixels": unclassified,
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


def _tally(map: MapFile, truth: Labels) -> tuple[dict[tuple[int, int], Array], int]:
    """The sums for each true and mapped class, and how many labels have no class in the map."""
    cells = defaultdict[tuple[int, int], Array](lambda: np.zeros(3))
    unclassified = touching = 0
    for window, true in truth.scan(SMALL_PIECE):
        said, is_labelled = map.labels.read(window), true != UNLABELLED
        counts = is_labelled & (said != UNLABELLED)
        unclassified += int(is_labelled.sum() - counts.sum())
        touching += int((counts[1:, 1:] & counts[:-1, 1:] & counts[1:, :-1]).sum())
        codes = true[counts].astype(np.int64) << 32 | said[counts]
        codes, cell = np.unique(codes, return_inverse=True)
        areas = map.areas.of(window)[counts]
        sums = np.array([np.bincount(cell, areas**power) for power in range(3)]).T
        for code, own in zip(codes.tolist(), sums, strict=True):
            cells[divmod(code, 1 << 32)] += own
    if not cells:
        raise InputError(
            f"No label of {truth.name} lies where {map.labels.name} has a class. Draw points on "
            "this map with `rsdeploy sample`."
        )
    if touching > sum(own[0] for own in cells.values()) / 4:
        warn(
            f"The labels of {truth.name} cover whole areas, but --design takes each pixel for a "
            "random point, so the margins are too narrow. Draw points with `rsdeploy sample`."
        )
    return cells, unclassified


def _require_every_stratum(map: MapFile, truth: Labels, mapped: Array, points: Array) -> None:
    if (missed := np.flatnonzero((mapped > 0) & (points == 0))).size:
        raise InputError(
            f"{truth.name} has no point where {map.labels.name} shows "
            f"`{map.name_of(int(missed[0]))}`, so that ground cannot be estimated. Fill in points "
            "of every class, and pass the --area and --exclude that they were drawn with."
        )
    if (lone := np.flatnonzero(points == 1)).size:
        warn(
            f"{truth.name} has only one point where the map shows `{map.name_of(int(lone[0]))}`, "
            "so the margins assume the worst there. Check more points."
        )
