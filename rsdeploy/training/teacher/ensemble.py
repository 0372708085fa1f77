"""Cross-validates the members, blends them, and labels ground with the result."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import ndimage, special

from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.label_groups import FOLDS, NEVER_HELD_OUT
from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.stated_accuracy import (
    HeldOut,
    area_weights,
    effective_groups,
    effective_labels,
)
from rsdeploy.training.teacher.blend import SMOOTHING_STEPS, Blend, fit_temperature, logits_of
from rsdeploy.training.teacher.features import TeacherFeatures
from rsdeploy.training.teacher.members import MEMBERS, Committee
from rsdeploy.training.teacher.spreading import held_out_odds, is_harmless, nearby_odds
from rsdeploy_runtime.core import Array, Progress

_WALKS = 8
# The calibration that suits most scenes, and how many independent labels it counts for.
_USUAL_TEMPERATURE, _USUAL_LABELS = 0.5, 10
# A spectrum is clear at odds above these, and above the square of what held-out mistakes reach.
_LEAST_CLEAR_ODDS, _MISTAKE_QUANTILE = 20, 0.99
_THIN_SIDE, _THIN_SHARE = 5, 0.4
_AREA_WINDOWS, _AREA_PIXELS = 32, 400
_MOST_VOTES = 1_500_000  # Pixels times classes.


class Teacher:
    """The blended committee.

    Attributes:
        held_out: Its answers on labels that it had not seen, or None if none could be spared.
        blend: The weights that those answers favoured.
        spreads: Whether labels raise their class's odds on like ground around them.
    """

    def __init__(
        self,
        features: TeacherFeatures,
        labelled: LabelledPixels,
        ground: Sequence[SceneWindow],
        random: np.random.Generator,
        progress: Progress,
    ) -> None:
        """Fit and cross-validate the committee. `ground` is a sample of all the scenes."""
        self._features, self._ids, self._count = features, labelled.ids, len(labelled.ids)
        table, walks = _gather(features, labelled, random, progress)
        starts, groups = walks[0, :, 0], labelled.groups

        def committee(rows: Array) -> Committee:
            classes = labelled.classes[rows]
            return Committee(features.channels, table[starts[rows]], classes, self._count, random)

        self._committee = committee(np.arange(len(starts)))
        self.blend = Blend(*(np.full(n, 1 / n, "f") for n in (len(MEMBERS), len(SMOOTHING_STEPS))))
        self.held_out: HeldOut | None = None
        self._temperature = _USUAL_TEMPERATURE
        self._clear_odds, self.spreads = np.inf, True
        judged = np.flatnonzero(groups.folds != NEVER_HELD_OUT)
        judged = np.sort(random.permutation(judged)[: _MOST_VOTES // self._count])
        if not judged.size:
            return
        votes = np.empty((len(SMOOTHING_STEPS), len(MEMBERS), len(judged), self._count), "f")
        for fold in np.unique(groups.folds[judged]):
            progress("Cross-validating", int(fold), FOLDS)
            is_held = groups.folds[judged] == fold
            others = committee(np.flatnonzero(groups.folds != fold))
            for step, ends in enumerate(walks[:, judged[is_held]]):
                rows, places = np.unique(ends, return_inverse=True)
                said = others.votes(table[rows])
                votes[step][:, is_held] = sum(said[:, e] for e in places.reshape(ends.shape).T)
        votes /= _WALKS
        classes, their_groups = labelled.classes[judged], groups.groups[judged]
        weights = area_weights(classes, self._rough_shares(ground, random)).astype("f")
        self.blend = Blend.fit(votes, classes, weights, effective_groups(their_groups, weights))
        spectral = votes[0, 0]
        mistaken = spectral.max(axis=1) / spectral[np.arange(len(classes)), classes].clip(min=1e-30)
        worst = float(np.quantile(mistaken, _MISTAKE_QUANTILE))
        self._clear_odds = max(_LEAST_CLEAR_ODDS, worst**2)
        blended, odds = self.blend(votes), held_out_odds(features, labelled)
        self.spreads = is_harmless(odds[judged], blended, classes, weights)
        self.held_out = self._calibrate(blended, classes, their_groups, weights)

    def _calibrate(self, blended: Array, classes: Array, groups: Array, weights: Array) -> HeldOut:
        """Fit the temperature. A few labels can be lucky, so the members' agreement counts too."""
        said, usual = blended.argmax(axis=1), self.calibrated(blended).max(axis=1)
        count = effective_labels(groups, weights, said == classes)
        chances = ((said == classes) * count + usual * _USUAL_LABELS) / (count + _USUAL_LABELS)
        self._temperature = fit_temperature(logits_of(blended), chances, weights)
        return HeldOut(classes, said, chances, groups)

    def label(self, area: SceneWindow) -> Array:
        """Return probabilities as (rows, columns, classes) of float16; all 0 without data."""
        window, valid, features, walk = self._features.patch(area)
        mixed, spectral = np.zeros((2, len(valid), self._count), np.float32)
        votes = self._committee.votes(features[valid])
        mixed[valid], spectral[valid] = np.tensordot(self.blend.members, votes, 1), votes[0]
        blended = self.blend.smoothing[0] * mixed
        steps = pairwise(SMOOTHING_STEPS)
        for weight, (before, after) in zip(self.blend.smoothing[1:], steps, strict=True):
            mixed = walk.mean_after(after - before, mixed)
            blended += weight * mixed
        if self.spreads:
            labels = self._features.labels(SceneWindow(area.site, window))[:, None] == self._ids
            blended *= nearby_odds(walk, self._features.spectra(features), labels & valid[:, None])
        blended /= blended.sum(axis=1, keepdims=True).clip(min=1e-9)
        blended, spectral = (part.reshape(*window.shape, -1) for part in (blended, spectral))
        kept = _with_thin_things(blended, spectral, self._clear_odds)
        return np.asarray(kept[area.window.relative_to(window).slices].astype(np.float16))

    def calibrated(self, probabilities: Array) -> Array:
        """Turn (pixels, classes) from `label` into each class's chance of being right."""
        return np.asarray(special.softmax(logits_of(probabilities) / self._temperature, axis=1))

    def describe(self) -> dict[str, Any]:
        """Return what cross-validation chose, for the run's settings."""
        members = zip(MEMBERS, self.blend.members.tolist(), strict=True)
        steps = zip(map(str, SMOOTHING_STEPS), self.blend.smoothing.tolist(), strict=True)
        return {"members": dict(members), "smoothing": dict(steps), "spreads_labels": self.spreads}

    def _rough_shares(self, ground: Sequence[SceneWindow], random: np.random.Generator) -> Array:
        """Estimate each class's share of the ground, by the members' plain vote on some of it."""
        shares = np.full(self._count, 1e-9)
        for area in ground[:_AREA_WINDOWS]:
            _, valid, features, _ = self._features.patch(area)
            some = random.permutation(np.flatnonzero(valid))[:_AREA_PIXELS]
            said = self._committee.votes(features[some]).sum(axis=0).argmax(axis=1)
            shares += np.bincount(said, minlength=self._count) * valid.sum() / max(len(some), 1)
        return np.asarray(shares / shares.sum())


def _with_thin_things(blended: Array, spectral: Array, clear_odds: float) -> Array:
    """Let a pixel's own spectrum decide where it clearly differs from most of its neighbours'.

    Held-out labels lie inside wide areas, so they cannot show what smoothing does to a road.
    """
    best, overruled = (votes.argmax(axis=2)[..., None] for votes in (spectral, blended))
    is_best = (best == np.arange(spectral.shape[2])).astype(np.float32)
    nearby = ndimage.uniform_filter(is_best, (_THIN_SIDE, _THIN_SIDE, 1))
    rival = np.take_along_axis(spectral, overruled, 2).clip(min=1e-30).astype(np.float64)
    is_clear = spectral.max(axis=2, keepdims=True) / rival > clear_odds
    is_thin = np.take_along_axis(nearby, best, 2) < _THIN_SHARE
    return np.where(is_clear & is_thin, spectral, blended)


def _gather(
    features: TeacherFeatures,
    labelled: LabelledPixels,
    random: np.random.Generator,
    progress: Progress,
) -> tuple[Array, Array]:
    """Return a table of features, and its rows as (smoothing steps, labelled pixels, walks).

    Smoothing is a mean over where walks end, so a few walks from each label stand in for mapping
    all its surroundings again in every fold.
    """
    tables, walks, count = [], [], 0
    for index in np.unique(labelled.owners):
        progress("Describing the labels", int(index), len(labelled.areas))
        window, _, table, walk = features.patch(labelled.areas[index])
        starts = labelled.pixels_in(index, window)
        ends = [np.repeat(starts[:, None], _WALKS, axis=1)]
        for before, after in pairwise(SMOOTHING_STEPS):
            ends.append(walk.follow(after - before, ends[-1], random))
        pixels, rows = np.unique(ends, return_inverse=True)
        tables.append(table[pixels].astype(np.float16))
        walks.append(count + rows.reshape(len(ends), -1, _WALKS))
        count += len(pixels)
    return np.concatenate(tables), np.concatenate(walks, axis=1)
