"""Accuracy figures from true and predicted class numbers."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from rsdeploy.labels.interface import UNLABELLED
from rsdeploy.results import Scores
from rsdeploy_runtime.core import Array


class Confusion(Counter[tuple[int, int]]):
    """Counts pairs of true and predicted classes, piece by piece."""

    def add(self, truth: Array, predicted: Array, weights: Array | None = None) -> None:
        """Count the labels, by default as 1 each. One that has no prediction counts as wrong."""
        labelled = truth != UNLABELLED
        codes = truth[labelled].astype(np.int64) << 32 | predicted[labelled].astype(np.int64) + 1
        pairs, counts = np.unique(codes, return_counts=True)
        if weights is not None:
            counts = np.bincount(np.searchsorted(pairs, codes), weights[labelled])
        for code, count in zip(pairs.tolist(), counts.tolist(), strict=True):
            if count:
                self[code >> 32, (code & 0xFFFFFFFF) - 1] += count

    def scores(self, names: Mapping[int, str]) -> Scores:
        """Return the figures, as fractions. One whose denominator is 0 is None."""
        ids = sorted({number for pair in self for number in pair} - {UNLABELLED})
        counts = np.array([[self[true, said] for said in (*ids, UNLABELLED)] for true in ids])
        matrix, support = counts[:, :-1], counts.sum(axis=1)
        right = matrix.diagonal()
        said = matrix.sum(axis=0)
        total = support.sum()
        overall = right.sum() / total
        chance = (support / total) @ (said / total)
        # Maps may share a label. Rounding the running sums keeps each class's total.
        whole = np.diff(counts.cumsum(axis=1).round(), prepend=0).astype(int)
        return {
            "pixels": int(whole.sum()),
            "unclassified_pixels": int(whole[:, -1].sum()),
            "overall_accuracy": float(overall),
            "average_accuracy": float((right[support > 0] / support[support > 0]).mean()),
            "kappa": _ratio(overall - chance, 1 - chance),
            "classes": [
                {
                    "id": number,
                    "name": names.get(number, f"class {number}"),
                    "pixels": int(whole[index].sum()),
                    "precision": _ratio(right[index], said[index]),
                    "recall": _ratio(right[index], support[index]),
                }
                for index, number in enumerate(ids)
            ],
            "confusion_matrix": whole[:, :-1].tolist(),
        }


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None
