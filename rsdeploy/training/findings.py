"""Judges the trained student: its accuracy, its calibration, and the sensors that it needs."""

from dataclasses import replace

import numpy as np

from rsdeploy.models import RunSettings
from rsdeploy.results import Findings, TeacherAgreement
from rsdeploy.training.calibration import Comparison
from rsdeploy.training.course import Course
from rsdeploy.training.material import Material
from rsdeploy.training.sensors.validation import validate_sets
from rsdeploy.training.stated_accuracy import HeldOut, describe_labels, state_accuracy
from rsdeploy_runtime.model import Bundle


def judge(
    comparison: Comparison,
    settings: RunSettings,
    material: Material,
    course: Course,
    teacher: Bundle | None,
) -> tuple[RunSettings, Findings]:
    """Return the settings with their calibration, and what is known of the model's accuracy."""
    labelled, shares = course.labelled, comparison.shares
    groups = labelled.groups.counts(labelled.classes, len(labelled.ids))
    held, validation = None, None
    knows_chances, is_calibrated = bool(teacher), not teacher or teacher.manifest.calibrated
    if (earlier := course.earlier) and earlier.outweighs_labels and comparison.pixels:
        comparison.calibrate_teacher(earlier.confidence)
        knows_chances, is_calibrated = True, earlier.is_calibrated
    elif held := _held_out(course, comparison):
        comparison.calibrate_teacher(held.accuracy(shares))
        validation = state_accuracy(held, settings.classes, groups, shares, comparison.shortfall())
    accuracy = validation["overall_accuracy"] if validation else None
    sensor_sets, set_scores = validate_sets(course.sets, course.set_losses, comparison, accuracy)
    has_temperature = bool(comparison.pixels and (held or knows_chances))
    settings = replace(
        settings,
        temperature=comparison.temperature(course.sets.names) if has_temperature else 1.0,
        calibrated=has_temperature and is_calibrated,
        sensor_sets=sensor_sets,
    )
    pixels = np.array([material.counts[entry.id] for entry in settings.classes])
    classes = describe_labels(held, settings.classes, pixels, None if teacher else groups, shares)
    agreement: TeacherAgreement = {"share": comparison.agreement, "pixels": comparison.pixels}
    return settings, {
        "validation": validation,
        "calibrated": settings.calibrated,
        "classes": classes,
        "sensor_sets": set_scores,
        "teacher_agreement": agreement if teacher else None,
        "changes": None,
    }


def _held_out(course: Course, comparison: Comparison) -> HeldOut | None:
    """Return the teacher's answers on the labels that it had not seen, if there are any."""
    labelled, lesson, rows = course.labelled, course.lesson, course.lesson.held_rows
    if not rows.size or not comparison.pixels:
        return None
    classes, groups = labelled.classes[rows], labelled.groups.groups[rows]
    said = lesson.held_answers.argmax(axis=1)
    return HeldOut.of(classes, said, groups, comparison.shares, lesson.agreement)
