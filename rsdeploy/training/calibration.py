"""Sets the trained model beside its teacher, to calibrate its confidence and its accuracy."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from rsdeploy.labels import UNLABELLED, LabelledScene
from rsdeploy.models import Model
from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.sensors.sets import Names, SensorSets, presence
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Array, Scene

_MOST_COMPARED, _LEAST_SHARE = 40_000, 0.1
# Where the two differ, the model is right more often than the teacher's probabilities allow.
_OWN_EVIDENCE = 0.5
_TEMPERATURES, _LEAST_PROBABILITY = (0.1, 10.0), 1e-4


def scores_on(
    runner: TorchRunner, sites: Sequence[LabelledScene], area: SceneWindow, names: Names = ()
) -> tuple[Array, Array]:
    """Return scores as (rows, columns, classes) and familiarity, from these sensors or from all."""
    with closing(sites[area.site].scene) as scene:
        kept = Scene({name: scene.sources[name] for name in names}) if names else scene
        scores, familiarity = runner.outputs(kept, area.window)
    return scores.transpose(1, 2, 0), familiarity


class _Compared(NamedTuple):
    """Some pixels' (pixels, classes) from all their sensors, from a set, and from the teacher."""

    scores: Array
    of_set: Array
    answers: Array
    is_unlabelled: Array
    has_more_sensors: Array


class Comparison:
    """A model's map of the ground, and its scores beside the teacher's `answers` on some of it.

    Attributes:
        maps: For each area of the ground, each pixel's class as an index, or -1.
        shares: The share of that map that each class covers.
        agreement: The share of the `pixels` compared on which the model gives the teacher's class.
    """

    def __init__(
        self,
        model: Model[Any],
        sites: Sequence[LabelledScene],
        sets: SensorSets,
        answers: Mapping[SceneWindow, Array],
        random: np.random.Generator,
    ) -> None:
        runner, self.maps = TorchRunner(model.staged()), dict[SceneWindow, Array]()
        kept = _MOST_COMPARED / max(sum(part.any(axis=2).sum() for part in answers.values()), 1)
        parts = {names: list[_Compared]() for names in sets.all}
        for area, probabilities in answers.items():
            scores, familiarity = scores_on(runner, sites, area)
            self.maps[area] = np.where(familiarity > 0, scores.argmax(axis=2), -1)
            some = (familiarity > 0) & probabilities.any(axis=2)
            some &= random.random(some.shape) < kept
            is_unlabelled = area.read_labels(sites) == UNLABELLED
            present = presence(area.read(sites, name) for name in sets.names)
            for names, of_names in parts.items():
                of_set, marked = scores, some
                if names != sets.names and (marked := some & sets.have(names, present)).any():
                    of_set = scores_on(runner, sites, area, names)[0]
                has_more = present.sum(axis=0) > len(names)
                arrays = scores, of_set, probabilities, is_unlabelled, has_more
                of_names.append(_Compared(*(array[marked] for array in arrays)))
        self._by_set = {names: _telling_pixels(of_names) for names, of_names in parts.items()}
        self._whole = scores, _, probabilities, *_ = self._by_set[sets.names]
        said = np.concatenate([part[part >= 0] for part in self.maps.values()])
        self.shares = np.bincount(said, minlength=scores.shape[1]) / max(len(said), 1)
        self.pixels, self._teacher_temperature = len(scores), 1.0
        is_same = scores.argmax(axis=1) == probabilities.argmax(axis=1)
        self.agreement = float(is_same.sum() / max(self.pixels, 1))

    def trust_teacher(self, accuracy: float) -> None:
        """Calibrate the teacher's answers, so that its confidence averages to this accuracy."""
        logits = np.log(self._whole.answers.astype(np.float32) + _LEAST_PROBABILITY)
        self._teacher_temperature = _least(lambda t: abs(_confidence(logits, t).mean() - accuracy))

    def shortfall(self) -> float:
        """Return how much less often the model is right than the teacher."""
        best, chosen = self._chances(self._whole.answers, self._whole.scores)
        return (1 - _OWN_EVIDENCE) * float((best - chosen).mean())

    def loss_with(self, names: Names) -> float | None:
        """Return how much less often it is right with only these sensors, if any pixel can tell."""
        scores, of_set, answers, *_ = self._by_set[names]
        losses = self._chances(answers, scores)[1] - self._chances(answers, of_set)[1]
        return float(losses.mean()) if losses.size else None

    def temperature(self, names: Names, loss: float = 0.0) -> float:
        """Return the temperature for a set of sensors that loses so much accuracy."""
        _, scores, answers, *_ = self._by_set[names]
        best, chosen = self._chances(answers, scores)
        evidence = 1 - (self.shortfall() + loss) / max((best - chosen).mean(), 1e-9)
        chances = chosen + np.clip(evidence, 0, 1) * (best - chosen)
        return fit_temperature(scores, chances, np.full(len(chances), 1 / len(chances)))

    def _chances(self, answers: Array, scores: Array) -> tuple[Array, Array]:
        """Return the teacher's chance for its own best class, and for that of the scores."""
        logits = np.log(answers.astype(np.float32) + _LEAST_PROBABILITY)
        chances = special.softmax(logits / self._teacher_temperature, axis=1)
        return chances.max(axis=1), chances[np.arange(len(scores)), scores.argmax(axis=1)]


def _telling_pixels(parts: Sequence[_Compared]) -> _Compared:
    """Join the areas' pixels, and keep the telling ones if they are not too few.

    On its own labels the teacher is too sure, and a pixel that has only a set shows no loss by it.
    """
    joined = _Compared(*map(np.concatenate, zip(*parts, strict=True)))
    for mark in ("is_unlabelled", "has_more_sensors"):
        if (is_telling := getattr(joined, mark)).sum() >= _LEAST_SHARE * len(is_telling):
            joined = _Compared(*(array[is_telling] for array in joined))
    return joined


def fit_temperature(scores: Array, chances: Array, weights: Array) -> float:
    """Find the divisor of (pixels, classes) that makes the best class's probability its chance.

    As in "On Calibration of Modern Neural Networks" (Guo, Pleiss, Sun and Weinberger), but fitted
    to the chance that the best class is right, since confidence says only that.
    """

    def loss(temperature: float) -> float:
        best = _confidence(scores, temperature).clip(max=1 - 1e-6)
        return float(-weights @ (chances * np.log(best) + (1 - chances) * np.log1p(-best)))

    return _least(loss)


def _confidence(scores: Array, temperature: float) -> Array:
    return np.asarray(special.softmax(scores / np.float32(temperature), axis=1).max(axis=1), float)


def _least(loss: Callable[[float], float]) -> float:
    """Return the temperature with the least loss."""
    limits = {"bounds": np.log(_TEMPERATURES), "options": {"xatol": 1e-3}}
    return float(np.exp(optimize.minimize_scalar(lambda x: loss(np.exp(x)), **limits).x))
