"""Sets the trained model beside its teacher, to calibrate its confidence and its accuracy."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
    with sites[area.site].reading() as site:
        kept = Scene({name: site.scene.sources[name] for name in names}) if names else site.scene
        scores, familiarity = runner.outputs(kept, area.window)
    return scores.transpose(1, 2, 0), familiarity


def class_map(scores: Array, familiarity: Array) -> Array:
    """Return the index of the best of (rows, columns, classes), or -1 where a pixel gets none."""
    return np.where(familiarity > 0, scores.argmax(axis=2), -1)


def class_shares(maps: Iterable[Array], classes: int) -> Array:
    """Return the share of the classified pixels of some `class_map`s that each class covers."""
    said = np.concatenate([part[part >= 0] for part in maps])
    return np.bincount(said, minlength=classes) / max(len(said), 1)


class _Compared(NamedTuple):
    """Pixels that have a set of sensors.

    Attributes:
        scores: The model's (pixels, classes), from all the sensors that each pixel has.
        set_scores: Those from the set alone.
        answers: The teacher's probabilities.
    """

    scores: Array
    set_scores: Array
    answers: Array
    is_unlabelled: Array
    has_more_sensors: Array

    def where(self, is_kept: Array) -> "_Compared":
        return _Compared(*(array[is_kept] for array in self))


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
        self._runner, self._sites, self._sets = TorchRunner(model.staged()), sites, sets
        self.maps: dict[SceneWindow, Array] = {}
        answered = sum(part.any(axis=2).sum() for part in answers.values())
        parts: dict[Names, list[_Compared]] = {names: [] for names in sets.all}
        for area, probabilities in answers.items():
            is_drawn = random.random(area.window.shape) < _MOST_COMPARED / max(answered, 1)
            for names, compared in self._map_and_compare(area, probabilities, is_drawn):
                parts[names].append(compared)
        self._by_set = {names: _telling_pixels(of_set) for names, of_set in parts.items()}
        self._whole, self._teacher_temperature = self._by_set[sets.names], 1.0
        self.pixels, classes = self._whole.scores.shape
        self.shares = class_shares(self.maps.values(), classes)
        is_same = self._whole.scores.argmax(axis=1) == self._whole.answers.argmax(axis=1)
        self.agreement = float(is_same.sum() / max(self.pixels, 1))

    def calibrate_teacher(self, accuracy: float) -> None:
        """Calibrate the teacher's answers, so that its confidence averages to this accuracy."""
        logits = _logits(self._whole.answers)
        self._teacher_temperature = _best_temperature(
            lambda temperature: abs(best_probability(logits, temperature).mean() - accuracy)
        )

    def shortfall(self) -> float:
        """Return how much less often the model is right than the teacher."""
        best, chosen = self._chances(self._whole.answers, self._whole.scores)
        # It can be right only where it agrees with the teacher, or where the teacher is wrong.
        least = best.mean() - (self.agreement + 1 - best.mean())
        return float(max((1 - _OWN_EVIDENCE) * (best - chosen).mean(), least))

    def loss_with(self, names: Names) -> float | None:
        """Return how much less often it is right with only these sensors, if any pixel can tell."""
        compared = self._by_set[names]
        with_all = self._chances(compared.answers, compared.scores)[1]
        with_set = self._chances(compared.answers, compared.set_scores)[1]
        return float((with_all - with_set).mean()) if with_all.size else None

    def temperature(self, names: Names, loss: float = 0.0) -> float:
        """Return the temperature for a set of sensors that loses so much accuracy."""
        compared = self._by_set[names]
        best, chosen = self._chances(compared.answers, compared.set_scores)
        # The chances move toward the teacher's best, until they fall short by what is expected.
        evidence = 1 - (self.shortfall() + loss) / max((best - chosen).mean(), 1e-9)
        chances = chosen + np.clip(evidence, 0, 1) * (best - chosen)
        weights = np.full(len(chances), 1 / len(chances))
        return fit_temperature(compared.set_scores, chances, weights)

    def _map_and_compare(
        self, area: SceneWindow, answers: Array, is_drawn: Array
    ) -> Iterator[tuple[Names, _Compared]]:
        """Add an area to `maps`, and yield each set of sensors with its drawn pixels there."""
        runner, sites, sets = self._runner, self._sites, self._sets
        scores, familiarity = scores_on(runner, sites, area)
        self.maps[area] = class_map(scores, familiarity)
        is_compared = is_drawn & (familiarity > 0) & answers.any(axis=2)
        is_unlabelled = area.read_labels(sites) == UNLABELLED
        present = presence(area.read(sites, name) for name in sets.names)
        for names in sets.all:
            is_whole = names == sets.names
            is_kept = is_compared if is_whole else is_compared & sets.have(names, present)
            needs_pass = not is_whole and is_kept.any()
            set_scores = scores_on(runner, sites, area, names)[0] if needs_pass else scores
            has_more = present.sum(axis=0) > len(names)
            compared = _Compared(scores, set_scores, answers, is_unlabelled, has_more)
            yield names, compared.where(is_kept)

    def _chances(self, answers: Array, scores: Array) -> tuple[Array, Array]:
        """Return the teacher's chance for its own best class, and for that of the scores."""
        chances = special.softmax(_logits(answers) / self._teacher_temperature, axis=1)
        return chances.max(axis=1), chances[np.arange(len(scores)), scores.argmax(axis=1)]


def _telling_pixels(parts: Sequence[_Compared]) -> _Compared:
    """Join the areas' pixels, and keep the telling ones if they are not too few.

    On its own labels the teacher is too sure, and a pixel that has only a set shows no loss by it.
    """
    joined = _Compared(*map(np.concatenate, zip(*parts, strict=True)))
    for mark in ("is_unlabelled", "has_more_sensors"):
        if (is_telling := getattr(joined, mark)).sum() >= _LEAST_SHARE * len(is_telling):
            joined = joined.where(is_telling)
    return joined


def fit_temperature(scores: Array, chances: Array, weights: Array) -> float:
    """Find the divisor of (pixels, classes) that makes the best class's probability its chance.

    As in "On Calibration of Modern Neural Networks" (Guo, Pleiss, Sun and Weinberger), but fitted
    to the chance that the best class is right, since confidence says only that.
    """

    def loss(temperature: float) -> float:
        best = best_probability(scores, temperature).clip(max=1 - 1e-6)
        return float(-weights @ (chances * np.log(best) + (1 - chances) * np.log1p(-best)))

    return _best_temperature(loss)


def _logits(answers: Array) -> Array:
    return np.asarray(np.log(answers.astype(np.float32) + _LEAST_PROBABILITY))


def best_probability(scores: Array, temperature: float) -> Array:
    """Return the probability of the best of each pixel's (pixels, classes)."""
    return np.asarray(special.softmax(scores / np.float32(temperature), axis=1).max(axis=1), float)


def _best_temperature(loss: Callable[[float], float]) -> float:
    """Return the temperature with the least loss."""
    limits = {"bounds": np.log(_TEMPERATURES), "options": {"xatol": 1e-3}}
    return float(np.exp(optimize.minimize_scalar(lambda x: loss(np.exp(x)), **limits).x))
