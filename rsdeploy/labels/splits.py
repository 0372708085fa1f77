"""Divides one set of labels into training and test labels. It depends on the labels alone."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from rsdeploy.labels.interface import LARGE_PIECE, UNLABELLED, Labels, LabelSubset, count_classes
from rsdeploy.labels.overlapping_scenes import marked, near, neighbours_of
from rsdeploy_runtime.core import Array, InputError, Window

_MOST_RANKED = 1_000_000  # Beyond this many training labels, a share is near enough.
_BLOCKS_ACROSS, _BLOCK_SIDES = 5, (8, 256)

_Side = Callable[[int, Window, Array], Array]
"""Goes from a scene's index, a window and its labels, to where they are on one side of a split."""
_Rule = tuple[_Side, _Side, int]
"""Where labels train, where they test, and the gap that test labels keep from training labels."""


def split_labels(labels: Sequence[Labels], split: str) -> tuple[list[Labels], list[Labels]]:
    """Return each scene's training and test labels, by `random:SHARE`, `per-class:N` or `blocks`.

    Ground that several scenes share takes its side in the first of them.
    """
    neighbours = neighbours_of(labels)
    unseen = [
        _not_in([labels[n] for n in others if n < site], labels[site])
        for site, others in enumerate(neighbours)
    ]
    is_training, is_test, gap = _rule(unseen, split)
    sides = [
        [LabelSubset(whole, partial(rule, site)) for site, whole in enumerate(unseen)]
        for rule in (is_training, is_test)
    ]
    training, test = (list[Labels](side) for side in sides)
    for site, others in enumerate(neighbours):
        if others:
            trains, tests = ([side[n] for n in (site, *others)] for side in sides)
            training[site], test[site] = _on_shared_ground(labels[site], trains, tests, gap)
    if not any(True for part in test for _ in part.scan()):
        raise InputError(
            f"--split {split} leaves none of {labels[0].name} for the test. "
            "Choose another split, or give --test-labels."
        )
    return training, test


def _rule(labels: Sequence[Labels], split: str) -> _Rule:
    kind, _, value = split.partition(":")
    if kind == "random" and re.fullmatch(r"0?\.\d*[1-9]\d*", value):
        return _at_random(labels, lambda count: max(1, round(float(value) * count)))
    if kind == "per-class" and value.isdecimal() and (wanted := int(value)):
        # A class with few labels keeps some for the test.
        return _at_random(labels, lambda count: wanted if count > wanted else -(-count // 2))
    if split == "blocks":
        return _by_blocks(labels)
    raise InputError(
        f"There is no split `{split}`. Write random:0.1 (a share between 0 and 1), "
        "per-class:20 or blocks."
    )


def _not_in(earlier: Sequence[Labels], whole: Labels) -> Labels:
    def is_unseen(window: Window, numbers: Array) -> Array:
        return ~marked(earlier, whole.grid, window, numbers != UNLABELLED)

    return LabelSubset(whole, is_unseen) if earlier else whole


def _on_shared_ground(
    whole: Labels, training: Sequence[Labels], test: Sequence[Labels], gap: int
) -> tuple[Labels, Labels]:
    """Return a scene's two parts, given those of itself and its neighbours."""

    def trains(window: Window, numbers: Array) -> Array:
        return marked(training, whole.grid, window, numbers != UNLABELLED)

    def tests(window: Window, numbers: Array) -> Array:
        is_test = marked(test, whole.grid, window, numbers != UNLABELLED)
        return is_test & ~near(training, whole.grid, window, is_test, gap)

    return LabelSubset(whole, trains), LabelSubset(whole, tests)


def _pieces(labels: Sequence[Labels]) -> Iterator[tuple[int, Window, Array]]:
    return ((site, *piece) for site, layer in enumerate(labels) for piece in layer.scan())


def _lots(site: int, window: Window) -> Array:
    """Return a number from 0 to 1 for each pixel, by the finaliser of SplitMix64."""
    rows, columns = (axis.astype(np.uint64) for axis in np.ogrid[window.slices])
    bits = (rows << np.uint64(22)) + columns + np.uint64((site + 1) << 44)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray(bits / 2.0**64)


def _at_random(labels: Sequence[Labels], wanted: Callable[[int], int]) -> _Rule:
    """Train each class on the `wanted` number of its pixels: those with the lowest lots."""
    counts = count_classes(labels, LARGE_PIECE)
    lowest = {n: np.empty(0) for n, count in counts.items() if wanted(count) <= _MOST_RANKED}
    for site, window, numbers in _pieces(labels):
        lots = _lots(site, window)
        for number, kept in lowest.items():
            ranked = np.sort(np.append(kept, lots[numbers == number]))
            lowest[number] = ranked[: wanted(counts[number])]
    limits = np.zeros(max(counts, default=0) + 1)
    for number, count in counts.items():
        limits[number] = lowest[number][-1] if number in lowest else wanted(count) / count

    def trains(site: int, window: Window, numbers: Array) -> Array:
        return np.asarray(_lots(site, window) <= limits[numbers])

    return trains, lambda *piece: ~trains(*piece), 0


def _by_blocks(labels: Sequence[Labels]) -> _Rule:
    """Give each square to the side that lacks its rarest class. Test labels keep a gap."""
    ground = sum(
        np.ptp(np.nonzero(numbers != UNLABELLED), axis=1).prod()
        for _, _, numbers in _pieces(labels)
    )
    side = int(np.clip(math.sqrt(ground) / _BLOCKS_ACROSS, *_BLOCK_SIDES))
    blocks: defaultdict[tuple[int, int, int], Counter[int]] = defaultdict(Counter)
    for site, window, numbers in _pieces(labels):
        for block in window.split((side, side)):
            part = block.within(numbers, window)
            if held := part[part != UNLABELLED].tolist():
                blocks[site, block.top // side, block.left // side].update(held)
    totals = sum(blocks.values(), Counter())
    rarest = {key: min(held, key=lambda n: (totals[n], n)) for key, held in blocks.items()}
    lead: Counter[int] = Counter()  # By how many pixels of each class training leads the test.
    training = set()
    for key in sorted(blocks, key=lambda k: (totals[rarest[k]], -blocks[k][rarest[k]], k)):
        if lead[rarest[key]] <= 0:
            training.add(key)
        (lead.update if key in training else lead.subtract)(blocks[key])
    gap = max(2, side // 10)

    def near_training(reach: int, site: int, window: Window, _: Array) -> Array:
        is_near = np.zeros(window.shape, bool)
        for block in window.grown(reach).lattice((side, side)):
            if (site, block.top // side, block.left // side) in training:
                (block.grown(reach) & window).within(is_near, window)[...] = True
        return is_near

    return partial(near_training, 0), lambda *piece: ~near_training(gap, *piece), gap
