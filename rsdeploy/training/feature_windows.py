"""Features and targets of the windows that a network trains on, held in memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from skimage.measure import block_reduce

from rsdeploy.labels import LabelledScene
from rsdeploy.models import Model, Recipe
from rsdeploy.scene_statistics import SceneWindow, union
from rsdeploy.training.sensors.dropout import with_holes
from rsdeploy.training.sensors.sets import SensorSets
from rsdeploy.training.target_table import NO_DATA, Targets
from rsdeploy.training.thin_objects import ThinObjects
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Array, Window

FEATURE_BYTES = 350_000_000
_MOST_VIEWS, _MOST_VIEW_PIXELS = 1000, 500_000


class View(NamedTuple):
    """A window's targets, and each feature as (rows, columns, channels) with its margin."""

    window: Window
    targets: Array
    features: dict[str, Array]


@dataclass(frozen=True)
class Example:
    """One area of a scene.

    Attributes:
        area: Where its crops are drawn.
        targets: The area's own, as `Targets` numbers them.
        views: The area with some slack, for crops to move in. All but the first have their
            superpixel lattice shifted, so that the network does not learn where the seeds happen
            to lie. They may have thin things pasted in, and holes in some sensors. In a round of
            corrections, the first is as the scene has it.
    """

    area: SceneWindow
    targets: Array
    views: list[View]


class Geometry:
    """Where a model's crops may lie, and what their features take.

    Attributes:
        align: Crops start on a lattice of this step, which coarse pixels and nodes share.
        slack: How far crops reach beyond an area, before they are aligned.
        border: About how far features reach beyond an area.
    """

    def __init__(self, model: Model[Any], recipe: Recipe) -> None:
        features = model.network.features.values()
        self.align = math.lcm(*(stage.step for stage in model.network.stages))
        self.slack = min(recipe.crop // 2, recipe.crop - self.align)
        margin = max(f.margin for f in features if not f.is_grid)
        self.border = self.slack + self.align // 2 + margin
        self.pixel_bytes = 4 + math.ceil(sum(4 * f.channels / f.spacing**2 for f in features))


class FeatureReader:
    """Computes a model's fixed features for windows of its sites."""

    def __init__(
        self, model: Model[Any], recipe: Recipe, sites: Sequence[LabelledScene], sets: SensorSets
    ) -> None:
        self._features, self._recipe, self._sites = model.network.features, recipe, sites
        self.geometry, self._sets = Geometry(model, recipe), sets
        self._runner = TorchRunner(model.staged(), {n: f.margin for n, f in self._features.items()})

    def sample(self, areas: Sequence[SceneWindow]) -> dict[str, list[Array]]:
        """Return each measured feature as (valid pixels or nodes, channels) of each area."""
        parts: dict[str, list[Array]] = {n: [] for n, f in self._features.items() if f.is_measured}
        for site, window in areas:
            cover = self._runner.cover(window)
            outer, projected, valid = self._project(site, cover)
            kept, features = self._compute(window, cover, projected)
            for name, of_feature in parts.items():
                channels, margin, spacing, is_grid, _ = self._features[name]
                inner = slice(margin // spacing, -margin // spacing or None)
                values = features[name][inner, inner]
                if not is_grid:
                    values = values[block_reduce(kept.within(valid, outer), spacing, np.any)]
                of_feature.append(values.reshape(-1, channels))
        return parts

    def blanks(self) -> dict[str, Array]:
        """Return each feature's channels where there is no data."""
        window, graph = self._runner.cover(Window(0, 0, 1, 1)), self._runner.graph
        shape = window.grown(graph.margin).shape
        empty = {n: np.zeros((s.channels + 1, *shape), "f") for n, s in graph.projections.items()}
        return {name: part[0, 0] for name, part in self._compute(window, window, empty)[1].items()}

    def view_count(self, areas: Sequence[SceneWindow]) -> int:
        """Return how many views of each area the recipe wants, and time and memory allow."""
        geometry, recipe = self.geometry, self._recipe
        pixels = sum(area.window.grown(geometry.border).area for area in areas)
        most = min(FEATURE_BYTES // geometry.pixel_bytes, _MOST_VIEW_PIXELS)
        wanted = recipe.lattice_shifts if self._runner.step > 1 or recipe.thin_object_share else 1
        return int(np.clip(min(most // pixels, _MOST_VIEWS // len(areas)), 1, wanted))

    def example(
        self,
        area: SceneWindow,
        count: int,
        all_targets: Targets,
        thin: ThinObjects,
        random: np.random.Generator,
    ) -> Example:
        """Compute `count` views of an area."""
        window, margin = area.window.grown(self.geometry.slack), self._runner.graph.margin
        shifts = random.integers(self._runner.step, size=(count, 2))
        shifts[0] = 0
        covers = [self._runner.cover(window, (down, across)) for down, across in shifts.tolist()]
        outer, projected, valid = self._project(area.site, union(covers))
        targets = np.where(valid, all_targets.read(area, outer), NO_DATA).astype(np.int32)
        views = []
        for index, cover in enumerate(covers):
            is_plain = all_targets.is_correcting and not index
            padded = cover.grown(margin)
            planes = {name: padded.within(projected[name], outer).copy() for name in projected}
            wanted = cover.within(targets, outer).copy()
            present = self._presence(planes)
            if self._recipe.thin_object_share and not is_plain:
                donors = thin.draw(cover.shape, self._recipe.thin_object_share, random)
                is_pasted = (donors >= 0) & (wanted != NO_DATA)
                wanted[is_pasted] = thin.classes[donors[is_pasted]]
                for name, of_sensor in planes.items():
                    pixels = thin.components[name][donors[is_pasted]]
                    cover.within(of_sensor, padded)[:-1, is_pasted] = pixels.T
            if self._sets.incomplete:
                present = present if is_plain else with_holes(self._sets, present, random)
                for name, has_data in zip(self._sets.names, present, strict=True):
                    planes[name] *= has_data
            kept, features = self._compute(window, cover, planes)
            views.append(View(kept, kept.within(wanted, cover), features))
        return Example(area, area.window.within(targets, outer).copy(), views)

    def _project(self, site: int, cover: Window) -> tuple[Window, dict[str, Array], Array]:
        """Return the cover with its margin and, over that, each sensor's planes and validity."""
        with self._sites[site].reading() as opened:
            projected = self._runner.project(opened.scene, cover)
        valid = self._sets.covers(self._presence(projected))
        return cover.grown(self._runner.graph.margin), projected, valid

    def _presence(self, projected: Mapping[str, Array]) -> Array:
        return np.stack([projected[name][-1] > 0 for name in self._sets.names])

    def _compute(
        self, window: Window, cover: Window, projected: Mapping[str, Array]
    ) -> tuple[Window, dict[str, Array]]:
        """Return the window, or all its cover where crops are aligned, and its features."""
        tensors = self._runner.run(projected)
        kept = window if self.geometry.align == 1 else cover
        features = {}
        for name, feature in self._features.items():
            rows, columns = map(feature.extent, kept.shape)
            top, left = kept.top - cover.top, kept.left - cover.left
            part = tensors[name][:, top : top + rows, left : left + columns]
            features[name] = np.array(part.transpose(1, 2, 0), order="C")
        return kept, features
