"""Holds the ballots of unfinished cells, and counts them into tiles of the map."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from rsdeploy.mapping.merging.ballots import SUPPORT, Ballot
from rsdeploy.mapping.merging.contributions import Contributions
from rsdeploy.mapping.merging.placement import CELL, pixels_of
from rsdeploy.mapping.merging.scratch_file import ScratchFile, Stored
from rsdeploy_runtime.core import (
    Array,
    BallotFormat,
    PixelCounts,
    Shape,
    Tile,
    Window,
    count_votes,
    load_kernels,
)

_NO_SUPPORT = np.zeros(SUPPORT, np.uint16)
_UNREACHED = BallotFormat.SUPPORT_SIDE - BallotFormat.SUPPORT_REACH


class _Waiting(NamedTuple):
    scene: int
    counts: PixelCounts
    arrays: Stored


class BallotBox:
    """Takes ballots on one thread. Between passes, any threads may count different cells.

    Attributes:
        depth: How many scenes touch each cell. Those with several get votes; the others, decisions.
    """

    def __init__(
        self, scratch: ScratchFile, depth: Array, map: Window, numbers: Array, planes: int
    ) -> None:
        """Tiles get so many `planes`: classes, then confidence, and then probabilities."""
        self._scratch, self.depth, self._map = scratch, depth, map
        self._numbers, self._planes, self._kernels = numbers, planes, load_kernels()
        self._waiting: defaultdict[Shape, list[_Waiting]] = defaultdict(list)
        self._surroundings: defaultdict[Shape, dict[int, Stored]] = defaultdict(dict)
        self._support: dict[Shape, Array] = {}

    def add(self, scene: int, ballots: Iterable[Ballot]) -> None:
        for cell, counts, support, arrays in ballots:
            self._support[cell] = self._support.get(cell, _NO_SUPPORT) + support
            if arrays:
                self._waiting[cell].append(_Waiting(scene, counts, self._scratch.put(arrays)))

    def end_pass(self, scene: int, cells: Array) -> None:
        """Keep what the weights of the scene's votes on these cells need of their neighbours."""
        side, inner = BallotFormat.SUPPORT_SIDE, slice(_UNREACHED, -_UNREACHED)
        around = np.empty((3, side, 3, side), np.uint16)
        for row, column in cells[self.depth[tuple(cells.T)] > 1].tolist():
            if not (cast := self._waiting.get((row, column))) or cast[-1].scene != scene:
                continue
            for down, across in product(range(3), repeat=2):
                neighbour = row + down - 1, column + across - 1
                around[down, :, across] = self._support.get(neighbour, _NO_SUPPORT)
            near = around.reshape(3 * side, -1)[inner, inner].copy()
            self._surroundings[row, column][scene] = self._scratch.put([near])
        self._support.clear()

    def count(self, cells: Window) -> tuple[Tile, Contributions]:
        """Return the tile of these cells, on which all scenes have voted, and forget them."""
        whole, contributions = pixels_of(cells), Contributions()
        planes = [np.zeros(whole.shape, np.uint16), np.full(whole.shape, self._numbers[-1])]
        shapes = [whole.shape, (len(self._numbers) - 1, *whole.shape)][: self._planes - 1]
        planes += [np.zeros(shape, np.float32) for shape in shapes]
        for cell in product(range(cells.top, cells.bottom), range(cells.left, cells.right)):
            if cast := self._waiting.pop(cell, None):
                place = pixels_of(Window.at(*cell, (1, 1)))
                targets = [place.within(plane, whole) for plane in planes]
                if self.depth[cell] > 1:
                    shares = self._count_votes(cast, self._surroundings.pop(cell), targets)
                else:
                    shares = self._paste_decisions(cast, targets)
                for ballot, share in zip(cast, shares, strict=True):
                    contributions.add(ballot.scene, ballot.counts, share)
        window = whole & self._map
        states, labels, *floats = (window.within(plane, whole) for plane in planes)
        confidence = floats[0] if floats else np.broadcast_to(np.float32(0), window.shape)
        return Tile(window, labels, confidence, _counts(states), *floats[1:]), contributions

    def _paste_decisions(self, cast: list[_Waiting], targets: list[Array]) -> list[int]:
        for ballot in cast:
            arrays = self._scratch.take(ballot.arrays)
            has_state = True if arrays[0].all() else arrays[0] != 0
            for target, array in zip(targets, arrays, strict=True):
                np.copyto(target, array, where=has_state)
        return [BallotFormat.WHOLE_SHARE * ballot.counts.classified for ballot in cast]

    def _count_votes(
        self, cast: list[_Waiting], surroundings: dict[int, Stored], targets: list[Array]
    ) -> list[int]:
        near = {scene: self._scratch.take(stored)[0] for scene, stored in surroundings.items()}
        ballots = [self._scratch.take(ballot.arrays)[0] for ballot in cast]
        classes = len(self._numbers) - 1
        states, best = np.empty((2, *CELL), np.uint16)
        confidence = np.empty(CELL, np.float32)
        probabilities = np.empty((classes, *CELL), np.float32) if self._planes > 2 else None
        given = ballots, [near[ballot.scene] for ballot in cast], classes
        shares = count_votes(self._kernels, *given, states, best, confidence, probabilities)
        results = states, self._numbers.take(best), confidence, probabilities
        for target, result in zip(targets, results, strict=False):
            target[...] = result
        return shares


def _counts(states: Array) -> PixelCounts:
    with_data = int(np.count_nonzero(states >= BallotFormat.UNSEEN))
    return PixelCounts(
        with_data=with_data,
        unfamiliar=with_data - int(np.count_nonzero(states >= BallotFormat.FAMILIAR)),
        unseen=int(np.count_nonzero(states == BallotFormat.UNSEEN)),
        cloud=int(np.count_nonzero(states == BallotFormat.CLOUD)),
    )
