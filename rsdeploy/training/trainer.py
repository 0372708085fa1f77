"""From scenes and their labels to a trained model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from rsdeploy.labels import ClassTable, LabelledScene, describe_classes
from rsdeploy.models import Model, Recipe, Run, RunSettings
from rsdeploy.results import Findings, TrainingMetrics
from rsdeploy.scene_statistics import GroundSample, SceneWindow, ground_pixels, ground_sample
from rsdeploy.training.bundle_teacher import bundle_lesson
from rsdeploy.training.calibration import Comparison
from rsdeploy.training.corrections import EarlierRound, label_record
from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.lesson import Lesson
from rsdeploy.training.material import Material
from rsdeploy.training.sensors.sets import Names, SensorSets
from rsdeploy.training.sensors.trials import accuracy_losses
from rsdeploy.training.sensors.validation import plausible_sets, validate_sets
from rsdeploy.training.stated_accuracy import HeldOut, describe_labels, state_accuracy
from rsdeploy.training.student import Student
from rsdeploy.training.target_table import Targets
from rsdeploy.training.teacher.ensemble import teach
from rsdeploy.training.teacher.features import TeacherFeatures
from rsdeploy.training.teacher.incomplete_ground import with_incomplete_ground
from rsdeploy.training.teacher.members import fitting_quietly
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Array, InputError, Progress, warn
from rsdeploy_runtime.model import Bundle

_SPARE_AREAS = 8


class _Course(NamedTuple):
    """What the student is to learn.

    Attributes:
        labelled: The labels; under a bundle, a sample of its answers.
        examples: The pixels that stand for the classes, which may include a model's guesses.
        sets: The sets of sensors to train for.
        losses: What each incomplete set loses on held-out labels.
    """

    labelled: LabelledPixels
    examples: LabelledPixels
    sets: SensorSets
    losses: Mapping[Names, float | None]
    ground: GroundSample
    lesson: Lesson
    earlier: EarlierRound | None = None


@dataclass(frozen=True)
class Trainer:
    """A teacher maps the ground, and the student learns its map and the labels.

    Attributes:
        teacher: A bundle that takes the place of the cross-validated teacher.
        earlier: A run to start from.
    """

    sites: Sequence[LabelledScene]
    recipe: Recipe
    device: torch.device
    random: np.random.Generator
    progress: Progress
    resample: bool = False
    teacher: Bundle | None = None
    earlier: Run | None = None

    def train(
        self, blank: RunSettings, table: ClassTable, epochs: int | None
    ) -> tuple[Run, TrainingMetrics]:
        """Return the run and its metrics. `blank` is an earlier run's, or else has no classes."""
        material = Material.read(self.sites, blank, self.recipe, self.resample, self.random)
        with fitting_quietly():
            course = (
                self._of_bundle(material, self.teacher)
                if self.teacher
                else self._of_labels(material)
            )
        classes = describe_classes(course.labelled.ids.tolist(), table)
        settings = replace(blank, sensors=material.sensors, classes=classes)
        taught, judged = course.lesson.split(
            bool(self.teacher) or not course.ground.is_whole, self.random
        )
        taught = taught if self.recipe.scene_teacher else {}

        sites, earlier = material.sites, course.earlier
        student = Student(
            settings, self.recipe, course.sets, self.earlier, self.random, self.progress
        )
        student.fit_projections(
            material.statistics, course.examples, ground_pixels(sites, course.ground.areas)
        )
        corrections = earlier.corrections if earlier else None
        targets = Targets(sites, course.labelled.ids, taught, corrections)
        areas = [*taught, *_outside(material.areas, [*taught])]
        batches = student.batches(sites, areas, material.sample, targets)
        may_end_early, in_epoch = not epochs and bool(taught), batches.steps_in_epoch
        updates = (epochs or self.recipe.default_epochs(in_epoch)) * in_epoch
        model, loss, updates = student.learn(batches, updates, may_end_early, self.device)
        epochs = math.ceil(updates / in_epoch)

        settings, findings = self._judge(model, settings, material, course, judged)
        metrics: TrainingMetrics = {
            "labelled_pixels": material.counts.total(),
            "classes_without_data": sorted(
                material.counts.keys() - {entry.id for entry in classes}
            ),
            "dropped_bands": material.dropped_bands,
            "training_pixels": int(batches.counts.sum()),
            "epochs": epochs,
            "loss": loss,
            **findings,
        }
        record = {
            "epochs": epochs,
            "updates": updates,
            "relighting_strength": student.relighting_strength,
            "teacher": {
                **course.lesson.record,
                "taught_pixels": sum(a.window.area for a in taught),
            },
        }
        settings = replace(settings, training=settings.training | record)
        samples, labels = (
            material.check_samples(course.labelled.places),
            label_record(course.labelled, course.lesson),
        )
        return Run(settings, student.finish(settings), samples, labels), metrics

    def _of_labels(self, material: Material) -> _Course:
        """Cross-validate a teacher on the labels, and have it map the ground."""
        sites, random, earlier = material.sites, self.random, None
        labelled, sets, losses = self._read_labels(material)
        ground = ground_sample(sites, sets.covers, random)
        # The scenes may have data on hardly any more ground than the labels'.
        ground = ground if ground.areas else ground._replace(areas=material.areas[:_SPARE_AREAS])
        known = examples = labelled
        if self.earlier:
            earlier = EarlierRound(self.earlier, sites, labelled, ground)
            labelled = earlier.labelled
            known, examples = earlier.with_guesses(random)
        features = TeacherFeatures(sites, material.statistics, sets, material.sample)
        lesson = teach(features, known, ground.areas, random, self.progress)
        lesson = with_incomplete_ground(lesson, material, known, sets, random, self.progress)
        lesson = earlier.anchored(lesson) if earlier else lesson
        return _Course(labelled, examples, sets, losses, ground, lesson, earlier)

    def _read_labels(
        self, material: Material
    ) -> tuple[LabelledPixels, SensorSets, dict[Names, float | None]]:
        """Return the labels that have enough sensors, the sets that are, and each set's loss."""
        sites, areas, random = material.sites, material.areas, self.random
        if not areas:
            others = " or the other scenes" if len(sites) > 1 else ""
            raise InputError(
                f"{sites[0].labels.name} has no label on {sites[0].scene.name}{others}. "
                "Check where the labels lie."
            )
        known_ids = [entry.id for entry in self.earlier.settings.classes] if self.earlier else []
        sets, losses = SensorSets(tuple(material.sensors)), dict[Names, float | None]()
        labelled = LabelledPixels.read(
            sites, areas, SensorSets.any_of(sets.names), random, known_ids
        )
        if self.recipe.missing_sensors:
            losses = accuracy_losses(sites, material.statistics, labelled, random)
            sets = plausible_sets(sets.names, losses)
        if not labelled.are_in(sets).all():
            labelled = LabelledPixels.read(sites, areas, sets, random, known_ids)
        if labelled.without_data:
            lack = "no data" if len(sets.names) == 1 else "no data, or too few of its sensors,"
            warn(
                f"{labelled.without_data:,} labelled pixels of {sites[0].labels.name} are not "
                f"used, as the scene has {lack} there."
            )
        return labelled, sets, losses

    def _of_bundle(self, material: Material, teacher: Bundle) -> _Course:
        """Have a bundle map the ground. A sample of its map stands in for labels."""
        sites, random, names = material.sites, self.random, tuple(material.sensors)
        ids = np.sort([entry.id for entry in teacher.manifest.classes])
        if unknown := sorted(material.counts.keys() - set(ids.tolist())):
            raise InputError(
                f"{sites[0].labels.name} has a class, number {unknown[0]}, that the teacher "
                f"{teacher.path} lacks. Leave it out, or add it later with --from."
            )
        ground = ground_sample(
            sites, lambda has: teacher.manifest.can_do_with(np.array(names)[has]), random
        )
        lesson = bundle_lesson(teacher, self.sites, ground.areas, self.resample, self.progress)
        guesses = LabelledPixels.of_answers(sites, ids, lesson.answers, random)
        losses = (
            accuracy_losses(sites, material.statistics, guesses, random)
            if self.recipe.missing_sensors
            else {}
        )
        sets = plausible_sets(names, losses)
        guesses = guesses.subset(guesses.are_in(sets))
        return _Course(guesses, guesses, sets, losses, ground, lesson)

    def _judge(
        self,
        model: Model[Any],
        settings: RunSettings,
        material: Material,
        course: _Course,
        judged: Mapping[SceneWindow, Array],
    ) -> tuple[RunSettings, Findings]:
        """Return the settings with their calibration, and what is known of the model's accuracy."""
        comparison = Comparison(model, material.sites, course.sets, judged, self.random)
        labelled, lesson, shares = course.labelled, course.lesson, comparison.shares
        groups = labelled.groups.counts(labelled.classes, len(labelled.ids))
        held = validation = None
        if lesson.held_rows.size and comparison.pixels:
            said, rows = lesson.held_answers.argmax(axis=1), lesson.held_rows
            held = HeldOut.of(
                labelled.classes[rows], said, labelled.groups.groups[rows], shares, lesson.agreement
            )
            comparison.trust_teacher(held.accuracy(shares))
            validation = state_accuracy(
                held, settings.classes, groups, shares, comparison.shortfall()
            )
        accuracy = validation["overall_accuracy"] if validation else None
        sensor_sets, scores = validate_sets(course.sets, course.losses, comparison, accuracy)
        is_fitted = bool(comparison.pixels and (held or self.teacher))
        settings = replace(
            settings,
            temperature=comparison.temperature(course.sets.names) if is_fitted else 1.0,
            calibrated=is_fitted and (not self.teacher or self.teacher.manifest.calibrated),
            sensor_sets=sensor_sets,
        )
        pixels = np.array([material.counts[entry.id] for entry in settings.classes])
        earlier, runner = course.earlier, TorchRunner(model.staged())
        return settings, {
            "validation": validation,
            "calibrated": settings.calibrated,
            "classes": describe_labels(
                held, settings.classes, pixels, None if self.teacher else groups, shares
            ),
            "sensor_sets": scores,
            "teacher_agreement": {"share": comparison.agreement, "pixels": comparison.pixels}
            if self.teacher
            else None,
            "changes": earlier.changes(runner, comparison.maps, settings.classes)
            if earlier
            else None,
        }


def _outside(areas: Sequence[SceneWindow], others: Sequence[SceneWindow]) -> list[SceneWindow]:
    """Return the areas that lie within none of the others."""
    return [
        SceneWindow(site, window)
        for site, window in areas
        if not any(site == other.site and window & other.window == window for other in others)
    ]
