"""Which labels validate, how the model scores on them, and its calibration."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import optimize, sparse, special

from rsdeploy.labels.accuracy import Confusion
from rsdeploy.labels.base import UNLABELLED
from rsdeploy.training.areas import Area
from rsdeploy.training.run import Run
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.windows import Window

_SHARE, _LARGEST_SHARE, _LEAST_SHARE = 0.1, 1 / 3, 0.02
_BLOCK_BITS = 3
_AXIS_BITS = 22  # Room for 4 million rows and columns, and half a million scenes.
_TEMPERATURES = 0.25, 4.0
_MOST_CALIBRATED = 200_000


class HeldOut:
    """The labels that validate: whole areas, about a tenth of each class.

    An area is the touching labels of one class. If areas are too large for that, they are cut
    into blocks of 8 x 8.
    """

    def __init__(self, labels: Mapping[Area, Array], random: np.random.Generator) -> None:
        numbers = np.concatenate([each.ravel() for each in labels.values()])
        places = np.concatenate([_places(*area).ravel() for area in labels])
        order = np.flatnonzero(numbers != UNLABELLED)
        order = order[np.argsort(places[order])]
        numbers, places = numbers[order], places[order]
        is_held = _choose(numbers, _touching(numbers, places), random)
        if is_held.mean() < _LEAST_SHARE:
            within = (1 << _BLOCK_BITS) - 1
            is_held = _choose(numbers, places & ~(within << _AXIS_BITS | within), random)
        self._places = np.append(places[is_held], np.iinfo(np.int64).max)

    def mask(self, site: int, window: Window) -> Array:
        """Windows overlap, so a label is held out by its place in the scene."""
        places = _places(site, window)
        return np.asarray(self._places[np.searchsorted(self._places, places)] == places)


def _places(site: int, window: Window) -> Array:
    rows, columns = (axis.astype(np.int64) for axis in np.ogrid[window.slices])
    return np.asarray((((site << _AXIS_BITS) + rows) << _AXIS_BITS) + columns)


def _touching(numbers: Array, places: Array) -> Array:
    """A number for each area of sorted places."""
    links = []
    for offset in (1, 1 << _AXIS_BITS):
        found = np.searchsorted(places, places + offset).clip(max=len(places) - 1)
        (own,) = np.nonzero((places[found] == places + offset) & (numbers[found] == numbers))
        links.append([own, found[own]])
    pairs = np.concatenate(links, axis=1)
    graph = sparse.coo_array((np.ones(pairs.shape[1]), pairs), shape=(len(places),) * 2)
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1])


def _choose(numbers: Array, areas: Array, random: np.random.Generator) -> Array:
    is_held = np.zeros(len(numbers), bool)
    for number in np.unique(numbers):
        is_member = numbers == number
        names, sizes = np.unique(areas[is_member], return_counts=True)
        chosen, room = [], _SHARE * sizes.sum()
        for index in random.permutation(len(names)):
            if sizes[index] <= room:
                chosen.append(names[index])
                room -= sizes[index]
        if not chosen and room >= 1 and sizes.min() <= _LARGEST_SHARE * sizes.sum():
            chosen.append(names[sizes.argmin()])
        is_held |= is_member & np.isin(areas, chosen)
    return is_held


class Scorer:
    """Scores a model in PyTorch, on windows of class numbers."""

    def __init__(self, run: Run, pieces: Iterable[tuple[Scene, Window, Array]]) -> None:
        runner = TorchRunner(run.model.staged())
        self._confusion = Confusion()
        self._names = {entry.id: entry.name for entry in run.settings.classes}
        ids = np.array([*self._names])
        self._scores = np.empty((0, len(ids)))
        self._truth = np.empty(0, int)
        for scene, window, labels in pieces:
            for part in window.split(runner.cell):
                truth = part.within(labels, window)
                if truth.max() == UNLABELLED:
                    continue
                scores = runner.scores(scene, part).transpose(1, 2, 0)
                has_data = ~np.isnan(scores[..., 0])
                self._confusion.add(truth, np.where(has_data, ids[scores.argmax(2)], UNLABELLED))
                if len(self._truth) < _MOST_CALIBRATED:
                    usable = has_data & np.isin(truth, ids)
                    self._scores = np.concatenate([self._scores, scores[usable]])
                    self._truth = np.append(self._truth, np.searchsorted(ids, truth[usable]))
            scene.close()

    def scores(self) -> dict[str, Any] | None:
        """As `evaluate` gives them, or None without a label."""
        return self._confusion.scores(self._names) if self._confusion else None

    def temperature(self) -> float:
        """What to divide class scores by, so that the best class's probability is its accuracy.

        As in "On Calibration of Modern Neural Networks" (Guo, Pleiss, Sun and Weinberger), but
        fitted to whether the best class is right, since confidence says only that.
        """
        count = len(self._truth)
        if not count:
            return 1.0
        # One made-up success and failure keep a few faultless labels from promising certainty.
        right = ((self._scores.argmax(axis=1) == self._truth) * count + 1) / (count + 2)

        def loss(temperature: float) -> float:
            best = (
                special.softmax(self._scores / temperature, axis=1).max(axis=1).clip(max=1 - 1e-9)
            )
            return float(-(right * np.log(best) + (1 - right) * np.log1p(-best)).mean())

        return float(optimize.minimize_scalar(loss, bounds=_TEMPERATURES, method="bounded").x)
