"""The stated accuracy and its interval, from answers on held-out label groups."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from rsdeploy.labels import Confusion
from rsdeploy.results import ClassLabels, Validation
from rsdeploy_runtime.core import Array, LandClass

ENOUGH_GROUPS = 5
"""With fewer, a class's accuracy says little about its other ground."""

_LEAST_SHARE, _LABELS_IN_A_GROUP, _CONFUSED_SHARE = 0.002, 1.5, 0.15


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
    stated = float(np.clip(weights @ held.chances - shortfall, 0, 1))
    # Jeffreys' interval. Labels count half where their class has too few groups.
    count = effective_labels(held.groups, weights, is_right)
    count /= 1 + shares[groups < ENOUGH_GROUPS].sum()
    low, high = stats.beta.ppf([0.025, 0.975], stated * count + 0.5, (1 - stated) * count + 0.5)
    # Of a class that was never held out, nothing is known.
    judged = shares[np.unique(held.classes)].sum()
    return {
        **confusion.scores({entry.id: entry.name for entry in classes}),
        "overall_accuracy": stated,
        "interval": [min(low * judged, stated), max(1 - (1 - high) * judged, stated)],
        "teacher_accuracy": float(weights @ is_right),
        "groups": int(groups.sum()),
    }


def describe_labels(
    held: HeldOut | None, classes: Sequence[LandClass], pixels: Array, groups: Array, shares: Array
) -> list[ClassLabels]:
    """Return the report's `classes`: each one's labels, share of the map, and confusions."""
    counts = np.zeros((len(classes), len(classes)))
    if held:
        np.add.at(counts, (held.classes, held.said), 1)
    rates = counts / counts.sum(axis=1, keepdims=True).clip(min=1)
    return [
        {
            "id": entry.id,
            "name": entry.name,
            "labelled_pixels": int(pixels[index]),
            "groups": int(groups[index]),
            "too_few_labels": bool(groups[index] < ENOUGH_GROUPS),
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
