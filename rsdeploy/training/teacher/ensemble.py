"""Blends the cross-validated members, and maps the ground with the result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Any

import numpy as np

from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.lesson import Answers, Lesson
from rsdeploy.training.sensors.sets import fullest
from rsdeploy.training.stated_accuracy import area_weights, effective_groups
from rsdeploy.training.teacher.area_votes import AreaVotes, MemberVotes, Voting, normalised
from rsdeploy.training.teacher.blend import SMOOTHING_STEPS, Blend
from rsdeploy.training.teacher.cross_validation import CrossValidation, cross_validate
from rsdeploy.training.teacher.features import Reading, TeacherFeatures
from rsdeploy.training.teacher.members import MEMBERS, PIXEL_MEMBERS
from rsdeploy.training.teacher.spreading import is_harmless
from rsdeploy.training.threads import in_parallel
from rsdeploy_runtime.core import Array, Progress

# A spectrum is clear at odds above these, and above the square of what held-out mistakes reach.
_LEAST_CLEAR_ODDS, _MISTAKE_QUANTILE = 20, 0.99
_FIRST_VOTES = 400_000  # Pixels times classes, from which the classes' shares are first estimated.
# Labels are no sample of the ground, so odds move a part of the way to the ground's own shares.
_PRIOR_SHIFT, _LEAST_SHARE = 0.25, 0.02
_SHARPENING, _FLOOR = 2, 0.01  # An average of votes is less decided than it is right.
_FULLEST_SHARE = 1 / 3


@dataclass(frozen=True)
class _Answering:
    """Makes the teacher's answer from that of a pixel's context and that of the pixel itself.

    Attributes:
        grain: How much the pixel's own answer counts.
        odds: What multiplies each class's probability.
    """

    grain: float
    odds: Array

    def __call__(self, of_context: Array, of_pixel: Array) -> Array:
        mixed = (1 - self.grain) * of_context.astype("f") + self.grain * of_pixel.astype("f")
        sharp = (normalised(mixed * self.odds.astype("f")) + _FLOOR) ** _SHARPENING
        return np.asarray(normalised(sharp) * mixed.any(axis=-1, keepdims=True), np.float16)


def teach(
    features: TeacherFeatures,
    labelled: LabelledPixels,
    ground: Sequence[SceneWindow],
    random: np.random.Generator,
    progress: Progress,
) -> Lesson:
    """Fit and cross-validate the committee, and map `ground`, a sample of all the scenes."""
    validation = cross_validate(features, labelled, random, progress)
    ground = [ground[index] for index in random.permutation(len(ground))]
    voting, votes = _vote_on_ground(features, validation, labelled, ground, progress)

    # Both are (2, pixels, classes): the answer of each pixel's context, and its own.
    on_ground = np.concatenate([of_area.sample for of_area in votes.values()], axis=1)
    held_pixel_votes = validation.votes[0, PIXEL_MEMBERS].mean(axis=0)
    held = np.stack([voting.blend(validation.votes), held_pixel_votes])

    shares, held_classes = _shares(on_ground[0]), labelled.classes[validation.rows]
    grain = _fine_grain(on_ground, held, held_classes, area_weights(held_classes, shares))
    answering = _Answering(grain, _prior_odds(shares, labelled))
    sureness = answering(*on_ground).max(axis=1)
    return Lesson(
        _answers(votes, answering),
        held_rows=validation.rows,
        held_answers=answering(*held),
        agreement=float(sureness.sum(dtype=float) / max(len(sureness), 1)),
        record=_record(voting, grain),
    )


def _vote_on_ground(
    features: TeacherFeatures,
    validation: CrossValidation,
    labelled: LabelledPixels,
    ground: Sequence[SceneWindow],
    progress: Progress,
) -> tuple[Voting, dict[SceneWindow, AreaVotes]]:
    """Choose how to vote, by the classes' shares of the first areas, and vote on all areas."""

    def ask_members(reading: Reading) -> MemberVotes:
        return MemberVotes.of(reading, features, validation.committee)

    count = len(labelled.ids)
    sizes = accumulate(area.window.area * count for area in ground)
    first_count = 1 + sum(size <= _FIRST_VOTES for size in sizes)
    first = [*in_parallel(ask_members, map(features.read, ground[:first_count]))]
    sums = [members.inside(members.votes.sum(axis=0)).reshape(-1, count) for members in first]
    weights = area_weights(labelled.classes[validation.rows], _shares(np.vstack(sums)))
    voting = _choose_voting(validation, labelled, weights.astype("f"))

    readings = map(features.read, ground[first_count:])
    rest = in_parallel(lambda reading: voting(ask_members(reading)), readings)
    votes = {}
    for area, of_area in zip(ground, chain(in_parallel(voting, first), rest), strict=True):
        votes[area] = of_area
        progress("Mapping with the teacher", len(votes), len(ground))
    return voting, votes


def _prior_odds(shares: Array, labelled: LabelledPixels) -> Array:
    """Return the factors that move each class's odds toward its share of the ground."""
    counts = np.bincount(labelled.classes, minlength=len(labelled.ids))
    labelled_shares = counts / len(labelled.classes)
    return np.asarray(((shares + _LEAST_SHARE) / (labelled_shares + _LEAST_SHARE)) ** _PRIOR_SHIFT)


def _answers(votes: Mapping[SceneWindow, AreaVotes], answering: _Answering) -> Answers:
    """Answer for each area. Imputed sensors answer poorly, so only if little ground has more."""
    sensors = np.concatenate([v.sensors[v.of_pixel.any(axis=2)] for v in votes.values()])
    least_sensors = fullest(sensors, _FULLEST_SHARE) if sensors.size else 0
    return {
        area: answering(v.of_context, v.of_pixel) * (v.sensors >= least_sensors)[..., None]
        for area, v in votes.items()
    }


def _record(voting: Voting, grain: float) -> dict[str, Any]:
    """Return what the run's settings say of the teacher."""
    members, smoothing = voting.blend.members.tolist(), voting.blend.smoothing.tolist()
    return {
        "members": dict(zip(MEMBERS, members, strict=True)),
        "smoothing": dict(zip(map(str, SMOOTHING_STEPS), smoothing, strict=True)),
        "fine_grain": grain,
        "spreads_labels": voting.spread_ids is not None,
    }


def _shares(votes: Array) -> Array:
    """Return the share of the pixels with data that each class wins, from (pixels, classes)."""
    counts = np.bincount(votes[votes.any(axis=1)].argmax(axis=1), minlength=votes.shape[1])
    return normalised(counts + 1e-3)


def _choose_voting(validation: CrossValidation, labelled: LabelledPixels, weights: Array) -> Voting:
    """Fit the blend to the held-out labels, which count by these weights."""
    _, rows, votes, odds = validation
    if not rows.size:
        return Voting(Blend.equal(len(MEMBERS)), labelled.ids)
    classes, groups = labelled.classes[rows], labelled.groups.groups[rows]
    blend = Blend.fit(votes, classes, weights, effective_groups(groups, weights))
    spectral = votes[0, 0]  # The first member's, without smoothing.
    of_true_class = spectral[np.arange(len(classes)), classes].clip(min=1e-30)
    mistaken_odds = np.quantile(spectral.max(axis=1) / of_true_class, _MISTAKE_QUANTILE)
    clear_odds = max(_LEAST_CLEAR_ODDS, float(mistaken_odds) ** 2)
    spreads = is_harmless(odds, blend(votes), classes, weights)
    return Voting(blend, labelled.ids if spreads else None, clear_odds)


def _fine_grain(on_ground: Array, held: Array, classes: Array, weights: Array) -> float:
    """Return how much a pixel's own answer counts against that of its context.

    Both arrays are (2, pixels, classes): the context's answer, and the pixel's. Labels lie inside
    pure areas, so where the two differ there, that is noise. As far as they differ more often on
    the ground at large, that is edges and small things, on which the pixel is as right as ever.
    """
    on_ground, held = on_ground.argmax(axis=2), held.argmax(axis=2)
    differing = np.count_nonzero(on_ground[0] != on_ground[1]) / max(on_ground.shape[1], 1)
    excess = differing - weights @ (held[0] != held[1])
    return float(excess / differing * (weights @ (held[1] == classes))) if excess > 0 else 0.0
