"""Features and labels around the labelled areas, held in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsdeploy.labels.raster import UNLABELLED, LabelRaster
from rsdeploy.models.base import Model
from rsdeploy.progress import Progress
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.arrays import Array, Buffer
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.sources import Source
from rsdeploy_runtime.scenes.windows import Window
from rsdeploy_runtime.stages.graph import VALID

FEATURE_BYTES = 400_000_000
_MOST_LATTICES = 6
_VALIDATION_SHARE = 0.1


@dataclass(frozen=True)
class Example:
    """One labelled area.

    Attributes:
        area: The box around its own labels.
        window: That box with some slack, for crops to move in.
        labels: Class numbers over `window`, `UNLABELLED` also where there is no data.
        valid: Over `window`, whether every sensor has data.
        features: (lattices, rows, columns, features) over `window` and the network's reach.
            The first superpixel lattice is the scene's; the others are shifted at random, so
            that the network does not learn where the seeds happen to lie.
    """

    area: Window
    window: Window
    labels: Array
    valid: Array
    features: Array


def read_values(source: Source, window: Window) -> Array:
    """(bands, rows, columns) of measurements, NaN where there are none."""
    return source.read(window, Buffer()).values().reshape(-1, *window.shape)


class FeatureReader:
    """Computes a model's fixed features for windows of a scene."""

    def __init__(self, model: Model, scene: Scene) -> None:
        self._names, self._reach, self._scene = model.feature_names, model.reach, scene
        self._runner = TorchRunner(model.staged(), dict.fromkeys(self._names, model.reach))
        self.step = self._runner.step

    def read(self, window: Window, shifts: Sequence[tuple[int, int]]) -> tuple[Array, Array]:
        """An example's `features`, with a lattice for each shift, and its `valid`."""
        covers = [self._runner.cover(window, shift) for shift in shifts]
        corners = np.array(covers)
        whole = Window(*corners[:, :2].min(axis=0).tolist(), *corners[:, 2:].max(axis=0).tolist())
        projected, margin = self._runner.project(self._scene, whole), self._runner.graph.margin
        features = []
        for cover in covers:
            padded, outer = cover.grown(margin), whole.grown(margin)
            tensors = self._runner.run({s: padded.within(p, outer) for s, p in projected.items()})
            joined = np.concatenate([tensors[name] for name in self._names])
            features.append(window.grown(self._reach).within(joined, cover.grown(self._reach)))
        valid = window.within(tensors[VALID][0], covers[-1]) > 0
        return np.ascontiguousarray(np.stack(features).transpose(0, 2, 3, 1)), valid

    def sample(self, windows: Sequence[Window]) -> Array:
        """(pixels, features) of the windows' valid pixels."""
        inner = slice(self._reach, -self._reach or None)
        parts = (self.read(window, [(0, 0)]) for window in windows)
        return np.concatenate([features[0, inner, inner][valid] for features, valid in parts])

    def examples(
        self,
        labels: LabelRaster,
        areas: Sequence[Window],
        slack: int,
        pixel_bytes: int,
        random: np.random.Generator,
        progress: Progress,
    ) -> list[Example]:
        size = sum(area.grown(slack + self._reach).area for area in areas) * pixel_bytes
        lattices = int(np.clip(FEATURE_BYTES // size, 1, _MOST_LATTICES))
        examples = []
        for done, area in enumerate(areas, start=1):
            window = area.grown(slack)
            shifts = [
                (0, 0),
                *map(tuple, random.integers(self.step, size=(lattices - 1, 2)).tolist()),
            ]
            features, valid = self.read(window, shifts)
            numbers = np.where(valid, labels.read(window), UNLABELLED)
            examples.append(Example(area, window, numbers, valid, features))
            progress("Computing features", done, len(areas))
        return examples


def hold_out(examples: Sequence[Example], random: np.random.Generator) -> list[Array]:
    """For each example, which of its labels validate: a tenth of each class, rounded down."""

    def places(window: Window) -> Array:
        rows, columns = np.ogrid[window.slices]
        return np.asarray((rows.astype(np.int64) << 32) + columns)

    own = [example.area.within(example.labels, example.window) for example in examples]
    numbers = np.concatenate([labels.ravel() for labels in own])
    everywhere = np.concatenate([places(example.area).ravel() for example in examples])
    chosen = [np.array([np.iinfo(np.int64).max])]
    for number in np.unique(numbers[numbers != UNLABELLED]):
        members = everywhere[numbers == number]
        chosen.append(random.choice(members, int(len(members) * _VALIDATION_SHARE), replace=False))
    # Windows overlap, so a label is held out by its place in the scene.
    held = np.sort(np.concatenate(chosen))
    return [held[np.searchsorted(held, p)] == p for p in (places(e.window) for e in examples)]
