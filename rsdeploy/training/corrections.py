"""A further round on an earlier run: what stays of its map, and which labels correct it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from rsdeploy.labels import UNLABELLED, LabelledScene
from rsdeploy.models import Run
from rsdeploy.results import BeforeAndAfter
from rsdeploy.scene_statistics import GroundSample, SceneWindow
from rsdeploy.training.calibration import best_probability, class_map, class_shares, scores_on
from rsdeploy.training.label_groups import FOLDS, NEVER_HELD_OUT, Groups
from rsdeploy.training.labelled_pixels import LabelledPixels, label_keys
from rsdeploy.training.lesson import Lesson
from rsdeploy.training.stated_accuracy import ENOUGH_GROUPS, area_weights
from rsdeploy_export.staged import TorchRunner
from rsdeploy_runtime.core import Array

_GUESSES = 2000
_SHARPENING = 4  # The earlier map should stay also where it was only fairly sure.
_MOST_LABELS_KEPT = 0.5  # With a smaller share of the earlier labels, its map stands in for them.


class EarlierRound:
    """An earlier run beside the labels that are given now.

    Attributes:
        labelled: The labels, each in the fold that it had before.
        answers: The run's own probabilities on the ground, as in a `Lesson`.
        maps: Its classes there, as indices into today's; -1 where it gives none.
        corrections: (count, 3): the site, row and column of the new labels that the run gets wrong.
        corrected_classes: Their classes, as indices.
        inherited_groups: How many label groups its map stands in for, as they are not given again.
        outweighs_labels: Whether those are more than the groups given, which then say little of
            the map's accuracy: corrections are its hardest places.
        confidence: The mean probability that the run gives its own classes on the ground.
        is_calibrated: Whether that is a chance of being right.
        held_out_accuracy: That of both rounds, once `anchored` has found labels that they share.
    """

    def __init__(
        self,
        run: Run,
        sites: Sequence[LabelledScene],
        labelled: LabelledPixels,
        ground: GroundSample,
    ) -> None:
        self.sites, self.ground, self._ids = sites, ground, labelled.ids
        self._runner, self._sensors = TorchRunner(run.model.staged()), [*run.settings.sensors]
        self._known_classes = np.searchsorted(self._ids, [c.id for c in run.settings.classes])
        self._record = {"keys": np.empty(0), "held_keys": np.empty(0), **run.labels}
        self.labelled = self._in_earlier_folds(labelled)

        self.answers, chances = {}, []
        for area in ground.areas:
            scores, familiarity = scores_on(self._runner, sites, area)
            self.answers[area] = self._answer(scores, familiarity)
            chances.append(best_probability(scores[familiarity > 0], run.settings.temperature))
        self.confidence = float(sum(map(np.sum, chances)) / max(sum(map(len, chances)), 1))
        self.is_calibrated = run.settings.calibrated
        self.maps = {
            area: class_map(answers, answers.max(axis=2)) for area, answers in self.answers.items()
        }
        wrong = np.vstack([self._wrong_new_labels(area) for area in labelled.areas])
        self.corrections, self.corrected_classes = wrong[:, :3], wrong[:, 3]

        is_kept = np.isin(self._record["keys"], labelled.all_keys)
        kept_share = float(is_kept.mean()) if is_kept.size else 0.0
        self._has_most_labels = kept_share >= _MOST_LABELS_KEPT
        changed, earlier = self._count_changed_and_earlier_groups(kept_share)
        self._new_teacher_weight = math.sqrt(changed / (changed + earlier))
        self.inherited_groups = 0 if self._has_most_labels else round((1 - kept_share) * earlier)
        self.outweighs_labels = self.inherited_groups > len(np.unique(labelled.groups.groups))
        self.held_out_accuracy: BeforeAndAfter | None = None

    def with_guesses(self, random: np.random.Generator) -> tuple[LabelledPixels, LabelledPixels]:
        """Return the labels for the teacher, and those that stand for the classes in the student.

        The earlier map stands in for labels that are not given again: for the teacher in classes
        that have none, and for the student in all.
        """
        labelled, lacking = self.labelled, np.setdiff1d(self._known_classes, self.labelled.classes)
        is_complete = self._has_most_labels and not lacking.size
        if is_complete or not any(answers.any() for answers in self.answers.values()):
            return labelled, labelled
        guesses = LabelledPixels.of_answers(self.sites, self._ids, self.answers, random, _GUESSES)
        known = labelled.with_guesses(guesses.subset(np.isin(guesses.classes, lacking)))
        return known, known if self._has_most_labels else labelled.with_guesses(guesses)

    def anchored(self, lesson: Lesson) -> Lesson:
        """Return a new teacher's lesson, mixed with what the earlier round said.

        A new teacher would differ from the last on every close call. Mixed, it changes only what
        it is surer of.
        """
        answers = {a: self._mixed(self.answers[a], new) for a, new in lesson.answers.items()}
        held, rows = lesson.held_answers.copy(), lesson.held_rows
        is_shared, record_rows = self._held_before(self.labelled.keys[rows])
        if record_rows.size:
            before = np.zeros((len(record_rows), len(self._ids)), np.float16)
            before[:, self._known_classes] = self._record["held_answers"][record_rows]
            held[is_shared] = self._mixed(before, held[is_shared])
            classes = self.labelled.classes[rows[is_shared]]
            self.held_out_accuracy = {
                "pixels": len(classes),
                "before": self._accuracy(before, classes),
                "after": self._accuracy(held[is_shared], classes),
            }
        return replace(lesson, answers=answers, held_answers=held)

    def _count_changed_and_earlier_groups(self, kept_share: float) -> tuple[float, int]:
        """Count the label groups that are new or were deleted, and those behind the earlier run."""
        is_new = ~np.isin(self.labelled.keys, self._record["keys"])
        new = len(np.unique(self.labelled.groups.groups[is_new]))
        # A run without a record is taken to have had enough labels, so one polygon cannot undo it.
        assumed = max(new, ENOUGH_GROUPS * len(self._known_classes))
        earlier = int(self._record.get("groups", [assumed])[0])
        # If most labels are given again, the others were deleted on purpose.
        deleted = (1 - kept_share) * earlier if self._has_most_labels else 0
        return new + deleted, earlier

    def _answer(self, scores: Array, familiarity: Array) -> Array:
        probabilities = special.softmax(_SHARPENING * scores, axis=2)
        answers = np.zeros((*familiarity.shape, len(self._ids)), np.float16)
        answers[..., self._known_classes] = probabilities * (familiarity > 0)[..., None]
        return answers

    def _accuracy(self, answers: Array, classes: Array) -> float:
        """Score (pixels, classes), counting each class by its share of the earlier map."""
        weights = area_weights(classes, class_shares(self.maps.values(), len(self._ids)))
        return float(weights @ (answers.argmax(axis=1) == classes))

    def _mixed(self, earlier: Array, new: Array) -> Array:
        """Mix (..., classes). A new class gets all that the new teacher gives it."""
        of_known = new[..., self._known_classes].sum(axis=-1, keepdims=True, dtype=np.float32)
        of_known = np.where(new.any(axis=-1, keepdims=True), of_known, 1)
        mixed = new.astype(np.float32)
        mixed[..., self._known_classes] *= self._new_teacher_weight
        mixed += (1 - self._new_teacher_weight) * of_known * earlier
        return np.asarray(mixed / mixed.sum(axis=-1, keepdims=True).clip(min=1e-9), np.float16)

    def _held_before(self, keys: Array) -> tuple[Array, Array]:
        """Mark the labels that the earlier round held out, and return their rows in its record."""
        is_shared = np.isin(keys, self._record["held_keys"])
        return is_shared, np.searchsorted(self._record["held_keys"], keys[is_shared])

    def _in_earlier_folds(self, labelled: LabelledPixels) -> LabelledPixels:
        """Give groups their earlier folds, so that only the new labels change their answers."""
        is_shared, record_rows = self._held_before(labelled.keys)
        groups, folds = labelled.groups.groups, labelled.groups.folds
        if not record_rows.size:
            return labelled
        # A group that was cut into blocks has several folds, so each block takes its commonest.
        blocks = np.unique(np.column_stack([groups, folds]), axis=0, return_inverse=True)[1].ravel()
        votes = np.zeros((blocks.max() + 1, FOLDS), int)
        np.add.at(votes, (blocks[is_shared], self._record["held_folds"][record_rows]), 1)
        is_mostly_shared = (2 * votes.sum(axis=1) > np.bincount(blocks))[blocks]
        keeps_fold = is_mostly_shared & (folds != NEVER_HELD_OUT)
        folds = np.where(keeps_fold, votes.argmax(axis=1)[blocks], folds)
        return replace(labelled, groups=Groups(groups, folds))

    def _wrong_new_labels(self, area: SceneWindow) -> Array:
        """Return the site, row, column and class index of each correction in an area."""
        numbers = area.read_labels(self.sites)
        is_wrong = np.isin(numbers, self._ids) & (numbers != UNLABELLED)
        bands = [area.read(self.sites, name)[:, is_wrong] for name in self._sensors]
        is_wrong[is_wrong] = ~np.isin(label_keys(bands, numbers[is_wrong]), self._record["keys"])
        if is_wrong.any():
            scores, familiarity = scores_on(self._runner, self.sites, area)
            said = self._ids[self._known_classes[scores.argmax(axis=2)]]
            is_wrong &= (familiarity != 0) & (said != numbers)
        places = np.argwhere(is_wrong) + area.window[:2]
        classes = np.searchsorted(self._ids, numbers[is_wrong])
        return np.column_stack([np.full(len(places), area.site), places, classes])


def label_record(
    labelled: LabelledPixels, lesson: Lesson, earlier: EarlierRound | None
) -> dict[str, Array]:
    """Return what a run keeps of its labels: hashes, and the answers on the held-out ones."""
    keys, firsts = np.unique(labelled.keys[lesson.held_rows], return_index=True)
    groups = len(np.unique(labelled.groups.groups)) + (earlier.inherited_groups if earlier else 0)
    return {
        "keys": labelled.all_keys,
        "groups": np.array([groups]),
        "held_keys": keys,
        "held_folds": labelled.groups.folds[lesson.held_rows[firsts]].astype(np.int8),
        "held_answers": lesson.held_answers[firsts].astype(np.float16),
    }
