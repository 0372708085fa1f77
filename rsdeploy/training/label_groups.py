"""Label groups, and the folds of cross-validation that keep each group whole.

A group is a connected area of one class: a polygon, a plot or a single point. Its pixels are so
alike that a classifier which has seen some of them says nothing about new ground on the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from skimage import measure

from rsdeploy.labels import UNLABELLED, Labels, neighbours_of
from rsdeploy.maps import connected_components
from rsdeploy.scene_statistics import principal_axes
from rsdeploy_runtime.core import Array
from rsdeploy_runtime.io import pixels_on_grid

FOLDS = 5
NEVER_HELD_OUT = -1
_DOMINANT_SHARE, _BLOCK_PIXELS = 2 / 3, 50
_GROUP_SIDE = 32
_ROW = 1 << 23  # Room for the widest scene, and a column to each side.


@dataclass(frozen=True)
class Groups:
    """For each pixel of a sample of the labels, what it is held out with.

    Attributes:
        groups: A number for its connected area. A long area counts as one group for each square.
        folds: A whole area has one fold, unless it is most of its class and so is cut into blocks.
            `NEVER_HELD_OUT` for a class that cannot be divided.
    """

    groups: Array
    folds: Array

    @classmethod
    def of(
        cls, labels: Sequence[Labels], places: Array, classes: Array, random: np.random.Generator
    ) -> "Groups":
        """Group pixels whose `places` are (pixels, 3): an index into `labels`, a row, a column."""
        areas = _connected_areas(labels, places, classes)
        points = _within_areas(labels, places, areas)
        units, folds = areas * FOLDS, np.full(len(areas), NEVER_HELD_OUT)
        load = np.zeros(FOLDS)
        for index in np.unique(classes):
            members = np.flatnonzero(classes == index)
            names, sizes = np.unique(areas[members], return_counts=True)
            is_dominant = sizes.max() > _DOMINANT_SHARE * len(members)
            if len(names) == 1 or (is_dominant and sizes.max() >= 2 * _BLOCK_PIXELS):
                largest = members[areas[members] == names[sizes.argmax()]]
                units[largest] += _blocks(points[largest])
            _, unit, sizes = np.unique(units[members], return_inverse=True, return_counts=True)
            if len(sizes) > 1:
                folds[members] = _deal(sizes, load, random)[unit]
        squares = np.column_stack([areas, points // _GROUP_SIDE])
        return cls(np.unique(squares, axis=0, return_inverse=True)[1].ravel(), folds)

    def counts(self, classes: Array, class_count: int = 0) -> Array:
        """Count each class's groups."""
        firsts = np.unique(self.groups, return_index=True)[1]
        return np.bincount(classes[firsts], minlength=class_count)


def _deal(sizes: Array, load: Array, random: np.random.Generator) -> Array:
    """Deal one class's units into folds, the largest first. `load` counts all classes so far."""
    folds, class_load = np.empty(len(sizes), int), np.zeros(FOLDS)
    for unit in np.lexsort((random.random(len(sizes)), -sizes)):
        folds[unit] = np.lexsort((load, class_load))[0]
        class_load[folds[unit]] += sizes[unit]
        load[folds[unit]] += sizes[unit]
    return folds


def _blocks(points: Array) -> Array:
    """Cut one area across its length into parts of equal size."""
    along = (points @ principal_axes(points, 1)[0]).round(3)
    count = int(np.clip(len(points) // _BLOCK_PIXELS, 2, FOLDS))
    return np.asarray(np.searchsorted(np.quantile(along, np.arange(1, count) / count), along))


def _within_areas(labels: Sequence[Labels], places: Array, areas: Array) -> Array:
    """Return each pixel's place from its area's corner, on the grid of that area's first scene."""
    points, sites = places[:, :0:-1] + 0.5, places[:, 0]
    homes = sites[np.unique(areas, return_index=True)[1]][areas]
    for site, home in set(zip(sites[sites != homes], homes[sites != homes], strict=True)):
        moved = (sites == site) & (homes == home)
        at_home = pixels_on_grid(points[moved].T, labels[site].grid, labels[home].grid)
        points[moved] = np.nan_to_num(at_home.T)
    corners = np.full((areas.max() + 1, 2), np.inf)
    np.minimum.at(corners, areas, points)
    return np.asarray(points - corners[areas])


def _connected_areas(labels: Sequence[Labels], places: Array, classes: Array) -> Array:
    """Number each pixel's area, which is followed through all labels and from scene to scene."""
    asked: list[list[tuple[Array, Array]]] = [[] for _ in labels]
    for site, others in enumerate(neighbours_of(labels)):
        here = np.flatnonzero(places[:, 0] == site)
        asked[site].append((here, places[here, 1:]))
        for other in others if here.size else []:
            centres = places[here, :0:-1].T + 0.5
            there = pixels_on_grid(centres, labels[site].grid, labels[other].grid)
            asked[other].append((here, np.floor(np.nan_to_num(there[::-1].T, nan=-1)).astype(int)))
    links, count = [], len(places)
    for site_labels, questions in zip(labels, asked, strict=True):
        pixels, points = map(np.concatenate, zip(*questions, strict=True))
        if pixels.size:
            areas = _areas_at(site_labels, points)
            # Where scenes disagree on a pixel's class, their areas must not join.
            keys = (areas * (classes.max() + 1) + classes[pixels])[areas >= 0]
            names, nodes = np.unique(keys, return_inverse=True)
            links.append([pixels[areas >= 0], count + nodes])
            count += len(names)
    joined = connected_components(*np.hstack(links), count=count)
    return np.unique(joined[: len(places)], return_inverse=True)[1]


def _areas_at(labels: Labels, points: Array) -> Array:
    """Number the area at each (row, column), or give -1. One piece is held at a time."""
    at_points, count, rims = np.full(len(points), -1), 0, []
    for window, numbers in labels.scan():
        areas, added = measure.label(numbers, UNLABELLED, return_num=True, connectivity=2)
        areas = np.where(areas > 0, areas + (count - 1), -1)
        count += added
        is_inside = ((points >= window[:2]) & (points < window[2:])).all(axis=1)
        at_points[is_inside] = areas[tuple((points[is_inside] - window[:2]).T)]
        is_rim = areas >= 0
        is_rim[1:-1, 1:-1] = False
        keys = (np.argwhere(is_rim) + window[:2]) @ [_ROW, 1]
        rims.append([keys, numbers[is_rim], areas[is_rim]])
    if not rims:
        return at_points
    rim = np.hstack(rims)
    keys, numbers, areas = rim[:, np.argsort(rim[0])]
    links = [np.empty((2, 0), int)]
    for step in (1, _ROW - 1, _ROW, _ROW + 1) if keys.size else ():
        other = np.searchsorted(keys, keys + step).clip(max=len(keys) - 1)
        touches = (keys[other] == keys + step) & (numbers[other] == numbers)
        links.append(np.stack([areas[touches], areas[other[touches]]]))
    joined = connected_components(*np.hstack(links), count=count).astype(np.int64)
    return np.where(at_points >= 0, joined[at_points], -1)
