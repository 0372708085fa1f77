"""Features and labels around the labelled areas, held in memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rsdeploy.labels.base import UNLABELLED
from rsdeploy.models.base import Model, Recipe
from rsdeploy.progress import Progress
from rsdeploy.training.areas import Area, Site
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.arrays import Array, Buffer
from rsdeploy_runtime.bundle.manifest import extent
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.sources import Source
from rsdeploy_runtime.scenes.windows import Window

FEATURE_BYTES = 400_000_000


class View(NamedTuple):
    """Each feature as (rows, columns, channels), over a window and the feature's margin."""

    window: Window
    features: dict[str, Array]


@dataclass(frozen=True)
class Example:
    """One labelled area.

    Attributes:
        site: The index of its scene.
        area: The box around its own labels.
        window: That box with some slack, for crops to move in.
        labels: Class numbers over `window`, `UNLABELLED` also where there is no data.
        valid: Over `window`, whether every sensor has data.
        views: The first superpixel lattice is the scene's; the others are shifted at random, so
            that the network does not learn where the seeds happen to lie.
    """

    site: int
    area: Window
    window: Window
    labels: Array
    valid: Array
    views: list[View]


def read_values(source: Source, window: Window) -> Array:
    """(bands, rows, columns) of measurements, NaN where there are none."""
    return source.read(window, Buffer()).values().reshape(-1, *window.shape)


class Geometry:
    """Where a model's crops may lie, and what their features take.

    Attributes:
        align: Crops start on a lattice of this step, which all grids of nodes share.
        slack: How far crops reach beyond the box around the labels, before they are aligned.
        border: About how far features reach beyond that box.
    """

    def __init__(self, model: Model[Any], recipe: Recipe) -> None:
        features = model.network.features.values()
        self.align = math.lcm(*(stage.step for stage in model.network.stages))
        self.slack = recipe.crop // 2 if self.align == 1 else recipe.crop - self.align
        margin = max(f.margin for f in features if f.stride == 1)
        self.border = self.slack + self.align // 2 + margin
        self.pixel_bytes = math.ceil(sum(4 * f.channels / f.stride**2 for f in features))


class FeatureReader:
    """Computes a model's fixed features for windows of its sites."""

    def __init__(self, model: Model[Any], recipe: Recipe, sites: Sequence[Site]) -> None:
        self._features, self._recipe, self._sites = model.network.features, recipe, sites
        self._geometry = Geometry(model, recipe)
        self._runner = TorchRunner(model.staged(), {n: f.margin for n, f in self._features.items()})

    def _read(
        self, scene: Scene, window: Window, shifts: Sequence[tuple[int, int]]
    ) -> tuple[list[View], Array]:
        """A view for each shift of the lattice; and, over their `_union`, validity."""
        covers = [self._runner.cover(window, shift) for shift in shifts]
        whole, margin = _union(covers), self._runner.graph.margin
        projected, views = self._runner.project(scene, whole), []
        scene.close()  # There may be more scenes than a process may have open files.
        for cover in covers:
            padded, outer = cover.grown(margin), whole.grown(margin)
            tensors = self._runner.run({s: padded.within(p, outer) for s, p in projected.items()})
            kept = window if self._geometry.align == 1 else cover
            features = {}
            for name, feature in self._features.items():
                rows, columns = (extent(s + 2 * feature.margin, feature.stride) for s in kept.shape)
                top, left = kept.top - cover.top, kept.left - cover.left
                part = tensors[name][:, top : top + rows, left : left + columns]
                features[name] = np.array(part.transpose(1, 2, 0), order="C")
            views.append(View(kept, features))
        valid = np.logical_and.reduce([planes[-1] > 0 for planes in projected.values()])
        return views, _union([view.window for view in views]).within(valid, whole.grown(margin))

    def sample(self, areas: Sequence[Area]) -> dict[str, Array]:
        """Each measured feature as (places, channels): the areas' valid pixels, or all nodes."""
        parts: dict[str, list[Array]] = {n: [] for n, f in self._features.items() if f.is_measured}
        for site, window in areas:
            ((_, features),), valid = self._read(self._sites[site].scene, window, [(0, 0)])
            for name, kept in parts.items():
                channels, margin, stride, _ = self._features[name]
                inner = slice(margin // stride, -margin // stride or None)
                values = features[name][inner, inner]
                kept.append(values[valid] if stride == 1 else values.reshape(-1, channels))
        return {name: np.concatenate(kept) for name, kept in parts.items()}

    def examples(
        self, areas: Sequence[Area], random: np.random.Generator, progress: Progress
    ) -> list[Example]:
        geometry, step = self._geometry, self._runner.step
        size = sum(area.window.grown(geometry.border).area for area in areas) * geometry.pixel_bytes
        lattices = int(np.clip(FEATURE_BYTES // size, 1, self._recipe.lattices if step > 1 else 1))
        examples = []
        for done, (site, area) in enumerate(areas, start=1):
            scene, labels = self._sites[site]
            shifts = [(0, 0), *map(tuple, random.integers(step, size=(lattices - 1, 2)).tolist())]
            views, valid = self._read(scene, area.grown(geometry.slack), shifts)
            window = _union([view.window for view in views])
            numbers = np.where(valid, labels.read(window), UNLABELLED)
            labels.close()
            examples.append(Example(site, area, window, numbers, valid, views))
            progress("Computing features", done, len(areas))
        return examples


def _union(windows: Sequence[Window]) -> Window:
    tops, lefts, bottoms, rights = zip(*windows, strict=True)
    return Window(min(tops), min(lefts), max(bottoms), max(rights))
