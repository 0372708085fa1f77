"""The stated accuracy and its interval, from answers on held-out label groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rsdeploy.labels import Confusion
from rsdeploy.results import ClassLabels, Validation
from rsdeploy_runtime.core import Array, LandClass

ENOUGH_GROUPS = 5
"""With fewer, a class's accuracy says little about its other ground."""

_LEAST_SHARE, _LABELS_IN_A_GROUP, _CONFUSED_SHARE = 0.002, 1.5, 0.15
_MOST_FACTOR = 10
_AGREEMENT_LABELS = 10  # How many independent labels the members' agreement counts for.


@dataclass(frozen=True)
class HeldOut:
    """The teacher's answers on labels that it had not seen.

    Attributes:
        classes: Each pixel's true class, as an index.
        said: The answer.
        chances: The calibrated chance that such an answer is right.
        groups: Its label group.
    """

    classes: Array
    said: Array
    chances: Array
    groups: Array

    @classmethod
    def of(
        cls, classes: Array, said: Array, groups: Array, shares: Array, agreement: float
    ) -> "HeldOut":
        """Judge answers. A few labels can be lucky, so the members' `agreement` counts too.

        That is the accuracy which their votes on the unlabelled ground suggest.
        """
        count = effective_labels(groups, area_weights(classes, shares), said == classes)
        chances = ((said == classes) * count + agreement * _AGREEMENT_LABELS) / (
            count + _AGREEMENT_LABELS
        )
        return cls(classes, said, chances, groups)

    def accuracy(self, shares: Array) -> float:
        return float(area_weights(self.classes, shares) @ self.chances)


def area_weights(classes: Array, shares: Array) -> Array:
    """Return what each labelled pixel stands for, where the classes cover these shares."""
    weights = (shares + _LEAST_SHARE)[classes] / np.bincount(classes)[classes]
    return np.asarray(weights / weights.sum())


def effective_groups(groups: Array, weights: Array) -> float:
    """Return Kish's effective sample size: how many groups of equal weight these amount to."""
    return float(1 / np.square(np.bincount(groups, weights)).sum())


def effective_labels(groups: Array, weights: Array, is_right: Array) -> float:
    """Return how many independent labels would give as steady an accuracy as these groups do.

    A few groups can agree by luck, so none counts for much more than one label.
    """
    accuracy = weights @ is_right
    variance = np.square(np.bincount(groups, weights * (is_right - accuracy))).sum()
    most = min(_LABELS_IN_A_GROUP * effective_groups(groups, weights), len(groups))
    return min(most, float(accuracy * (1 - accuracy) / variance)) if variance > 1e-12 else most


def state_accuracy(
    held: HeldOut, classes: Sequence[LandClass], groups: Array, shares: Array, shortfall: float
) -> Validation:
    """Return the report's `validation`.

    `groups` counts each class's groups, and `shares` says how much of the map it covers.
    `shortfall` is the accuracy that the network loses by departing from the teacher.
    """
    ids, weights = np.array([entry.id for entry in classes]), area_weights(held.classes, shares)
    confusion, is_right = Confusion(), held.said == held.classes
    confusion.add(ids[held.classes], ids[held.said])
    stated = float(np.clip(held.accuracy(shares) - shortfall, 0, 1))
    count = effective_labels(held.groups, weights, is_right)
    # Labels count half where their class has too few groups.
    scarce = 1 + shares[groups < ENOUGH_GROUPS].sum()
    # Of a class that was never held out, nothing is known.
    judged = shares[np.unique(held.classes)].sum()
    low, high = _jeffreys_interval(stated, count / scarce)
    interval = [min(low * judged, stated), max(1 - (1 - high) * judged, stated)]
    factors = np.arange(1, _MOST_FACTOR, 0.05)
    is_halved = np.ptp(_jeffreys_interval(stated, count * factors), axis=0) <= np.ptp(interval) / 2
    more = groups.sum() * (factors[is_halved.argmax() if is_halved.any() else -1] - 1)
    return {
        **confusion.scores({entry.id: entry.name for entry in classes}),
        "overall_accuracy": stated,
        "interval": interval,
        "groups_to_halve_interval": int(max(more, (ENOUGH_GROUPS - groups).clip(min=0).sum())),
        "teacher_accuracy": float(weights @ is_right),
        "groups": int(groups.sum()),
    }


def _jeffreys_interval(accuracy: float, labels: Any) -> tuple[Any, Any]:
    """Return the ends of the 95% interval, for one or for several counts of independent labels."""
    shape = accuracy * labels + 0.5, (1 - accuracy) * labels + 0.5
    return special.betaincinv(*shape, 0.025), special.betaincinv(*shape, 0.975)


def describe_labels(
    held: HeldOut | None,
    classes: Sequence[LandClass],
    pixels: Array,
    groups: Array | None,
    shares: Array,
) -> list[ClassLabels]:
    """Return the report's `classes`. There are no `groups` where a bundle is the teacher."""
    counts = np.zeros((len(classes), len(classes)))
    if held:
        np.add.at(counts, (held.classes, held.said), 1)
    rates = counts / counts.sum(axis=1, keepdims=True).clip(min=1)
    return [
        {
            "id": entry.id,
            "name": entry.name,
            "labelled_pixels": int(pixels[index]),
            "groups": 0 if groups is None else int(groups[index]),
            "too_few_labels": groups is not None and bool(groups[index] < ENOUGH_GROUPS),
            "mapped_share": float(shares[index]),
            "recall": float(rates[index, index]) if counts[index].any() else None,
            "confused_with": [
                {"id": classes[other].id, "name": classes[other].name, "share": float(rate)}
                for other, rate in sorted(enumerate(rates[index]), key=lambda pair: -pair[1])
                if other != index and rate >= _CONFUSED_SHARE
            ],
        }
        for index, entry in enumerate(classes)
    ]
