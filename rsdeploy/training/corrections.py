"""A further round on an earlier run: what stays of its map, and what the new labels change."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from rsdeploy.labels import UNLABELLED, LabelledScene
from rsdeploy.models import Run
from rsdeploy.results import BeforeAndAfter, Changes
from rsdeploy.scene_statistics import GroundSample, SceneWindow
from rsdeploy.training.calibration import scores_on
from rsdeploy.training.label_groups import FOLDS, NEVER_HELD_OUT, Groups
from rsdeploy.training.labelled_pixels import LabelledPixels, label_keys
from rsdeploy.training.lesson import Lesson
from rsdeploy.training.stated_accuracy import area_weights
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Array, LandClass

_HECTARE, _GUESSES = 10_000, 2000
_SHARPENING = 4  # The earlier map should stay also where it was only fairly sure.
_MOST_LABELS_KEPT = 0.5  # With a smaller share of the earlier labels, its map stands in for them.


def label_record(labelled: LabelledPixels, lesson: Lesson) -> dict[str, Array]:
    """Return what a run keeps of its labels: hashes, and the answers on the held-out ones."""
    keys, firsts = np.unique(labelled.keys[lesson.held_rows], return_index=True)
    return {
        "keys": labelled.all_keys,
        "groups": np.array([len(np.unique(labelled.groups.groups))]),
        "held_keys": keys,
        "held_folds": labelled.groups.folds[lesson.held_rows[firsts]].astype(np.int8),
        "held_answers": lesson.held_answers[firsts].astype(np.float16),
    }


class EarlierRound:
    """An earlier run beside the labels that are given now.

    Attributes:
        labelled: The labels, each in the fold that it had before.
        corrections: (count, 3): the site, row and column of the new labels that the run gets wrong.
        answers: The run's own probabilities on the ground, as in a `Lesson`.
    """

    def __init__(
        self,
        run: Run,
        sites: Sequence[LabelledScene],
        labelled: LabelledPixels,
        ground: GroundSample,
    ) -> None:
        self._run, self._sites, self._ground, self._ids = run, sites, ground, labelled.ids
        self._columns = np.searchsorted(labelled.ids, [entry.id for entry in run.settings.classes])
        self._record = {"keys": np.empty(0), "held_keys": np.empty(0), **run.labels}
        self._runner = TorchRunner(run.model.staged())
        self.answers = {area: self._answer(area) for area in ground.areas}
        self.labelled = self._in_earlier_folds(labelled)
        wrong = np.vstack([self._wrong_new_labels(area) for area in labelled.areas])
        self.corrections, self._corrected_classes = wrong[:, :3], wrong[:, 3]
        is_kept = np.isin(self._record["keys"], labelled.all_keys)
        self._kept_share = float(is_kept.mean()) if is_kept.size else 0.0
        self._new_share = self._weight_of_new_labels()
        self._held_out: BeforeAndAfter | None = None

    def with_guesses(self, random: np.random.Generator) -> tuple[LabelledPixels, LabelledPixels]:
        """Return the labels for the teacher, and those that stand for the classes in the student.

        The earlier map stands in for labels that are not given again: for the teacher in classes
        that have none, and for the student in all.
        """
        labelled, has_most = self.labelled, self._kept_share >= _MOST_LABELS_KEPT
        lacking = np.setdiff1d(self._columns, labelled.classes)
        if (has_most and not lacking.size) or not any(p.any() for p in self.answers.values()):
            return labelled, labelled
        guesses = LabelledPixels.of_answers(self._sites, self._ids, self.answers, random, _GUESSES)
        known = labelled.with_guesses(guesses.subset(np.isin(guesses.classes, lacking)))
        return known, known if has_most else labelled.with_guesses(guesses)

    def anchored(self, lesson: Lesson) -> Lesson:
        """Return a new teacher's lesson, mixed with what the earlier round said.

        A new teacher would differ from the last on every close call. Mixed, it changes only what
        it is surer of.
        """
        answers = {a: self._mixed(self.answers[a], new) for a, new in lesson.answers.items()}
        held, rows = lesson.held_answers.copy(), lesson.held_rows
        is_shared, places = self._held_before(self.labelled.keys[rows])
        if places.size:
            before = np.zeros((len(places), len(self._ids)), np.float16)
            before[:, self._columns] = self._record["held_answers"][places]
            held[is_shared] = self._mixed(before, held[is_shared])
            classes = self.labelled.classes[rows[is_shared]]
            weights = area_weights(classes, self._shares(self._maps()))
            first, second = (
                float(weights @ (p.argmax(axis=1) == classes)) for p in (before, held[is_shared])
            )
            self._held_out = {"pixels": len(classes), "before": first, "after": second}
        return replace(lesson, answers=answers, held_answers=held)

    def changes(
        self, model: TorchRunner, maps: Mapping[SceneWindow, Array], classes: Sequence[LandClass]
    ) -> Changes:
        """Return what a new model changes. `maps` has its classes on the ground, as indices."""
        before, after = (
            np.concatenate([m[area].ravel() for area in maps]) for m in (self._maps(), maps)
        )
        has_class = (before >= 0) & (after >= 0)
        before, after = before[has_class], after[has_class]
        counts = [
            np.bincount(said, minlength=len(classes)) * self._ground.weight
            for said in (before, after)
        ]
        side = next(iter(self._run.settings.sensors.values())).pixel_size
        hectares = [
            count * side**2 / _HECTARE if side else [None] * len(classes) for count in counts
        ]
        return {
            "classes": [
                {
                    "id": entry.id,
                    "name": entry.name,
                    "pixels_before": round(counts[0][index]),
                    "pixels_after": round(counts[1][index]),
                    "hectares_before": hectares[0][index],
                    "hectares_after": hectares[1][index],
                }
                for index, entry in enumerate(classes)
            ],
            "is_sampled": not self._ground.is_whole,
            "changed_share": float(np.count_nonzero(before != after) / max(len(before), 1)),
            "corrections": len(self.corrections),
            "corrections_kept": self.corrections_kept(model),
            "held_out": self._held_out,
            "test": None,
        }

    def corrections_kept(self, model: TorchRunner) -> int:
        """Count the corrections that a model gets right."""
        kept, places = 0, self.corrections[:, 1:]
        for area in self.labelled.areas:
            is_inside = ((places >= area.window[:2]) & (places < area.window[2:])).all(axis=1)
            if (is_inside := is_inside & (self.corrections[:, 0] == area.site)).any():
                scores = scores_on(model, self._sites, area)[0][
                    tuple((places[is_inside] - area.window[:2]).T)
                ]
                kept += (scores.argmax(axis=1) == self._corrected_classes[is_inside]).sum()
        return int(kept)

    def _weight_of_new_labels(self) -> float:
        """Return how much a new teacher counts, by how many groups of labels have changed."""
        groups, is_new = (
            self.labelled.groups.groups,
            ~np.isin(self.labelled.keys, self._record["keys"]),
        )
        changed = float(len(np.unique(groups[is_new])))
        earlier = int(self._record.get("groups", [changed])[0])
        if self._kept_share >= _MOST_LABELS_KEPT:  # Then the others were deleted on purpose.
            changed += (1 - self._kept_share) * earlier
        return math.sqrt(changed / (changed + earlier))

    def _answer(self, area: SceneWindow) -> Array:
        scores, familiarity = scores_on(self._runner, self._sites, area)
        answers = np.zeros((*area.window.shape, len(self._ids)), np.float16)
        answers[..., self._columns] = (
            special.softmax(_SHARPENING * scores, axis=2) * (familiarity > 0)[..., None]
        )
        return answers

    def _maps(self) -> dict[SceneWindow, Array]:
        return {a: np.where(p.any(axis=2), p.argmax(axis=2), -1) for a, p in self.answers.items()}

    def _shares(self, maps: Mapping[SceneWindow, Array]) -> Array:
        said = np.concatenate([part[part >= 0] for part in maps.values()])
        return np.bincount(said, minlength=len(self._ids)) / max(len(said), 1)

    def _mixed(self, earlier: Array, new: Array) -> Array:
        """Mix (..., classes). A new class gets all that the new teacher gives it."""
        of_known = new[..., self._columns].sum(axis=-1, keepdims=True, dtype=np.float32)
        mixed = new.astype(np.float32)
        mixed[..., self._columns] *= self._new_share
        mixed += (
            (1 - self._new_share) * np.where(new.any(axis=-1, keepdims=True), of_known, 1) * earlier
        )
        return np.asarray(mixed / mixed.sum(axis=-1, keepdims=True).clip(min=1e-9), np.float16)

    def _held_before(self, keys: Array) -> tuple[Array, Array]:
        """Mark the labels that the earlier round held out, and return their rows in its record."""
        is_shared = np.isin(keys, self._record["held_keys"])
        return is_shared, np.searchsorted(self._record["held_keys"], keys[is_shared])

    def _in_earlier_folds(self, labelled: LabelledPixels) -> LabelledPixels:
        """Give groups their earlier folds, so that only the new labels change their answers."""
        is_shared, places = self._held_before(labelled.keys)
        groups, folds = labelled.groups.groups, labelled.groups.folds
        if not places.size:
            return labelled
        # A group that was cut into blocks has several folds, so each block takes its commonest.
        units = np.unique(np.column_stack([groups, folds]), axis=0, return_inverse=True)[1].ravel()
        votes = np.zeros((units.max() + 1, FOLDS), int)
        np.add.at(votes, (units[is_shared], self._record["held_folds"][places]), 1)
        is_known = (2 * votes.sum(axis=1) > np.bincount(units))[units] & (folds != NEVER_HELD_OUT)
        return replace(
            labelled, groups=Groups(groups, np.where(is_known, votes.argmax(axis=1)[units], folds))
        )

    def _wrong_new_labels(self, area: SceneWindow) -> Array:
        """Return the site, row, column and class index of each correction in an area."""
        numbers = area.read_labels(self._sites)
        is_new = np.isin(numbers, self._ids) & (numbers != UNLABELLED)
        bands = [area.read(self._sites, name)[:, is_new] for name in self._run.settings.sensors]
        is_new[is_new] = ~np.isin(label_keys(bands, numbers[is_new]), self._record["keys"])
        if is_new.any():
            scores, familiarity = scores_on(self._runner, self._sites, area)
            is_new &= (familiarity != 0) & (
                self._ids[self._columns[scores.argmax(axis=2)]] != numbers
            )
        places, classes = (
            np.argwhere(is_new) + area.window[:2],
            np.searchsorted(self._ids, numbers[is_new]),
        )
        return np.column_stack([np.full(len(places), area.site), places, classes])
