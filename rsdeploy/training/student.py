"""Trains the network that is deployed: its fixed stages, then in float, then at its precision."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import linalg

from rsdeploy.labels import LabelledScene
from rsdeploy.models import (
    BandStatistics,
    ComponentChanges,
    Head,
    Illumination,
    Labelled,
    Model,
    Recipe,
    Run,
    RunSettings,
    SensorSet,
)
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.batches import Batches, Cropper
from rsdeploy.training.familiarity import fit_familiarity
from rsdeploy.training.feature_windows import FeatureReader
from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.loop import fit
from rsdeploy.training.relighting import Relighting, bearable_change
from rsdeploy.training.schedule import Schedule
from rsdeploy.training.sensors.dropout import CropDropout
from rsdeploy.training.sensors.imputation import Imputer
from rsdeploy.training.sensors.sets import SensorSets, presence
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
    """Trains the network in four calls: `fit_projections`, `batches`, `learn` and `finish`.

    With an `earlier` run it starts from that one's weights, and keeps all that no gradient trains.
    """

    def __init__(
        self,
        settings: RunSettings,
        recipe: Recipe,
        sets: SensorSets,
        earlier: Run | None,
        random: np.random.Generator,
        progress: Progress,
    ) -> None:
        self._recipe, self._sets, self._is_fresh = recipe, sets, earlier is None
        self._random, self._progress = random, progress
        # Familiarity is fitted last, for the sets of sensors that prove to be enough.
        self._settings = replace(
            settings,
            architecture={**settings.architecture, "prototypes": 0},
            sensor_sets=[SensorSet([*names]) for names in sets.all if sets.incomplete],
        )
        self._model = self._settings.build(_FLOAT if self._is_fresh else None)
        if earlier:
            _take_over(self._model, settings, earlier)
        self._relightings: list[Relighting] = []
        self.relighting_strength = 0.0

    def fit_projections(
        self,
        statistics: Mapping[str, BandStatistics],
        labelled: LabelledPixels,
        ground: Mapping[str, Array],
    ) -> None:
        """Fit each sensor's projection. `ground` has pixels of all kinds."""
        changes = [self._fit_projection(name, statistics[name], labelled) for name in statistics]
        self._changes, self._labelled, self._ground = linalg.block_diag(*changes), labelled, ground
        self._imputer = Imputer(self._project(ground))
        components = dict(zip(statistics, self._filled(labelled.bands), strict=True))
        self._thin = ThinObjects(components, labelled.classes)

    def _fit_projection(self, name: str, bands: BandStatistics, labelled: LabelledPixels) -> Array:
        """Fit one sensor's projection, and return the covariance of its relit components."""
        model, sensor, light = self._model, self._settings.sensors[name], None
        labelled = labelled.subset(presence([labelled.bands[name]])[0])
        pixels = Labelled(labelled.bands[name], labelled.classes, model.sizes.discriminants)
        has_classes = len(np.unique(labelled.classes)) > 1
        if sensor.kind == SPECTRA and self._recipe.relight_probability and has_classes:
            light = Illumination.of(sensor)
            strength, bands = bearable_change(light, bands, pixels)
            light = light.scaled(strength) if strength else None
            self.relighting_strength = max(self.relighting_strength, strength)
        if self._is_fresh:
            disturbance = _DISTURBANCE * light.covariance if light else None
            pixels = pixels if has_classes else pixels._replace(components=0)
            model.fit_projection(name, bands, pixels, disturbance)
        weights = model.projections[name].weights.flatten(1).double().numpy()
        if not light:
            return np.zeros((len(weights), len(weights)))
        relit = ComponentChanges(light, weights, bands.raw_covariance)
        self._relightings.append(Relighting(model, name, relit, self._recipe.relight_probability))
        return np.asarray(relit.covariance)

    def _project(self, pixels: Mapping[str, Array]) -> list[Array]:
        """Turn each sensor's (bands, pixels) into (pixels, components), NaN without data."""
        components = []
        for name, bands in pixels.items():
            image = torch.from_numpy(bands)[None, ..., None]  # One column of pixels.
            components.append(self._model.projections[name](image)[0, ..., 0].T.numpy())
        return components

    def _filled(self, pixels: Mapping[str, Array]) -> list[Array]:
        components = self._project(pixels)
        return self._imputer(components) if self._sets.incomplete else components

    def batches(
        self,
        sites: Sequence[LabelledScene],
        areas: Sequence[SceneWindow],
        sample: Sequence[SceneWindow],
        targets: Targets,
    ) -> Batches:
        """Prepare crops of the areas. What no gradient trains is fitted to the sample."""
        model, recipe, random = self._model, self._recipe, self._random
        reader = FeatureReader(model, recipe, sites, self._sets)
        features = reader.sample(sample)
        deviations = {name: np.concatenate(parts).std(axis=0) for name, parts in features.items()}
        if self._is_fresh:
            for relight in self._relightings:
                relight(features, random)
            model.fit_frozen({name: np.concatenate(p) for name, p in features.items()}, random)
        examples, views = [], reader.view_count(areas)
        for done, area in enumerate(areas, start=1):
            examples.append(reader.example(area, views, targets, self._thin, random))
            self._progress("Computing features", done, len(areas))
        taken, align = model.network.features, reader.geometry.align
        dropout = CropDropout(model, self._sets, reader.blanks()) if self._sets.incomplete else None
        cropper = Cropper(taken, deviations, align, recipe, self._relightings, dropout, random)
        return Batches(examples, targets, cropper)

    def learn(
        self, batches: Batches, steps: int, may_end_early: bool, device: torch.device
    ) -> tuple[Model[Any], float, int]:
        """Return the trained model, its last loss and its steps. Signs learn best from floats."""
        first = Schedule(math.ceil(steps * _FLOAT_SHARE) if self._is_fresh else 0, may_end_early)
        last, float_copy = Schedule(steps, may_end_early), None

        def report(done: int) -> None:
            self._progress("Training", done, first.steps + last.steps)

        if self._is_fresh:
            fit(self._model, None, batches, first, device, report)
            float_copy, self._model = self._model, self._settings.build()
            self._model.load_state_dict(float_copy.state_dict())
        float_copy = None if self._recipe.scene_teacher else float_copy
        loss = fit(
            self._model, float_copy, batches, last, device, lambda n: report(first.steps + n)
        )
        return self._model, loss, last.steps

    def finish(self, settings: RunSettings) -> Model[Any]:
        """Return the trained model with these settings' sets of sensors, and their familiarity."""
        model = settings.build()
        model.load_state_dict(model.state_dict() | self._model.state_dict())
        if isinstance(layer := model.stages.layers.get(FAMILIARITY), Familiarity):
            incomplete = [(*entry.sensors,) for entry in settings.sensor_sets[1:]]
            fit_familiarity(
                layer,
                self._filled,
                self._labelled,
                self._ground,
                settings.sensors,
                replace(self._sets, incomplete=incomplete),
                self._changes,
                self._random,
            )
        return model


def _take_over(model: Model[Any], settings: RunSettings, earlier: Run) -> None:
    """Give a model an earlier run's weights. A new class starts as unlikely as the least likely."""
    state, ids = earlier.model.state_dict(), [entry.id for entry in settings.classes]
    rows = [ids.index(entry.id) for entry in earlier.settings.classes]
    for name, head in model.named_modules():
        if isinstance(head, Head):
            weight, bias = (state[f"{name}.linear.{part}"] for part in ("weight", "bias"))
            weights = weight.mean(dim=0).expand_as(head.linear.weight).clone()
            biases = torch.full((len(ids),), float(bias.min()))
            weights[rows], biases[rows] = weight, bias
            state |= {f"{name}.linear.weight": weights, f"{name}.linear.bias": biases}
    model.load_state_dict({name: state[name] for name in model.state_dict()})
