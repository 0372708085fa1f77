"""Runs a trained model in PyTorch: against test labels, and against its teacher."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rsdeploy.labels import UNLABELLED, Confusion, ScoringLabels
from rsdeploy.models import Model, Run
from rsdeploy.results import Scores
from rsdeploy.scene_statistics import LabelledScene, SceneWindow
from rsdeploy.training.teacher.blend import fit_temperature
from rsdeploy.training.teacher.ensemble import Teacher
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Array, Scene

_MOST_COMPARED, _LEAST_UNLABELLED = 50_000, 0.1
# Where the two differ, the model is right more often than the teacher's probabilities allow.
_OWN_EVIDENCE = 0.5


def score_run(run: Run, scenes: Iterable[tuple[Scene, ScoringLabels]]) -> Scores | None:
    """What `evaluate` would give on these scenes' labels, or None without a label."""
    runner, confusion = TorchRunner(run.model.staged()), Confusion()
    names = {entry.id: entry.name for entry in run.settings.classes}
    numbers = np.array([*names, UNLABELLED])
    for scene, test in scenes:
        for window, labels in test.truth.scan():
            for part in window.split(runner.cell):
                truth = part.within(labels, window)
                if truth.max() != UNLABELLED:
                    test.count(confusion, part, truth, numbers[runner.classify(scene, part)])
        scene.close()
    return confusion.scores(names) if confusion else None


class Comparison(NamedTuple):
    """A model beside its teacher, whose calibrated probabilities stand in for the truth.

    Attributes:
        shares: How much of the model's map each class covers.
        shortfall: How much less often the model is right.
        temperature: Divides the model's scores, so that its confidence is its chance.
    """

    shares: Array
    shortfall: float
    temperature: float


def compare_with_teacher(
    model: Model[Any],
    teacher: Teacher,
    sites: Sequence[LabelledScene],
    answers: dict[SceneWindow, Array],
    random: np.random.Generator,
) -> Comparison:
    """On the areas of these answers of the teacher."""
    runner, parts = TorchRunner(model.staged()), []
    kept = _MOST_COMPARED / sum(area.window.area for area in answers)
    for area, probabilities in answers.items():
        scores, familiarity = runner.outputs(sites[area.site].scene, area.window)
        sites[area.site].scene.close()
        some = (familiarity > 0) & (random.random(familiarity.shape) < kept)
        is_new = area.read_labels(sites) == UNLABELLED
        parts.append((scores[:, some].T, probabilities[some], is_new[some]))
    scores, probabilities, is_new = map(np.concatenate, zip(*parts, strict=True))
    shares = np.bincount(scores.argmax(axis=1), minlength=scores.shape[1]) / len(scores)
    if is_new.mean() >= _LEAST_UNLABELLED:  # On its own labels the teacher is too sure.
        scores, probabilities = scores[is_new], probabilities[is_new]
    chances = teacher.calibrated(probabilities)
    best, own = chances.max(axis=1), chances[np.arange(len(scores)), scores.argmax(axis=1)]
    own = own + _OWN_EVIDENCE * (best - own)
    temperature = fit_temperature(scores, own, np.full(len(own), 1 / len(own)))
    return Comparison(shares, float((best - own).mean()), temperature)
