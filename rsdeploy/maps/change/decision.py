"""Finds the patches of change in the evidence of single pixels.

1. A square of pixels has changed if their evidence about one cover, summed, pays a price for its
   area and another for its outline. So change is rare, and the smaller a patch, the clearer it
   must be. Noise points at many covers, or both ways, and adds up to little.
2. Within those squares, each pixel is decided by its own evidence and its neighbours' decisions.
3. Neighbours vote on what a changed pixel was and became.

Sums are of whole numbers and reach at most `REACH` pixels, so tiles cannot show.
"""

from collections.abc import Iterator

import numpy as np

from rsdeploy.labels import UNLABELLED
from rsdeploy.maps.change.evidence import Evidence
from rsdeploy.maps.change.transitions import UNCHANGED, Transitions
from rsdeploy_runtime.core import Array

_CLEAR = 100  # Evidence is in hundredths of that of a pixel that has clearly changed.
_RADII = (1, 2, 4, 7)  # Squares of 3, 5, 9 and 15 pixels.
_AREA_PRICE, _SIDE_PRICE = 22, 165
_LEAST_CONFLICT = 0.4  # Of a square. It is no change if one date merely is unsure, as in haze.
_START, _NEIGHBOUR_VOTE, _PIXEL_PRICE, _LEAST_NEIGHBOURS = 50, 14, 80, 2
_ROUNDS = 3
_OWN_VOTES = 3  # With three, a corner between two kinds of change stays, and a stray pixel goes.

REACH = 1 + _RADII[-1] + (_RADII[-1] + 1) + _ROUNDS + 1
"""How far a decision looks: for a moved boundary, across a square, and then round by round."""


def decide(evidence: Evidence, clear_strength: int, transitions: Transitions) -> Array:
    """Return the class numbers of a change map, with `UNLABELLED` where a date saw nothing."""
    is_seen = evidence.is_seen
    numbers = np.where(is_seen, np.int32(UNCHANGED), np.int32(UNLABELLED))
    differs = is_seen & (evidence.before != evidence.after)
    if not differs.any():
        return numbers
    weight = np.minimum(evidence.strength.astype(np.int16) * _CLEAR // clear_strength, _CLEAR)
    is_moved = differs & _may_have_moved(evidence)
    squares = is_seen & _changed_squares(
        evidence, weight * ~is_moved, evidence.conflict * ~is_moved
    )
    if not squares.any():
        return numbers
    changed = squares & differs & (weight > _START)
    for _ in range(_ROUNDS):
        neighbours = _box_sums(changed, 1) - changed
        is_paid = weight + _NEIGHBOUR_VOTE * neighbours > _PIXEL_PRICE
        changed = squares & is_paid & (neighbours >= _LEAST_NEIGHBOURS)
    kinds = transitions.numbers(evidence.lost, evidence.gained)
    votes = (1 + weight * differs) * (changed & (kinds != UNCHANGED))
    numbers[changed] = _elected(kinds, votes, changed)
    return numbers


def _may_have_moved(evidence: Evidence) -> Array:
    """Mark the pixels where each date has the other's cover next door, as at a shifted boundary."""
    was_near, is_near = np.zeros((2, *evidence.before.shape), bool)
    for before, after in zip(_around(evidence.before), _around(evidence.after), strict=True):
        was_near |= before == evidence.after
        is_near |= after == evidence.before
    return np.asarray(was_near & is_near)


def _changed_squares(evidence: Evidence, weight: Array, conflict: Array) -> Array:
    """Mark the squares that have changed, each with a rim of one pixel."""
    prices: dict[int, Array] = {}
    near_any = np.zeros(weight.shape, bool)
    for radius in _RADII:
        seen = _box_sums(evidence.is_seen, radius)
        area = np.arange((2 * radius + 1) ** 2 + 1)
        price = (_AREA_PRICE * area + _SIDE_PRICE * np.sqrt(area)).astype(np.int16)[seen]
        # No one cover has more evidence than all together, and most squares fail on that.
        is_open = _box_sums(weight, radius) > price
        if is_open.any():
            is_open &= _box_sums(conflict, radius) > _LEAST_CONFLICT * seen
        if is_open.any():
            prices[radius] = np.where(is_open, price, np.iinfo(np.int16).max)
            near_any |= _box_sums(is_open, radius) > 0
    centres = {radius: np.zeros(weight.shape, bool) for radius in prices}
    involved = np.append(evidence.lost[near_any], evidence.gained[near_any])
    for cover in np.flatnonzero(np.bincount(involved)).tolist():
        gain = weight * (evidence.gained == cover) - weight * (evidence.lost == cover)
        for radius, price in prices.items():
            centres[radius] |= np.abs(_box_sums(gain, radius)) > price
    squares = np.zeros(weight.shape, bool)
    for radius, is_centre in centres.items():
        squares |= _box_sums(is_centre, radius + 1) > 0
    return squares


def _elected(kinds: Array, votes: Array, changed: Array) -> Array:
    """Return for each changed pixel the kind that has the most votes in its 3 x 3 pixels."""
    candidates = np.array([plane[changed] for plane in _around(kinds)])
    ballots = np.array([plane[changed] for plane in _around(votes)])
    ballots[len(ballots) // 2] *= _OWN_VOTES
    best, most = np.full(candidates.shape[1], UNCHANGED), np.zeros(candidates.shape[1], np.int16)
    for candidate in candidates:
        total = (ballots * (candidates == candidate)).sum(axis=0, dtype=np.int16)
        best, most = np.where(total > most, candidate, best), np.maximum(total, most)
    return best


def _around(plane: Array) -> Iterator[Array]:
    """Yield a plane moved to each of the 3 x 3 places. Its edge repeats."""
    padded, (rows, columns) = np.pad(plane, 1, "edge"), plane.shape
    for row, column in np.ndindex(3, 3):
        yield padded[row : row + rows, column : column + columns]


def _box_sums(plane: Array, radius: int) -> Array:
    """Return the sum over the square around each pixel. The largest fits 16 bits."""
    padded, (rows, columns) = np.pad(plane.astype(np.int16), radius), plane.shape
    down = padded[:rows].copy()
    for step in range(1, 2 * radius + 1):
        down += padded[step : step + rows]
    sums = down[:, :columns].copy()
    for step in range(1, 2 * radius + 1):
        sums += down[:, step : step + columns]
    return sums
