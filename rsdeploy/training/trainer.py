"""From scenes and their labels to a trained model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from rsdeploy.labels import ClassTable, LabelledScene, describe_classes
from rsdeploy.models import Model, Recipe, Run, RunSettings
from rsdeploy.results import TrainingMetrics
from rsdeploy.scene_statistics import SceneWindow, ground_pixels
from rsdeploy.training.calibration import Comparison
from rsdeploy.training.changes import describe_changes
from rsdeploy.training.corrections import label_record
from rsdeploy.training.course import Course, course_from_bundle, course_from_labels
from rsdeploy.training.findings import judge
from rsdeploy.training.lesson import Answers
from rsdeploy.training.material import Material
from rsdeploy.training.student import Student
from rsdeploy.training.target_table import Targets
from rsdeploy.training.teacher.members import fitting_quietly
from rsdeploy_runtime.core import Progress
from rsdeploy_runtime.model import Bundle


class _Learnt(NamedTuple):
    """The trained network, still without its calibration and familiarity, and what that took."""

    model: Model[Any]
    loss: float
    updates: int
    epochs: int
    labelled_pixels: int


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
        course = self._course(material)
        classes = describe_classes(course.labelled.ids.tolist(), table)
        settings = replace(blank, sensors=material.sensors, classes=classes)
        withholds = bool(self.teacher) or not course.ground.is_whole
        taught, judged = course.lesson.split(withholds, self.random)
        taught = taught if self.recipe.scene_teacher else {}

        student = Student(
            settings, self.recipe, course.sets, self.earlier, self.random, self.progress
        )
        learnt = self._teach(student, material, course, taught, epochs)
        comparison = Comparison(learnt.model, material.sites, course.sets, judged, self.random)
        settings, findings = judge(comparison, settings, material, course, self.teacher)
        record = _record(learnt, student, course, taught)
        settings = replace(settings, training=settings.training | record)
        model = student.finish(settings)
        if course.earlier:
            findings["changes"] = describe_changes(course.earlier, model, comparison.maps, classes)

        metrics: TrainingMetrics = {
            "labelled_pixels": material.counts.total(),
            "classes_without_data": sorted(material.counts.keys() - {c.id for c in classes}),
            "dropped_bands": material.dropped_bands,
            "training_pixels": learnt.labelled_pixels,
            "epochs": learnt.epochs,
            "loss": learnt.loss,
            **findings,
        }
        samples = material.check_samples(course.labelled.places)
        # A bundle's answers are no labels that a later round could be given again.
        labels = (
            {} if self.teacher else label_record(course.labelled, course.lesson, course.earlier)
        )
        return Run(settings, model, samples, labels), metrics

    def _course(self, material: Material) -> Course:
        recipe, random, progress = self.recipe, self.random, self.progress
        with fitting_quietly():
            if self.teacher:
                return course_from_bundle(
                    material, recipe, self.teacher, self.sites, self.resample, random, progress
                )
            return course_from_labels(material, recipe, self.earlier, random, progress)

    def _teach(
        self,
        student: Student,
        material: Material,
        course: Course,
        answers: Answers,
        epochs: int | None,
    ) -> _Learnt:
        """Have the student learn the labels, and these of the teacher's answers."""
        sites, corrections = material.sites, course.earlier.corrections if course.earlier else None
        ground = ground_pixels(sites, course.ground.areas)
        student.fit_projections(material.statistics, course.examples, ground)
        targets = Targets(sites, course.labelled.ids, answers, corrections)
        areas = [*answers, *_outside(material.areas, [*answers])]
        batches = student.batches(sites, areas, material.sample, targets)
        may_end_early, in_epoch = not epochs and bool(answers), batches.steps_in_epoch
        most_updates = (epochs or self.recipe.default_epochs(in_epoch)) * in_epoch
        model, loss, updates = student.learn(batches, most_updates, may_end_early, self.device)
        return _Learnt(model, loss, updates, math.ceil(updates / in_epoch), batches.count_labels())


def _record(learnt: _Learnt, student: Student, course: Course, taught: Answers) -> dict[str, Any]:
    """Return what the run's settings say of how it was trained."""
    taught_pixels = sum(area.window.area for area in taught)
    return {
        "epochs": learnt.epochs,
        "updates": learnt.updates,
        "relighting_strength": student.relighting_strength,
        "teacher": {**course.lesson.record, "taught_pixels": taught_pixels},
    }


def _outside(areas: Sequence[SceneWindow], others: Sequence[SceneWindow]) -> list[SceneWindow]:
    """Return the areas that lie within none of the others."""
    return [
        SceneWindow(site, window)
        for site, window in areas
        if not any(site == other.site and window & other.window == window for other in others)
    ]
