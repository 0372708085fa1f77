"""Answers about a change map, and what they tell of each cover's loss and gain."""

from collections.abc import Callable

import numpy as np

from rsdeploy.labels import LabelSet, is_no_class, plain
from rsdeploy.maps import UNCHANGED, MapFile, Transitions
from rsdeploy.results import AreaEstimate, EstimatedChange
from rsdeploy_runtime.core import Array, InputError, PathLike, Paths

_NO_CHANGE = {plain(words) for words in ("no change", "not changed", "same", "stable")}


def labels_of_change(
    paths: Paths, field: str | None, transitions: Transitions, map: PathLike
) -> LabelSet:
    """Open labels for a change map. They may name any transition, also one that it lacks."""
    labels = LabelSet(paths, field, transitions.names, is_scoring=True)
    for number in sorted(labels.names.keys() - transitions.names.keys()):
        answer = labels.names[number]
        covers = transitions.covers_in(answer)
        if plain(answer) in _NO_CHANGE or (covers and covers[0] == covers[1]):
            labels.renumber(number, UNCHANGED)
        elif not covers and not is_no_class(answer):  # Those have a refusal of their own.
            raise InputError(
                f"{labels.name} has `{answer}`, but {map} is a change map. Answer `unchanged`, or "
                f"what became what, like `{transitions.names[UNCHANGED + 1]}`."
            )
    labels.class_check(map)
    return labels


def estimate_changes(
    map: MapFile, ids: Array, estimate: Callable[[Array], AreaEstimate]
) -> list[EstimatedChange] | None:
    """Return each cover's loss and gain, if this is a change map.

    Each is estimated as one class, as the margins of its transitions do not add up.

    Args:
        map: Its `names` include those of the answers.
        ids: The classes that the map or the answers have.
        estimate: Gives the area of some classes together.
    """
    if (transitions := map.transitions) is None:
        return None
    pairs = {
        number: pair
        for number in ids.tolist()
        if (pair := transitions.pairs.get(number) or transitions.covers_in(map.name_of(number)))
    }
    involved = {cover for pair in pairs.values() for cover in pair}
    known = [cover for cover in transitions.covers if cover in involved]

    def area(cover: str, side: int) -> AreaEstimate:
        return estimate(np.array([n for n, pair in pairs.items() if pair[side] == cover], int))

    return [
        {"name": cover, "lost": area(cover, 0), "gained": area(cover, 1)}
        for cover in (*known, *sorted(involved - {*known}))
    ]
