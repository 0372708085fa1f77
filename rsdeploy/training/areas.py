"""Chooses the windows that training reads, so that its memory does not grow with the scene."""

import heapq
from collections import Counter, defaultdict
from itertools import zip_longest

import numpy as np

from rsdeploy.labels.raster import UNLABELLED, LabelRaster
from rsdeploy_runtime.scenes.windows import Window

_SQUARE = (32, 32)
_MOST_FOR_A_CLASS = 5000
_SAMPLE_WINDOWS = 32


def labelled_areas(
    labels: LabelRaster, border: int, most_pixels: int, random: np.random.Generator
) -> tuple[list[Window], Counter[int]]:
    """Boxes around the labels, and how many labels each class has in all.

    Where all boxes with their borders exceed `most_pixels`, classes take turns to pick one of
    theirs at random, so rare classes keep all of theirs.
    """
    drawn: defaultdict[int, list[tuple[float, Window]]] = defaultdict(list)
    counts: Counter[int] = Counter()
    for piece, piece_labels in labels.scan():
        for square in piece.split(_SQUARE):
            part = square.within(piece_labels, piece)
            rows, columns = np.nonzero(part != UNLABELLED)
            if not rows.size:
                continue
            top, left = square.top + int(rows.min()), square.left + int(columns.min())
            box = Window.at(top, left, (int(np.ptp(rows)) + 1, int(np.ptp(columns)) + 1))
            found = Counter(part[rows, columns].tolist())
            counts.update(found)
            for number in sorted(found):
                heapq.heappush(drawn[number], (random.random(), box))
                if len(drawn[number]) > _MOST_FOR_A_CLASS:
                    heapq.heappop(drawn[number])

    chosen: set[Window] = set()
    pixels = 0
    for turn in zip_longest(*(sorted(drawn[number]) for number in sorted(drawn))):
        new = {entry[1] for entry in turn if entry} - chosen
        chosen |= new
        pixels += sum(box.grown(border).area for box in new)
        if pixels >= most_pixels:
            break
    return sorted(chosen), counts


def scene_sample(scene: Window, areas: list[Window], random: np.random.Generator) -> list[Window]:
    """Squares from all over the scene, and as many from around the labels."""
    down, across = (-(-size // side) for size, side in zip(scene.shape, _SQUARE, strict=True))
    anywhere = random.choice(down * across, min(down * across, _SAMPLE_WINDOWS), replace=False)
    squares = {
        Window.at(index // across * _SQUARE[0], index % across * _SQUARE[1], _SQUARE)
        for index in anywhere.tolist()
    }
    for index in random.permutation(len(areas))[:_SAMPLE_WINDOWS]:
        squares.update(areas[index].lattice(_SQUARE))
    return sorted(square & scene for square in squares)
