"""What each pixel, by itself, says of change; and how much a true change says in this scene."""

from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core import Array

UNSEEN = 255
FULL = 255
"""The strength of a pixel that goes from certainly one cover to certainly another."""

_CLEAR_ODDS = 2
_NOISE_MULTIPLE = 4
_LEAST_CLEAR, _MOST_CLEAR = 0.3, 0.8


class Evidence(NamedTuple):
    """Six planes of bytes, however many covers there are.

    Attributes:
        before: The index of the first date's likeliest cover, or `UNSEEN`. `after` is the second's.
        lost: The cover that the pixel would have lost: `before` if the dates differ, and else the
            one whose probability fell most. `gained` is its counterpart.
        strength: How far the probabilities moved between those two, up to `FULL`. It is 0 where a
            date did not see the pixel.
        conflict: 1 where each date clearly prefers its own cover to the other's, so that no one
            cover suits both.
    """

    before: Array
    after: Array
    lost: Array
    gained: Array
    strength: Array
    conflict: Array

    @property
    def is_seen(self) -> Array:
        return np.asarray((self.before != UNSEEN) & (self.after != UNSEEN))


def weigh(before: Array, after: Array) -> tuple[Evidence, Array]:
    """Compare (covers, rows, columns) of two dates, which are 0 where a date saw nothing.

    Return the evidence and its part of the histograms that `clear_strength` takes.
    """
    (first, first_top), (second, second_top) = _largest(before), _largest(after)
    is_seen, differs = (first_top > 0) & (second_top > 0), first != second
    rise = after - before
    gained = np.where(differs, second, _largest(rise)[0])
    lost = np.where(differs, first, _largest(np.negative(rise, out=rise))[0])
    was, now = ((_at(date, lost), _at(date, gained)) for date in (before, after))
    moved = np.abs(_softened(*was) - _softened(*now))
    strength = _as_bytes((moved[0] + moved[1] + moved[2]) / 2 * is_seen)
    conflict = differs & (was[0] > _CLEAR_ODDS * was[1]) & (now[1] > _CLEAR_ODDS * now[0])
    tops = _as_bytes(np.concatenate([first_top[is_seen], second_top[is_seen]]))
    histograms = [np.bincount(v, minlength=FULL + 1) for v in (tops, strength[is_seen & ~differs])]
    first[first_top == 0], second[second_top == 0] = UNSEEN, UNSEEN
    evidence = Evidence(first, second, lost, gained, strength, conflict.view(np.uint8))
    return evidence, np.array(histograms)


def clear_strength(histograms: Array, covers: int) -> int:
    """Return the strength from which a pixel speaks for change as clearly as one can.

    That is the strength of a swap between two covers, for a pixel as sure as the scene's median
    one: a model from few labels is never very sure. But it stays well above the median strength
    where the dates agree, which is their noise. Neither depends on how much has changed.
    """
    sureness, noise = (_median(counts) / FULL for counts in histograms)
    shares = _softened(np.array(sureness), np.array((1 - sureness) / (covers - 1)))
    clear = max(shares[0] - shares[1], _NOISE_MULTIPLE * noise)
    return round(FULL * float(np.clip(clear, _LEAST_CLEAR, _MOST_CLEAR)))


def _softened(first: Array, second: Array) -> Array:
    """Return the shares of two covers and of all others, in proportion to their square roots.

    A fall from 99% to 75% then counts for more than one from 62% to 38%, as it does in odds.
    """
    roots = np.sqrt(np.array([first, second, np.maximum(1 - first - second, 0)]))
    return np.asarray(roots / (roots[0] + roots[1] + roots[2]))


def _largest(planes: Array) -> tuple[Array, Array]:
    """Return the index and the value of the largest plane. `argmax` is slow across planes."""
    index, largest = np.zeros(planes.shape[1:], np.uint8), planes[0].copy()
    for number, plane in enumerate(planes[1:], start=1):
        np.maximum(index, (plane > largest) * np.uint8(number), out=index)
        np.maximum(largest, plane, out=largest)
    return index, largest


def _at(planes: Array, index: Array) -> Array:
    places = index.astype(np.intp).ravel() * index.size + np.arange(index.size)
    return np.asarray(planes.ravel()[places].reshape(index.shape))


def _as_bytes(shares: Array) -> Array:
    return np.asarray(np.rint(np.minimum(shares, 1) * FULL).astype(np.uint8))


def _median(counts: Array) -> int:
    return int(np.searchsorted(np.cumsum(counts), counts.sum() / 2))
