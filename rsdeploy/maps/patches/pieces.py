"""Finds a map's patches piece by piece. Only those that reach a piece's rim are remembered."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdeploy.labels import UNLABELLED, Labels
from rsdeploy_runtime.core import Array, BudgetError, Window, import_extra, resident_bytes

ENCLOSED = -1
_RIM_PART_BYTES = 100  # What a part at a rim takes, in the tables here and in those of merging.


def load_scipy() -> Any:
    """Import `scipy.sparse`. A memory plan must come after this, to count what it takes."""
    import_extra("scipy.sparse.csgraph", "formats")
    return import_extra("scipy.sparse", "formats")


@dataclass(frozen=True)
class Room:
    """The bytes that work may still take, of the `budget` of the whole process."""

    budget: int
    free: int

    @classmethod
    def left_of(cls, budget: int) -> "Room":
        load_scipy()
        return cls(budget, budget - resident_bytes())

    def less(self, taken: int) -> "Room":
        return Room(self.budget, self.free - taken)

    def require(self, needed: float, what: str, likely: float = 0, advice: str = "") -> None:
        """Refuse to go on without `needed` bytes, and ask for those or the `likely` total."""
        if needed > self.free:
            enough = math.ceil((self.budget - self.free + max(needed, likely)) / 1e6) + 4
            raise BudgetError(
                f"{self.budget / 1e6:g} MB of memory is too little for {what}. "
                f"Pass --max-memory {enough}MB or more{advice}."
            )


class Piece:
    """The parts of patches in a window, and in the row above it and the column to its left.

    By that overlap, any two pixels that share a side are together in some piece.

    Attributes:
        parts: (rows, columns): each pixel's part, the overlap included.
        classes: Each part's class.
        sizes: Each part's pixels within the window.
        at_rim: Whether each part has a class, and may go on in another piece.
    """

    def __init__(self, labels: Labels, window: Window) -> None:
        self.window, self._columns = window, labels.grid.shape[1]
        numbers = labels.read(window._replace(top=window.top - 1, left=window.left - 1))
        numbers[0, 0] = UNLABELLED  # It shares no side with the window.
        # Runs along the rows are far fewer than pixels.
        starts = np.ones(numbers.shape, bool)
        starts[:, 1:] = numbers[:, 1:] != numbers[:, :-1]
        self._starts, self._width = np.flatnonzero(starts), numbers.shape[1]
        self._uppers = np.flatnonzero(starts[:-1] | starts[1:])
        upper = self._uppers[numbers.flat[self._uppers] == numbers[1:].flat[self._uppers]]
        runs = (
            np.searchsorted(self._starts, upper + step, "right") - 1 for step in (0, self._width)
        )
        self._run_parts = connected_components(*runs, count=len(self._starts))
        lengths = np.diff(self._starts, append=numbers.size)
        self.parts = np.repeat(self._run_parts, lengths).reshape(numbers.shape)
        self.classes = np.empty(self._run_parts.max() + 1, np.int32)
        self.classes[self._run_parts] = numbers.flat[self._starts]
        inner = np.where(self._starts < self._width, 0, lengths - (self._starts % self._width == 0))
        self.sizes = np.bincount(self._run_parts, inner).astype(np.int64)
        self.at_rim = np.zeros(len(self.classes), bool)
        self.at_rim[self.parts[[0, -1]]] = self.at_rim[self.parts[:, [0, -1]]] = True
        self.at_rim &= self.classes != UNLABELLED

    @property
    def inner_parts(self) -> Array:
        """The `parts` without the overlap."""
        return self.parts[1:, 1:]

    def contacts(self) -> tuple[Array, Array, Array]:
        """Return pairs of parts that share a side, and when a scan of the map would meet it."""
        beside = self._starts[self._starts % self._width > 0]
        later = np.concatenate([self._uppers + self._width, beside])
        is_beside = np.arange(len(later)) >= len(self._uppers)
        flat = self.parts.ravel()
        first, second = flat[later - np.where(is_beside, 1, self._width)], flat[later]
        has_class = self.classes != UNLABELLED
        kept = (first != second) & has_class[first] & has_class[second]
        rows, columns = np.divmod(later[kept], self._width)
        place = (rows + self.window.top) * (self._columns + 1) + columns + self.window.left
        return first[kept], second[kept], 2 * place + is_beside[kept]


class Patches:
    """Reads the map once, to join the parts at the rims into patches.

    Attributes:
        sizes: The pixels of each patch that reaches a rim.
        classes: Their classes.
        last_pieces: For each of them, the index of the last piece that it is in.
        room: What is left beside these.
    """

    def __init__(self, labels: Labels, side: int, room: Room, name: str) -> None:
        self._labels, self.windows = labels, labels.grid.window.split((side, side))
        above, left = np.full(labels.grid.shape[1], ENCLOSED), np.empty(0, int)
        links, tables, count = [np.empty((2, 0), np.int32)], [], 0
        for index, window in enumerate(self.windows):
            piece, columns = Piece(labels, window), window.slices[1]
            numbers = np.where(piece.at_rim, count + np.cumsum(piece.at_rim) - 1, ENCLOSED)
            links.append(_links(above[columns], numbers[piece.parts[0, 1:]]))
            if window.left:
                links.append(_links(left, numbers[piece.parts[1:, 0]]))
            above[columns], left = numbers[piece.parts[-1, 1:]], numbers[piece.parts[1:, -1]]
            table = piece.sizes, piece.classes, np.full(len(numbers), index)
            tables.append(np.array(table, np.int32)[:, piece.at_rim])
            count += tables[-1].shape[1]
            needed = count * _RIM_PART_BYTES
            likely = 1.2 * needed * len(self.windows) / (index + 1)
            room.require(needed, f"the patches of {name}", likely)
        self.room = room.less(count * _RIM_PART_BYTES)
        self._patches = connected_components(*np.hstack(links), count=count)
        sizes, classes, pieces = np.hstack(tables)
        self.sizes = np.bincount(self._patches, sizes).astype(np.int64)
        self.classes, self.last_pieces = np.zeros((2, len(self.sizes)), np.int32)
        self.classes[self._patches] = classes
        np.maximum.at(self.last_pieces, self._patches, pieces)

    def pieces(self) -> Iterator[tuple[Piece, Array]]:
        """Read the map again: each piece, and its parts' patches or `ENCLOSED`."""
        count = 0
        for window in self.windows:
            piece = Piece(self._labels, window)
            patches, at_rim = np.full(len(piece.classes), ENCLOSED), int(piece.at_rim.sum())
            patches[piece.at_rim] = self._patches[count : count + at_rim]
            count += at_rim
            yield piece, patches


def _links(first: Array, second: Array) -> Array:
    """Return the pairs of parts that two pieces make of the same pixels."""
    is_new = (second != ENCLOSED) & (np.diff(second, prepend=ENCLOSED) != 0)
    return np.array([first[is_new], second[is_new]], np.int32)


def connected_components(*ends: Array, count: int) -> Array:
    """Return the component of each of so many nodes, given both `ends` of their links."""
    sparse = load_scipy()
    graph = sparse.coo_array((np.ones(len(ends[0]), bool), ends), shape=(count, count))
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1])
