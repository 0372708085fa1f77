"""Trains the network that is deployed: its fixed stages, then in float, then at its precision."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import linalg

from rsdeploy.labels import LabelledScene
from rsdeploy.models import (
    BandStatistics,
    ComponentChanges,
    Illumination,
    Labelled,
    Model,
    Recipe,
    RunSettings,
)
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.batches import Batches, Cropper
from rsdeploy.training.familiarity import fit_familiarity
from rsdeploy.training.feature_windows import FeatureReader
from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.loop import fit
from rsdeploy.training.relighting import Relighting, bearable_change
from rsdeploy.training.target_table import Targets
from rsdeploy.training.thin_objects import ThinObjects
from rsdeploy_export.layers import Familiarity
from rsdeploy_runtime.core import SPECTRA, Array, Progress
from rsdeploy_runtime.model import FAMILIARITY

_FLOAT = "32w32a"
_FLOAT_SHARE = 0.5
# How much of a day's change counts as noise when components are chosen. All of it would discard
# faint differences between classes, which hold on the day of training.
_DISTURBANCE = 0.1


class Student:
    """Trains the network in three calls: `fit_fixed_stages`, `batches` and `learn`."""

    def __init__(
        self, settings: RunSettings, recipe: Recipe, random: np.random.Generator, progress: Progress
    ) -> None:
        self._settings, self._recipe = settings, recipe
        self._random, self._progress = random, progress
        self._float = settings.build(_FLOAT)
        self._relightings: list[Relighting] = []
        self.relighting_strength = 0.0

    def fit_fixed_stages(
        self,
        statistics: Mapping[str, BandStatistics],
        labelled: LabelledPixels,
        ground: Mapping[str, Array],
    ) -> None:
        """Fit the projections, and the measure of familiarity. `ground` has pixels of all kinds."""
        changes = [self._fit_projection(name, statistics[name], labelled) for name in statistics]
        components = {name: self._project({name: labelled.bands[name]}) for name in statistics}
        self._thin = ThinObjects(components, labelled.classes)
        if isinstance(layer := self._float.stages.layers.get(FAMILIARITY), Familiarity):
            sensors, ignored = self._settings.sensors, linalg.block_diag(*changes)
            fit_familiarity(layer, self._project, labelled, ground, sensors, ignored, self._random)

    def _fit_projection(self, name: str, bands: BandStatistics, labelled: LabelledPixels) -> Array:
        """Fit one sensor's projection, and return the covariance of its relit components."""
        model, sensor, light = self._float, self._settings.sensors[name], None
        pixels = Labelled(labelled.bands[name], labelled.classes, model.sizes.discriminants)
        if sensor.kind == SPECTRA and self._recipe.relight_probability:
            light = Illumination.of(sensor)
            strength, bands = bearable_change(light, bands, pixels)
            light = light.scaled(strength) if strength else None
            self.relighting_strength = max(self.relighting_strength, strength)
        disturbance = _DISTURBANCE * light.covariance if light else None
        model.fit_projection(name, bands, pixels, disturbance)
        weights = model.projections[name].weights.flatten(1).double().numpy()
        if not light:
            return np.zeros((len(weights), len(weights)))
        relit = ComponentChanges(light, weights, bands.raw_covariance)
        self._relightings.append(Relighting(model, name, relit, self._recipe.relight_probability))
        return np.asarray(relit.covariance)

    def _project(self, pixels: Mapping[str, Array]) -> Array:
        """Project each sensor's (bands, pixels), and join them as (pixels, components)."""
        parts = [
            self._float.projections[name](torch.from_numpy(bands)[None, ..., None])
            for name, bands in pixels.items()
        ]
        return np.hstack([part[0, ..., 0].T.numpy() for part in parts])

    def batches(
        self,
        sites: Sequence[LabelledScene],
        areas: Sequence[SceneWindow],
        sample: Sequence[SceneWindow],
        targets: Targets,
    ) -> Batches:
        """Prepare crops of the areas. What no gradient trains is fitted to the sample."""
        model, recipe, random = self._float, self._recipe, self._random
        reader = FeatureReader(model, recipe, sites)
        features = reader.sample(sample)
        deviations = {name: np.concatenate(parts).std(axis=0) for name, parts in features.items()}
        for relight in self._relightings:
            relight(features, random)
        model.fit_frozen({name: np.concatenate(parts) for name, parts in features.items()}, random)
        examples, views = [], reader.view_count(areas)
        for done, area in enumerate(areas, start=1):
            examples.append(reader.example(area, views, targets, self._thin, random))
            self._progress("Computing features", done, len(areas))
        taken, align = model.network.features, reader.geometry.align
        cropper = Cropper(taken, deviations, align, recipe, self._relightings, random)
        return Batches(examples, targets, cropper)

    def learn(self, batches: Batches, steps: int, device: torch.device) -> tuple[Model[Any], float]:
        """Return the trained model and its last loss. Signs learn best from float weights."""
        first = math.ceil(steps * _FLOAT_SHARE)

        def report(done: int) -> None:
            self._progress("Training", done, first + steps)

        fit(self._float, None, batches, first, device, report)
        model = self._settings.build()
        model.load_state_dict(self._float.state_dict())
        float_copy = None if self._recipe.scene_teacher else self._float
        return model, fit(model, float_copy, batches, steps, device, lambda n: report(first + n))
