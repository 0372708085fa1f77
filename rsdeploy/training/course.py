"""Gathers what the student is to learn, from labels or from another model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rsdeploy.labels import LabelledScene
from rsdeploy.models import Recipe, Run
from rsdeploy.scene_statistics import GroundSample, ground_sample
from rsdeploy.training.bundle_teacher import bundle_lesson, teacher_sets
from rsdeploy.training.corrections import EarlierRound
from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.lesson import Lesson
from rsdeploy.training.material import Material
from rsdeploy.training.sensors.sets import Names, SensorSets
from rsdeploy.training.sensors.trials import accuracy_losses
from rsdeploy.training.sensors.validation import plausible_sets
from rsdeploy.training.teacher.ensemble import teach
from rsdeploy.training.teacher.features import TeacherFeatures
from rsdeploy.training.teacher.incomplete_ground import with_incomplete_ground
from rsdeploy_runtime.core import InputError, Progress, warn
from rsdeploy_runtime.model import Bundle

_SPARE_AREAS = 8


class Course(NamedTuple):
    """What the student is to learn.

    Attributes:
        labelled: The labels; under a bundle, a sample of its answers.
        examples: The pixels that stand for the classes, which may include a model's guesses.
        sets: The sets of sensors to train for.
        set_losses: The accuracy that each incomplete set loses on held-out labels, if known.
        ground: What the teacher mapped.
        earlier: The round that this one corrects, if any.
    """

    labelled: LabelledPixels
    examples: LabelledPixels
    sets: SensorSets
    set_losses: Mapping[Names, float | None]
    ground: GroundSample
    lesson: Lesson
    earlier: EarlierRound | None = None


def course_from_labels(
    material: Material,
    recipe: Recipe,
    earlier_run: Run | None,
    random: np.random.Generator,
    progress: Progress,
) -> Course:
    """Cross-validate a teacher on the labels, and have it map the ground."""
    sites = material.sites
    labelled, sets, set_losses = _read_labels(material, recipe, earlier_run, random)
    ground = ground_sample(sites, sets.covers, random)
    if not ground.areas:  # The scenes have data on hardly any more ground than the labels'.
        ground = ground._replace(areas=material.areas[:_SPARE_AREAS])

    def lesson_from(known: LabelledPixels) -> Lesson:
        features = TeacherFeatures(sites, material.statistics, sets, material.sample)
        lesson = teach(features, known, ground.areas, random, progress)
        return with_incomplete_ground(lesson, material, known, sets, random, progress)

    if not earlier_run:
        return Course(labelled, labelled, sets, set_losses, ground, lesson_from(labelled))
    earlier = EarlierRound(earlier_run, sites, labelled, ground)
    known, examples = earlier.with_guesses(random)
    # No teacher can be fitted to a scene of one class. The earlier map is all there is to learn.
    has_classes = len(np.unique(known.classes)) > 1
    lesson = earlier.anchored(lesson_from(known)) if has_classes else Lesson(earlier.answers)
    return Course(earlier.labelled, examples, sets, set_losses, ground, lesson, earlier)


def course_from_bundle(
    material: Material,
    recipe: Recipe,
    teacher: Bundle,
    all_bands: Sequence[LabelledScene],
    resample: bool,
    random: np.random.Generator,
    progress: Progress,
) -> Course:
    """Have a bundle map the ground. A sample of its map stands in for labels.

    `all_bands` are the scenes as they were given, since the bundle may use other bands.
    """
    sites, names = material.sites, tuple(material.sensors)
    ids = np.sort([entry.id for entry in teacher.manifest.classes])
    if unknown := sorted(material.counts.keys() - set(ids.tolist())):
        raise InputError(
            f"{sites[0].labels.name} has a class, number {unknown[0]}, that the teacher "
            f"{teacher.path} lacks. Leave it out, or add it later with --from."
        )
    ground = ground_sample(sites, teacher_sets(teacher, names).covers, random)
    lesson = bundle_lesson(teacher, all_bands, ground.areas, resample, progress)
    guesses = LabelledPixels.of_answers(sites, ids, lesson.answers, random)
    set_losses: dict[Names, float | None] = {}
    if recipe.missing_sensors:
        set_losses = accuracy_losses(sites, material.statistics, guesses, random)
    sets = plausible_sets(names, set_losses)
    guesses = guesses.subset(guesses.are_in(sets))
    if not guesses.classes.size:
        raise InputError(
            f"Where the teacher {teacher.path} finds a class, {sites[0].scene.name} lacks one of "
            "its other sensors. Give only the sensors that cover that ground."
        )
    return Course(guesses, guesses, sets, set_losses, ground, lesson)


def _read_labels(
    material: Material, recipe: Recipe, earlier: Run | None, random: np.random.Generator
) -> tuple[LabelledPixels, SensorSets, dict[Names, float | None]]:
    """Return the labels that have enough sensors, the sets that are enough, and each set's loss."""
    sites, areas, names = material.sites, material.areas, tuple(material.sensors)
    if not areas:
        others = " or the other scenes" if len(sites) > 1 else ""
        raise InputError(
            f"{sites[0].labels.name} has no label on {sites[0].scene.name}{others}. "
            "Check where the labels lie."
        )
    known_ids = [entry.id for entry in earlier.settings.classes] if earlier else []
    labelled = LabelledPixels.read(sites, areas, SensorSets.any_of(names), random, known_ids)
    set_losses = _set_losses(material, labelled, earlier, random) if recipe.missing_sensors else {}
    sets = plausible_sets(names, set_losses)
    if not labelled.are_in(sets).all():
        labelled = LabelledPixels.read(sites, areas, sets, random, known_ids)
    if labelled.without_data:
        lack = "no data" if len(names) == 1 else "no data, or too few of its sensors,"
        warn(
            f"{labelled.without_data:,} labelled pixels of {sites[0].labels.name} are not "
            f"used, as the scene has {lack} there."
        )
    return labelled, sets, set_losses


def _set_losses(
    material: Material, labelled: LabelledPixels, earlier: Run | None, random: np.random.Generator
) -> dict[Names, float | None]:
    """Return the incomplete sets to consider, an earlier run's among them, and their losses."""
    earlier_sets = [(*s.sensors,) for s in earlier.settings.sensor_sets[1:]] if earlier else []
    # A few corrections are the hardest places of some classes, and say little of any sensor.
    if len(np.unique(labelled.classes)) < len(labelled.ids):
        return dict.fromkeys(earlier_sets)
    losses = accuracy_losses(material.sites, material.statistics, labelled, random)
    return losses | {names: None for names in earlier_sets if names not in losses}
