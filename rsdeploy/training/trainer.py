"""From a scene and its labels to a trained model."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from rsdeploy.labels.accuracy import Confusion
from rsdeploy.labels.classes import ClassTable, describe_classes
from rsdeploy.labels.raster import UNLABELLED, LabelRaster
from rsdeploy.models.base import Model, Recipe
from rsdeploy.progress import Progress
from rsdeploy.training.areas import labelled_areas, scene_sample
from rsdeploy.training.batches import NO_DATA, NO_LABEL, Batches
from rsdeploy.training.examples import FEATURE_BYTES, Example, FeatureReader, hold_out, read_values
from rsdeploy.training.loop import fit
from rsdeploy.training.run import Run, Settings
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.windows import Window

_TEACHER = "32w32a"
_FIRST_ROUND = 0.35
_TEACHER_SHARE = 0.5
_LARGEST_MEASUREMENT = 1e20
_CHECK_SAMPLES, _CHECK_SHAPE = 3, (64, 64)


@dataclass(frozen=True)
class Trainer:
    """Trains in two rounds: without the validation labels and, once scored on them, with them.

    In each round a float teacher learns the labels, and the model then learns from both.
    """

    scene: Scene
    labels: LabelRaster
    recipe: Recipe
    device: torch.device
    random: np.random.Generator
    progress: Progress

    def train(
        self, blank: Settings, table: ClassTable, epochs: int | None
    ) -> tuple[Run, dict[str, Any]]:
        """The run and its metrics. `blank` has all settings but the classes."""
        frozen = replace(blank, classes=describe_classes([1], {})).build(_TEACHER)
        examples, ids, deviation, counts = self._prepare(frozen)
        settings = replace(blank, classes=describe_classes(ids.tolist(), table))
        teacher, model = settings.build(_TEACHER), settings.build()
        teacher.load_state_dict(dict(frozen.named_buffers()), strict=False)

        def batches(hidden: Sequence[Array | bool]) -> Batches:
            targets = [_targets(e, ids, mask) for e, mask in zip(examples, hidden, strict=True)]
            return Batches(examples, targets, len(ids), deviation, self.recipe, self.random)

        held_out = hold_out(examples, self.random)
        first, second = batches(held_out), batches([False] * len(examples))
        epochs = epochs or max(
            self.recipe.epochs, math.ceil(self.recipe.steps / second.steps_in_epoch)
        )
        steps = epochs * second.steps_in_epoch

        self._round("1/2", teacher, model, first, steps * _FIRST_ROUND, start_from_teacher=True)
        held_labels = [
            (e.area, e.area.within(np.where(mask, e.labels, UNLABELLED), e.window))
            for e, mask in zip(examples, held_out, strict=True)
        ]
        validation = score(Run(settings, model, []), self.scene, held_labels)
        loss = self._round("2/2", teacher, model, second, steps * (1 - _FIRST_ROUND))
        metrics = {
            "labelled_pixels": counts.total(),
            "classes_without_data": sorted(counts.keys() - set(ids.tolist())),
            "training_pixels": int(second.counts.sum()),
            "epochs": epochs,
            "loss": loss,
            "validation": validation,
        }
        return Run(settings, model, self._check_samples(examples)), metrics

    def _prepare(self, model: Model) -> tuple[list[Example], Array, Array, Counter[int]]:
        """Fit the frozen parts. Returns examples, classes, feature spreads and label counts."""
        stages = model.staged().stages
        pixel_bytes = 4 * sum(
            stage.channels for stage in stages if stage.name in model.feature_names
        )
        slack = self.recipe.crop // 2
        areas, counts = labelled_areas(
            self.labels, slack + model.reach, FEATURE_BYTES // pixel_bytes, self.random
        )
        sample = scene_sample(self.scene.grid.window, areas, self.random)
        for sensor, source in self.scene.sources.items():
            windows = [read_values(source, window) for window in sample]
            _require_measurements(source.name, windows)
            model.fit_projection(sensor, windows)
        reader = FeatureReader(model, self.scene)
        examples = reader.examples(
            self.labels, areas, slack, pixel_bytes, self.random, self.progress
        )
        ids = self._class_numbers(examples)
        features = reader.sample(sample)
        model.fit_frozen(features, self.random)
        return examples, ids, features.std(axis=0), counts

    def _class_numbers(self, examples: Sequence[Example]) -> Array:
        found = np.unique(np.concatenate([np.unique(example.labels) for example in examples]))
        ids: Array = found[found != UNLABELLED]
        if len(ids) < 2:
            has = f"only class {ids[0]}" if len(ids) else "no label"
            raise InputError(
                f"{self.labels.name} has {has} where the scene has data. Label two or more classes."
            )
        return ids

    def _round(
        self,
        name: str,
        teacher: Model,
        model: Model,
        batches: Batches,
        steps: float,
        start_from_teacher: bool = False,
    ) -> float:
        own, teachers = math.ceil(steps), math.ceil(steps * _TEACHER_SHARE)

        def report(done: int) -> None:
            self.progress(f"Training, round {name}", done, teachers + own)

        fit(teacher, None, batches, self.recipe, teachers, self.device, report)
        if start_from_teacher:
            model.load_state_dict(teacher.state_dict())
        return fit(
            model, teacher, batches, self.recipe, own, self.device, lambda n: report(teachers + n)
        )

    def _check_samples(self, examples: Sequence[Example]) -> list[dict[str, Array]]:
        with_data = (example.area for example in examples if example.valid.any())
        squares = {next(area.lattice(_CHECK_SHAPE)) & self.scene.grid.window for area in with_data}
        largest = sorted(squares, key=lambda square: (-square.area, square))[:_CHECK_SAMPLES]
        sources = self.scene.sources.items()
        return [
            {name: read_values(source, square) for name, source in sources} for square in largest
        ]


def score(run: Run, scene: Scene, labels: Iterable[tuple[Window, Array]]) -> dict[str, Any] | None:
    """The model's accuracy on windows of class numbers, or None if they hold no label."""
    runner, confusion = TorchRunner(run.model.staged()), Confusion()
    names = {entry.id: entry.name for entry in run.settings.classes}
    numbers, is_empty = np.array([*names, UNLABELLED]), True
    for window, truth in labels:
        for part in window.split((128, 128)):
            if part.within(truth, window).max() != UNLABELLED:
                confusion.add(part.within(truth, window), numbers[runner.classify(scene, part)])
                is_empty = False
    return None if is_empty else confusion.scores(names)


def _require_measurements(name: str, windows: list[Array]) -> None:
    if all(np.isnan(window).any(axis=0).all() for window in windows):
        raise InputError(
            f"Around the labels, no pixel of {name} has data in every band. "
            "Check its nodata value, and remove any band that is empty."
        )
    for window in windows:
        if (absurd := window[np.abs(window) > _LARGEST_MEASUREMENT]).size:
            raise InputError(
                f"{name} holds {absurd[0]:g}, which is no measurement. Declare it as the file's "
                "nodata value, for example with `rio edit-info --nodata`."
            )


def _targets(example: Example, ids: Array, hidden: Array | bool) -> Array:
    is_known = (example.labels != UNLABELLED) & ~np.asarray(hidden)
    unknown = np.where(example.valid, NO_LABEL, NO_DATA)
    return np.where(is_known, np.searchsorted(ids, example.labels), unknown).astype(np.int32)
