"""Blends the cross-validated members, and maps the ground with the result."""

from collections.abc import Sequence
from itertools import accumulate, chain

import numpy as np

from rsdeploy.scene_statistics import SceneWindow
from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.lesson import Lesson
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


def teach(
    features: TeacherFeatures,
    labelled: LabelledPixels,
    ground: Sequence[SceneWindow],
    random: np.random.Generator,
    progress: Progress,
) -> Lesson:
    """Fit and cross-validate the committee, and map `ground`, a sample of all the scenes."""
    validation, count = cross_validate(features, labelled, random, progress), len(labelled.ids)
    classes = labelled.classes[validation.rows]

    def vote(reading: Reading) -> MemberVotes:
        return MemberVotes.of(reading, features, validation.committee)

    ground = [ground[index] for index in random.permutation(len(ground))]
    sizes = accumulate(area.window.area * count for area in ground)
    early = 1 + sum(size <= _FIRST_VOTES for size in sizes)
    first = [*in_parallel(vote, map(features.read, ground[:early]))]
    shares = _shares(np.vstack([m.inside(m.votes.sum(axis=0)).reshape(-1, count) for m in first]))
    voting = _choose_voting(validation, labelled, area_weights(classes, shares).astype("f"))
    rest = in_parallel(lambda reading: voting(vote(reading)), map(features.read, ground[early:]))
    areas: list[AreaVotes] = []
    for votes in chain(in_parallel(voting, first), rest):
        areas.append(votes)
        progress("Mapping with the teacher", len(areas), len(ground))

    on_ground = np.concatenate([votes.sample for votes in areas], axis=1)
    held = np.stack(
        [voting.blend(validation.votes), validation.votes[0, PIXEL_MEMBERS].mean(axis=0)]
    )
    shares = _shares(on_ground[0])
    grain = _fine_grain(on_ground, held, classes, area_weights(classes, shares))
    labelled_shares = np.bincount(labelled.classes, minlength=count) / len(labelled.classes)
    odds = ((shares + _LEAST_SHARE) / (labelled_shares + _LEAST_SHARE)) ** _PRIOR_SHIFT

    def answer(of_context: Array, of_pixel: Array) -> Array:
        mixed = (1 - grain) * of_context.astype("f") + grain * of_pixel.astype("f")
        sharp = (normalised(mixed * odds.astype("f")) + _FLOOR) ** _SHARPENING
        return np.asarray(normalised(sharp) * mixed.any(axis=-1, keepdims=True), np.float16)

    # Imputed sensors make poor answers, so those count only where little ground has more.
    counts = np.concatenate([votes.sensors[votes.of_pixel.any(axis=2)] for votes in areas])
    least = fullest(counts, _FULLEST_SHARE) if counts.size else 0
    answers = {
        area: answer(votes.of_context, votes.of_pixel) * (votes.sensors >= least)[..., None]
        for area, votes in zip(ground, areas, strict=True)
    }
    agreement = float(answer(*on_ground).max(axis=1).sum(dtype=float) / max(on_ground.shape[1], 1))
    record = {
        "members": dict(zip(MEMBERS, voting.blend.members.tolist(), strict=True)),
        "smoothing": dict(
            zip(map(str, SMOOTHING_STEPS), voting.blend.smoothing.tolist(), strict=True)
        ),
        "fine_grain": grain,
        "spreads_labels": voting.spread_ids is not None,
    }
    return Lesson(answers, validation.rows, answer(*held), agreement, record)


def _shares(votes: Array) -> Array:
    """Return the share of the pixels with data that each class wins, from (pixels, classes)."""
    counts = np.bincount(votes[votes.any(axis=1)].argmax(axis=1), minlength=votes.shape[1])
    return normalised(counts + 1e-3)


def _choose_voting(validation: CrossValidation, labelled: LabelledPixels, weights: Array) -> Voting:
    _, rows, votes, odds = validation
    if not rows.size:
        return Voting(Blend.equal(len(MEMBERS)), labelled.ids)
    classes, groups = labelled.classes[rows], labelled.groups.groups[rows]
    blend, spectral = (
        Blend.fit(votes, classes, weights, effective_groups(groups, weights)),
        votes[0, 0],
    )
    mistaken = spectral.max(axis=1) / spectral[np.arange(len(classes)), classes].clip(min=1e-30)
    clear_odds = max(_LEAST_CLEAR_ODDS, float(np.quantile(mistaken, _MISTAKE_QUANTILE)) ** 2)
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
