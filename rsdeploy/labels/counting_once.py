"""Counts each label once in a score: two points in one pixel, or one label under two maps."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from rsdeploy.labels.confusion_matrix import Confusion
from rsdeploy.labels.interface import UNLABELLED, Labels
from rsdeploy.labels.overlapping_scenes import (
    LOOKUP_PIECE,
    classes_at,
    lie_in,
    neighbours_of,
    pixel_centres,
)
from rsdeploy_runtime.core import Array, Window

_Neighbour = tuple[Labels, Labels, bool]
"""The `truth` and the `cover` of another scene on the same ground, and whether it comes first."""


class ScoringLabels:
    """One scene's labels, as a score counts them.

    A label's weight of 1 is shared equally among the maps that give it a class. If none does, it
    is one error, of the first scene that has it.

    Args:
        cover: Marks the pixels that this scene's map gives a class.
        is_per_scene: Whether each scene has a file of labels, so that a neighbour may lack a label.
    """

    def __init__(
        self,
        truth: Labels,
        cover: Labels,
        neighbours: Sequence[_Neighbour] = (),
        is_per_scene: bool = False,
    ) -> None:
        self.truth, self._cover = truth, cover
        self._neighbours, self._is_per_scene = neighbours, is_per_scene
        self._points = truth.points()
        self._points_by_piece = defaultdict[tuple[int, ...], list[int]](list)
        pieces = (self._points[1::-1].T // LOOKUP_PIECE).astype(int).tolist()
        for index, piece in enumerate(pieces):
            self._points_by_piece[tuple(piece)].append(index)

    def count(self, confusion: Confusion, window: Window, true: Array, said: Array) -> None:
        """Add a window to a score. `true` is what `truth` reads there, and `said` is the map."""
        if not self._neighbours and not self._points.size:
            confusion.add(true, said)
            return
        for places, classes in self.listed(window, true):
            columns, rows = places.astype(int)
            mapped = said[rows - window.top, columns - window.left]
            confusion.add(classes, mapped, self._weights(places) if self._neighbours else None)

    def listed(self, window: Window, true: Array) -> Iterator[tuple[Array, Array]]:
        """Yield a window's labels in batches: (2, count) of columns and rows, and their classes.

        Each point is a label. So is each labelled pixel that holds no point.
        """
        for piece in window.split(LOOKUP_PIECE):
            numbers = piece.within(true, window)
            is_labelled = numbers != UNLABELLED
            if is_labelled.any():
                points = self._points_in(piece)
                pixels = points[1].astype(int) - piece.top, points[0].astype(int) - piece.left
                points = points[:, is_labelled[pixels]]  # --area and --exclude may leave some out.
                is_labelled[pixels] = False
                places = np.hstack([pixel_centres(piece, is_labelled), points[:2]])
                yield places, np.concatenate([numbers[is_labelled], points[2].astype(np.int32)])

    def _points_in(self, piece: Window) -> Array:
        key = piece.top // LOOKUP_PIECE[0], piece.left // LOOKUP_PIECE[1]
        points = self._points[:, self._points_by_piece.get(key, [])]
        return points[:, lie_in(piece, points)]

    def _weights(self, places: Array) -> Array:
        def is_marked(layer: Labels, asked: Array) -> Array:
            marks = asked.copy()
            marks[asked] = classes_at(layer, self.truth.grid, places[:, asked]) >= 0
            layer.close()  # There may be more neighbours than open files.
            return marks

        everywhere = np.ones(places.shape[1], bool)
        is_covered = is_marked(self._cover, everywhere)
        maps, counts_elsewhere = np.ones(len(everywhere)), ~everywhere
        for truth, cover, comes_first in self._neighbours:
            is_covered_too = is_marked(cover, everywhere)
            maps += is_marked(truth, is_covered_too) if self._is_per_scene else is_covered_too
            counts_elsewhere |= is_covered_too
            if comes_first:
                counts_elsewhere |= is_marked(truth, ~is_covered & ~counts_elsewhere)
        return np.where(is_covered, 1 / maps, ~counts_elsewhere)


def scoring_labels(
    truths: Sequence[Labels], covers: Sequence[Labels], is_per_scene: bool
) -> list[ScoringLabels]:
    """Return each scene's labels, with its neighbours. The arguments are as for `ScoringLabels`."""
    scored = []
    for scene, others in enumerate(neighbours_of(truths)):
        neighbours = [(truths[other], covers[other], other < scene) for other in others]
        scored.append(ScoringLabels(truths[scene], covers[scene], neighbours, is_per_scene))
    return scored
