"""Chooses the windows that training reads, so that its memory does not grow with the scene."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from rsdeploy.labels import UNLABELLED, Labels
from rsdeploy_runtime.core import Array, Buffer, Scene, Window

SQUARE = 32
_MOST_FOR_A_CLASS = 5000
_SAMPLE_WINDOWS = 32
_GROUND_SIDE, _GROUND_PIXELS, _MOST_EMPTY = 64, 300_000, 1000
_MOST_GROUND_PIXELS = 60_000
_MERGED_SIDE = 128


class LabelledScene(NamedTuple):
    """A scene and its labels."""

    scene: Scene
    labels: Labels


class SceneWindow(NamedTuple):
    """A window of the site with this index."""

    site: int
    window: Window

    def read(self, sites: Sequence[LabelledScene], sensor: str) -> Array:
        """(bands, rows, columns) of measurements, NaN where there are none."""
        # There may be more scenes than a process may have open files.
        with closing(sites[self.site].scene.sources[sensor]) as source:
            return source.read(self.window, Buffer()).values().reshape(-1, *self.window.shape)

    def read_labels(self, sites: Sequence[LabelledScene]) -> Array:
        with closing(sites[self.site].labels) as labels:
            return labels.read(self.window)


def labelled_areas(
    labels: Sequence[Labels], side: int, border: int, most_pixels: int, random: np.random.Generator
) -> tuple[list[SceneWindow], Counter[int]]:
    """Boxes around the labels, within squares of `side`, and how many labels each class has.

    Where all boxes with their borders exceed `most_pixels`, classes take turns to pick one of
    theirs at random, so rare classes keep all of theirs.
    """
    drawn: defaultdict[int, list[tuple[float, SceneWindow]]] = defaultdict(list)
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
                heapq.heappush(drawn[number], (random.random(), SceneWindow(site, box)))
                if len(drawn[number]) > _MOST_FOR_A_CLASS:
                    heapq.heappop(drawn[number])

    chosen: set[SceneWindow] = set()
    pixels = 0
    for turn in zip_longest(*(sorted(drawn[number]) for number in sorted(drawn))):
        new = {entry[1] for entry in turn if entry} - chosen
        chosen |= new
        pixels += sum(area.window.grown(border).area for area in new)
        if pixels >= most_pixels:
            break
    return sorted(chosen), counts


def scene_sample(
    scenes: Sequence[Window], areas: list[SceneWindow], random: np.random.Generator
) -> list[SceneWindow]:
    """Squares from all over the scenes, and as many from around the labels."""
    squares = set(_random_squares(scenes, SQUARE, _SAMPLE_WINDOWS, random))
    for index in random.permutation(len(areas))[:_SAMPLE_WINDOWS]:
        site, window = areas[index]
        square = next(window.lattice((SQUARE, SQUARE)))
        squares.add(SceneWindow(site, square & scenes[site]))
    return sorted(squares)


def ground_sample(
    sites: Sequence[LabelledScene], random: np.random.Generator
) -> tuple[list[SceneWindow], bool]:
    """Squares with data that stand for all the ground to be mapped, and whether they are all of it.

    They are in random order.
    """
    scenes = [site.scene.grid.window for site in sites]
    if sum(scene.area for scene in scenes) <= _GROUND_PIXELS:
        parts = (scene.split((_MERGED_SIDE,) * 2) for scene in scenes)
        return [SceneWindow(site, part) for site, own in enumerate(parts) for part in own], True
    chosen, pixels = [], 0
    for area in _random_squares(scenes, _GROUND_SIDE, _MOST_EMPTY, random):
        top, left, bottom, right = area.window
        middle = SceneWindow(area.site, Window.at((top + bottom) // 2, (left + right) // 2, (1, 1)))
        if not any(np.isnan(middle.read(sites, name)).any() for name in sites[0].scene.sources):
            chosen.append(area)
            pixels += area.window.area
        if pixels >= _GROUND_PIXELS:
            break
    return chosen, False


def ground_pixels(sites: Sequence[LabelledScene], areas: Sequence[SceneWindow]) -> dict[str, Array]:
    """For each sensor, (bands, pixels): an even sample of the areas' pixels that have all data."""
    step = -(-sum(area.window.area for area in areas) // _MOST_GROUND_PIXELS) | 1
    parts: dict[str, list[Array]] = {name: [] for name in sites[0].scene.sources}
    for area in areas:
        values = {n: area.read(sites, n).reshape(-1, area.window.area)[:, ::step] for n in parts}
        has_data = ~np.isnan(np.vstack([*values.values()])).any(axis=0)
        for name, own in values.items():
            parts[name].append(own[:, has_data])
    return {name: np.hstack(own) for name, own in parts.items()}


def merged(areas: Iterable[SceneWindow], border: int) -> list[SceneWindow]:
    """Neighbours as one box, where that takes fewer pixels than each with a border of its own."""
    neighbours: defaultdict[tuple[int, int, int], list[Window]] = defaultdict(list)
    for site, window in areas:
        neighbours[site, window.top // _MERGED_SIDE, window.left // _MERGED_SIDE].append(window)
    result = []
    for (site, *_), windows in neighbours.items():
        whole = union(windows)
        if whole.grown(border).area <= sum(window.grown(border).area for window in windows):
            windows = [whole]
        result += [SceneWindow(site, window) for window in windows]
    return result


def union(windows: Sequence[Window]) -> Window:
    """The least window around them all."""
    tops, lefts, bottoms, rights = zip(*windows, strict=True)
    return Window(min(tops), min(lefts), max(bottoms), max(rights))


def _random_squares(
    scenes: Sequence[Window], side: int, most: int, random: np.random.Generator
) -> Iterator[SceneWindow]:
    grids = np.array([[-(-size // side) for size in scene.shape] for scene in scenes])
    ends = grids.prod(axis=1).cumsum()
    for index in random.choice(ends[-1], min(ends[-1], most), replace=False):
        site = int(np.searchsorted(ends, index, side="right"))
        row, column = divmod(int(index - ends[site] + grids[site].prod()), int(grids[site, 1]))
        yield SceneWindow(site, Window.at(row * side, column * side, (side, side)) & scenes[site])
