"""Chooses the windows that training reads, so that its memory does not grow with the scene."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice, zip_longest
from typing import NamedTuple

import numpy as np

from rsdeploy.labels import UNLABELLED, LabelledScene, Labels
from rsdeploy.scene_statistics.pixels import read_bands
from rsdeploy_runtime.core import Array, Window

SQUARE = 32
_MOST_FOR_A_CLASS = 5000
_SAMPLE_WINDOWS = 32
_WHOLE_PIXELS = 220_000
_GROUND_SIDE, _GROUND_PIXELS, _MOST_EMPTY = 64, 180_000, 1000
_MOST_SEARCHED_PIXELS, _MOST_GROUND_PIXELS = 4_000_000, 60_000
_MERGED_SIDE = 128


class SceneWindow(NamedTuple):
    """A window of one `LabelledScene`; `site` is that scene's index."""

    site: int
    window: Window

    def read(self, sites: Sequence[LabelledScene], sensor: str) -> Array:
        """Return a sensor's (bands, rows, columns), NaN without data."""
        with sites[self.site].reading() as site:
            return read_bands(site.scene.sources[sensor], self.window)

    def read_labels(self, sites: Sequence[LabelledScene]) -> Array:
        with sites[self.site].reading() as site:
            return site.labels.read(self.window)


def labelled_areas(
    labels: Sequence[Labels], side: int, border: int, most_pixels: int, random: np.random.Generator
) -> tuple[list[SceneWindow], Counter[int]]:
    """Return boxes around the labels, within squares of `side`, and each class's label count.

    Where all boxes with their borders exceed `most_pixels`, classes take turns to pick one of
    theirs at random, so rare classes keep all of theirs.
    """
    drawn: defaultdict[int, list[tuple[float, SceneWindow]]] = defaultdict(list)
    counts: Counter[int] = Counter()
    for site, site_labels in enumerate(labels):
        for box, in_box in _label_boxes(site_labels, side):
            counts.update(in_box)
            for number in sorted(in_box):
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


def _label_boxes(labels: Labels, side: int) -> Iterator[tuple[Window, Counter[int]]]:
    """Yield the box around each square's labels, and how many each class has there."""
    for piece, numbers in labels.scan():
        for square in piece.split((side, side)):
            part = square.within(numbers, piece)
            if (places := np.argwhere(part != UNLABELLED) + square[:2]).size:
                box = Window(*places.min(axis=0).tolist(), *(places.max(axis=0) + 1).tolist())
                yield box, Counter(part[part != UNLABELLED].tolist())


def scene_sample(
    scenes: Sequence[Window], areas: list[SceneWindow], random: np.random.Generator
) -> list[SceneWindow]:
    """Return squares from all over the scenes, and as many from around the labels."""
    squares = set(random_windows(scenes, SQUARE, _SAMPLE_WINDOWS, random))
    for index in random.permutation(len(areas))[:_SAMPLE_WINDOWS]:
        site, window = areas[index]
        square = next(window.lattice((SQUARE, SQUARE)))
        squares.add(SceneWindow(site, square & scenes[site]))
    return sorted(squares)


class GroundSample(NamedTuple):
    """Squares with data that stand for all the ground, and how many pixels each of theirs does."""

    areas: list[SceneWindow]
    weight: float = 1.0

    @property
    def is_whole(self) -> bool:
        return self.weight == 1


def ground_sample(
    sites: Sequence[LabelledScene],
    is_enough: Callable[[Array], Array],
    random: np.random.Generator,
) -> GroundSample:
    """Return all the ground if it is small, and else squares in random order.

    `is_enough` marks the pixels that can get a class, from whether each (sensor, ...) has data.
    """
    scenes = [site.scene.grid.window for site in sites]
    if (total := sum(scene.area for scene in scenes)) <= _WHOLE_PIXELS:
        parts = enumerate(scene.split((_MERGED_SIDE,) * 2) for scene in scenes)
        return GroundSample([SceneWindow(site, part) for site, some in parts for part in some])
    chosen, pixels, tried = [], 0, 0
    for area in random_windows(scenes, _GROUND_SIDE, _MOST_EMPTY, random):
        tried += area.window.area
        # One row is quick to read, and mostly tells. A modest scene can be searched whole.
        searched = [_middle_row(area)] + [area] * (total <= _MOST_SEARCHED_PIXELS)
        if any(is_enough(_has_data(sites, part)).any() for part in searched):
            chosen.append(area)
            pixels += area.window.area
        if pixels >= _GROUND_PIXELS:
            break
    return GroundSample(chosen, total / tried)


def with_enough_data(
    sites: Sequence[LabelledScene], sample: list[SceneWindow], random: np.random.Generator
) -> list[SceneWindow]:
    """Return a `scene_sample`, with further squares if most of its own lack some sensor."""

    def has_all(area: SceneWindow) -> bool:
        return bool(_has_data(sites, _middle_row(area)).any(axis=(1, 2)).all())

    if 2 * sum(map(has_all, sample)) >= len(sample):
        return sample
    scenes = [site.scene.grid.window for site in sites]
    others = filter(has_all, random_windows(scenes, SQUARE, _MOST_EMPTY, random))
    return sorted({*sample, *islice(others, _SAMPLE_WINDOWS)})


def _middle_row(area: SceneWindow) -> SceneWindow:
    top, left, bottom, right = area.window
    return area._replace(window=Window.at((top + bottom) // 2, left, (1, right - left)))


def _has_data(sites: Sequence[LabelledScene], area: SceneWindow) -> Array:
    """Mark, as (sensors, rows, columns), the pixels that have data in some band."""
    sensors = (area.read(sites, name) for name in sites[0].scene.sources)
    return np.stack([~np.isnan(bands).all(axis=0) for bands in sensors])


def ground_pixels(sites: Sequence[LabelledScene], areas: Sequence[SceneWindow]) -> dict[str, Array]:
    """Return each sensor's (bands, pixels), NaN without data: an even sample of the areas."""
    step = -(-sum(area.window.area for area in areas) // _MOST_GROUND_PIXELS) | 1
    return {
        name: np.hstack(
            [a.read(sites, name).reshape(-1, a.window.area)[:, ::step].copy() for a in areas]
        )
        for name in sites[0].scene.sources
    }


def merged(areas: Iterable[SceneWindow], border: int) -> list[SceneWindow]:
    """Join neighbours into one box, where that takes fewer pixels than a border around each."""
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
    """Return the least window around them all."""
    tops, lefts, bottoms, rights = zip(*windows, strict=True)
    return Window(min(tops), min(lefts), max(bottoms), max(rights))


def random_windows(
    scenes: Sequence[Window], side: int, most: int, random: np.random.Generator
) -> Iterator[SceneWindow]:
    """Yield at most so many squares of the scenes' lattices of this side, in random order."""
    grids = np.array([[-(-size // side) for size in scene.shape] for scene in scenes])
    ends = grids.prod(axis=1).cumsum()
    for index in random.choice(ends[-1], min(ends[-1], most), replace=False):
        site = int(np.searchsorted(ends, index, side="right"))
        row, column = divmod(int(index - ends[site] + grids[site].prod()), int(grids[site, 1]))
        yield SceneWindow(site, Window.at(row * side, column * side, (side, side)) & scenes[site])
