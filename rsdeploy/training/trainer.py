"""From scenes and their labels to a trained model."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from rsdeploy.labels import ClassTable, LabelledScene, describe_classes
from rsdeploy.models import BandStatistics, Recipe, Run, RunSettings
from rsdeploy.results import TrainingMetrics
from rsdeploy.scene_statistics import (
    SQUARE,
    SceneWindow,
    choose_bands,
    ground_pixels,
    ground_sample,
    labelled_areas,
    merged,
    scene_sample,
)
from rsdeploy.training.calibration import compare_with_teacher
from rsdeploy.training.feature_windows import FEATURE_BYTES, Geometry
from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.stated_accuracy import describe_labels, state_accuracy
from rsdeploy.training.student import Student
from rsdeploy.training.target_table import Targets
from rsdeploy.training.teacher.ensemble import Teacher
from rsdeploy.training.teacher.features import CONTEXT, TeacherFeatures
from rsdeploy_runtime.core import BACKSCATTER, Array, InputError, Progress, Sensor, Window

_MOST_LABELLED_PIXELS = 1_200_000  # With the context around them.
_UNSEEN_GROUND = 8  # In large scenes, one window in so many is kept from the student.
_CHECK_SAMPLES, _CHECK_SHAPE = 3, (64, 64)


@dataclass(frozen=True)
class Trainer:
    """A cross-validated teacher maps the ground, and the student learns its map and the labels."""

    sites: Sequence[LabelledScene]
    recipe: Recipe
    device: torch.device
    random: np.random.Generator
    progress: Progress
    resample: bool = False

    def train(
        self, blank: RunSettings, table: ClassTable, epochs: int | None
    ) -> tuple[Run, TrainingMetrics]:
        """Return the run and its metrics. `blank` has no classes, and the first scene's sensors."""
        boxes, counts = self._labelled_boxes(blank)
        sample = scene_sample([site.scene.grid.window for site in self.sites], boxes, self.random)
        sensors, statistics = self._describe_sensors(blank.sensors, sample)
        sites, areas = self._matched(sensors), merged(boxes, CONTEXT)
        labelled = LabelledPixels.read(sites, areas, self.random)
        classes = describe_classes(labelled.ids.tolist(), table)
        settings = replace(blank, sensors=sensors, classes=classes)

        ground, is_whole = ground_sample(sites, self.random)
        ground = ground or areas[:_UNSEEN_GROUND]  # The scenes have data on hardly any more.
        features = TeacherFeatures(sites, statistics, sample)
        teacher = Teacher(features, labelled, ground, self.random, self.progress)
        answers = {}
        for done, area in enumerate(ground, start=1):
            answers[area] = teacher.label(area)
            self.progress("Mapping with the teacher", done, len(ground))
        judged = answers if is_whole else {a: answers[a] for a in ground[::_UNSEEN_GROUND]}
        taught = {a: p for a, p in answers.items() if is_whole or a not in judged}
        taught = taught if self.recipe.scene_teacher else {}

        student = Student(settings, self.recipe, self.random, self.progress)
        student.fit_fixed_stages(statistics, labelled, ground_pixels(sites, ground))
        targets = Targets(sites, labelled.ids, taught)
        batches = student.batches(sites, [*taught, *_outside(areas, [*taught])], sample, targets)
        epochs = epochs or self.recipe.default_epochs(batches.steps_in_epoch)
        updates = epochs * batches.steps_in_epoch
        model, loss = student.learn(batches, updates, self.device)

        shares, shortfall, temperature = compare_with_teacher(
            model, teacher, sites, judged, self.random
        )
        held = teacher.held_out
        groups = labelled.groups.counts(labelled.classes)
        pixels = np.array([counts[entry.id] for entry in classes])
        validation = state_accuracy(held, classes, groups, shares, shortfall) if held else None
        metrics: TrainingMetrics = {
            "labelled_pixels": counts.total(),
            "classes_without_data": sorted(counts.keys() - set(labelled.ids.tolist())),
            "dropped_bands": {
                name: sorted({*range(1, sensor.bands + 1)} - {b + 1 for b in sensor.used_bands})
                for name, sensor in sensors.items()
            },
            "training_pixels": int(batches.counts.sum()),
            "epochs": epochs,
            "loss": loss,
            "validation": validation,
            "calibrated": held is not None,
            "classes": describe_labels(held, classes, pixels, groups, shares),
        }
        record = {
            "epochs": epochs,
            "updates": updates,
            "relighting_strength": student.relighting_strength,
            "teacher": {**teacher.describe(), "taught_pixels": sum(a.window.area for a in taught)},
        }
        settings = replace(
            settings,
            training=settings.training | record,
            temperature=temperature if held else 1.0,
            calibrated=held is not None,
        )
        return Run(settings, model, _check_samples(sensors, sites, labelled.places)), metrics

    def _labelled_boxes(self, blank: RunSettings) -> tuple[list[SceneWindow], Counter[int]]:
        geometry = Geometry(replace(blank, classes=describe_classes([1], {})).build(), self.recipe)
        boxes, counts = labelled_areas(
            [site.labels for site in self.sites],
            max(SQUARE, geometry.align),
            max(CONTEXT, geometry.border),
            min(_MOST_LABELLED_PIXELS, FEATURE_BYTES // geometry.pixel_bytes),
            self.random,
        )
        if not boxes:
            others = " or the other scenes" if len(self.sites) > 1 else ""
            raise InputError(
                f"{self.sites[0].labels.name} has no label on {self.sites[0].scene.name}{others}. "
                "Check where the labels lie."
            )
        return boxes, counts

    def _describe_sensors(
        self, given: dict[str, Sensor], sample: Sequence[SceneWindow]
    ) -> tuple[dict[str, Sensor], dict[str, BandStatistics]]:
        """Return each sensor with just its useful bands, and their statistics."""
        sites, sensors, statistics = self._matched(given), {}, {}
        for name, sensor in given.items():
            windows = [area.read(sites, name) for area in sample]
            source = self.sites[0].scene.sources[name]
            sensors[name], windows = choose_bands(source, sensor, windows)
            statistics[name] = BandStatistics.of(windows, is_radar=sensor.kind == BACKSCATTER)
        return sensors, statistics

    def _matched(self, sensors: dict[str, Sensor]) -> list[LabelledScene]:
        model = f"a model of {self.sites[0].scene.name}"
        return [
            site._replace(scene=site.scene.matched(sensors, model, self.resample))
            for site in self.sites
        ]


def _outside(areas: Sequence[SceneWindow], others: Sequence[SceneWindow]) -> list[SceneWindow]:
    """Return the areas that lie within none of the others."""
    return [
        SceneWindow(site, window)
        for site, window in areas
        if not any(site == other.site and window & other.window == window for other in others)
    ]


def _check_samples(
    sensors: dict[str, Sensor], sites: Sequence[LabelledScene], places: Array
) -> list[dict[str, Array]]:
    """Read a few windows with all of the file's bands; those that are not used hold no data."""
    corners = np.unique(places // (1, *_CHECK_SHAPE) * (1, *_CHECK_SHAPE), axis=0).tolist()
    squares = [
        SceneWindow(site, Window.at(top, left, _CHECK_SHAPE) & sites[site].scene.grid.window)
        for site, top, left in corners
    ]
    samples: list[dict[str, Array]] = []
    for square in sorted(squares, key=lambda s: (-s.window.area, s))[:_CHECK_SAMPLES]:
        samples.append({})
        for name, sensor in sensors.items():
            samples[-1][name] = np.full((sensor.bands, *square.window.shape), np.nan, np.float32)
            samples[-1][name][sensor.used_bands] = square.read(sites, name)
    return samples
