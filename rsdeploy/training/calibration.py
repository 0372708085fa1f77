"""Sets the trained model beside its teacher, to calibrate its confidence and its accuracy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rsdeploy.labels import UNLABELLED, LabelledScene
from rsdeploy.models import Model
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.teacher.blend import fit_temperature
from rsdeploy.training.teacher.ensemble import Teacher
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Array

_MOST_COMPARED, _LEAST_UNLABELLED = 50_000, 0.1
# Where the two differ, the model is right more often than the teacher's probabilities allow.
_OWN_EVIDENCE = 0.5


def compare_with_teacher(
    model: Model[Any],
    teacher: Teacher,
    sites: Sequence[LabelledScene],
    answers: dict[SceneWindow, Array],
    random: np.random.Generator,
) -> tuple[Array, float, float]:
    """Judge the model on the areas of `answers`, whose calibrated form stands in for the truth.

    Return the share of the model's map that each class covers; how much less often it is right than
    the teacher; and the temperature that makes its confidence its chance of being right.
    """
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
    best, chosen = chances.max(axis=1), chances[np.arange(len(scores)), scores.argmax(axis=1)]
    chosen = chosen + _OWN_EVIDENCE * (best - chosen)
    temperature = fit_temperature(scores, chosen, np.full(len(chosen), 1 / len(chosen)))
    return shares, float((best - chosen).mean()), temperature
