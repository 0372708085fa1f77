"""Chooses the windows that training reads, so that its memory does not grow with the scene."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from rsdeploy.labels.base import UNLABELLED, Labels
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.windows import Window

SQUARE = 32
_MOST_FOR_A_CLASS = 5000
_SAMPLE_WINDOWS = 32


class Site(NamedTuple):
    """A scene and its labels."""

    scene: Scene
    labels: Labels


class Area(NamedTuple):
    """A window of the site with this index."""

    site: int
    window: Window


def labelled_areas(
    labels: Sequence[Labels], side: int, border: int, most_pixels: int, random: np.random.Generator
) -> tuple[list[Area], Counter[int]]:
    """Boxes around the labels, within squares of `side`, and how many labels each class has.

    Where all boxes with their borders exceed `most_pixels`, classes take turns to pick one of
    theirs at random, so rare classes keep all of theirs.
    """
    drawn: defaultdict[int, list[tuple[float, Area]]] = defaultdict(list)
    counts: Counter[int] = Counter()
    pieces = ((site, *piece) for site, each in enumerate(labels) for piece in each.scan())
    for site, piece, piece_labels in pieces:
        for square in piece.split((side, side)):
            part = square.within(piece_labels, piece)
            rows, columns = np.nonzero(part != UNLABELLED)
            if not rows.size:
                continue
            top = square.top + int(rows.min())
            left = square.left + int(columns.min())
            box = Window.at(top, left, (int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1))
            found = Counter(part[rows, columns].tolist())
            counts.update(found)
            for number in sorted(found):
                heapq.heappush(drawn[number], (random.random(), Area(site, box)))
                if len(drawn[number]) > _MOST_FOR_A_CLASS:
                    heapq.heappop(drawn[number])

    chosen: set[Area] = set()
    pixels = 0
    for turn in zip_longest(*(sorted(drawn[number]) for number in sorted(drawn))):
        new = {entry[1] for entry in turn if entry} - chosen
        chosen |= new
        pixels += sum(area.window.grown(border).area for area in new)
        if pixels >= most_pixels:
            break
    return sorted(chosen), counts


def scene_sample(
    scenes: Sequence[Window], areas: list[Area], random: np.random.Generator
) -> list[Area]:
    """Squares from all over the scenes, and as many from around the labels."""
    shape = SQUARE, SQUARE
    grids = np.array([[-(-size // SQUARE) for size in scene.shape] for scene in scenes])
    ends = grids.prod(axis=1).cumsum()
    squares = set()
    for index in random.choice(ends[-1], min(ends[-1], _SAMPLE_WINDOWS), replace=False):
        site = int(np.searchsorted(ends, index, side="right"))
        row, column = divmod(int(index - ends[site] + grids[site].prod()), int(grids[site, 1]))
        squares.add(Area(site, Window.at(row * SQUARE, column * SQUARE, shape)))
    for index in random.permutation(len(areas))[:_SAMPLE_WINDOWS]:
        site, window = areas[index]
        squares.add(Area(site, next(window.lattice(shape))))
    return sorted(Area(site, square & scenes[site]) for site, square in squares)
