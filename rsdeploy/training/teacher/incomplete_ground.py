"""Teachers of their own for ground that lacks a sensor, as under a cloud."""

from dataclasses import replace

import numpy as np

from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.lesson import Lesson
from rsdeploy.training.material import Material
from rsdeploy.training.sensors.sets import SensorSets, presence
from rsdeploy.training.teacher.ensemble import teach
from rsdeploy.training.teacher.features import TeacherFeatures
from rsdeploy_runtime.core import Progress

_MOST_TEACHERS, _LEAST_SHARE = 3, 0.05


def with_incomplete_ground(
    lesson: Lesson,
    material: Material,
    labelled: LabelledPixels,
    sets: SensorSets,
    random: np.random.Generator,
    progress: Progress,
) -> Lesson:
    """Add answers where the lesson has none, from the sets of sensors that cover most of that."""
    if not sets.incomplete:
        return lesson
    answers, sites = dict(lesson.answers), material.sites
    present = {area: presence(area.read(sites, name) for name in sets.names) for area in answers}
    least, classes = _LEAST_SHARE * sum(area.window.area for area in answers), {*labelled.classes}
    of_labels = presence(labelled.bands.values())
    usable = {names: labelled.subset(sets.have(names, of_labels)) for names in sets.incomplete}
    usable = {names: labels for names, labels in usable.items() if {*labels.classes} == classes}
    for _ in range(min(len(usable), _MOST_TEACHERS)):
        gaps = {
            names: {a: sets.have(names, present[a]) & ~answers[a].any(axis=2) for a in answers}
            for names in usable
        }
        counts = {names: sum(gap.sum() for gap in gaps[names].values()) for names in usable}
        # A larger set answers better, so it goes first even if a smaller one covers more.
        names = max(usable, key=lambda names: (counts[names] >= least, len(names), counts[names]))
        if counts[names] < least:
            break
        statistics = {name: material.statistics[name] for name in names}
        features = TeacherFeatures(sites, statistics, SensorSets(names), material.sample)
        areas = [area for area, gap in gaps[names].items() if gap.any()]
        own_lesson = teach(features, usable.pop(names), areas, random, progress)
        for area, added in own_lesson.answers.items():
            answers[area] = np.where(gaps[names][area][..., None], added, answers[area])
    return replace(lesson, answers=answers)
