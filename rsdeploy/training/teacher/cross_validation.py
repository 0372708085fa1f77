"""Fits the committee to all labels, and has each fold of them answered without it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsdeploy.training.labelled_pixels import LabelledPixels
from rsdeploy.training.teacher.blend import SMOOTHING_STEPS
from rsdeploy.training.teacher.features import Reading, TeacherFeatures
from rsdeploy.training.teacher.members import MEMBERS, Committee
from rsdeploy.training.teacher.spreading import held_out_odds
from rsdeploy.training.threads import in_parallel
from rsdeploy_runtime.core import Array, Progress

_WALKS = 8
_MOST_VOTES = 1_500_000  # Pixels times classes.
_MOST_SPREAD_PIXELS = 60_000


class CrossValidation(NamedTuple):
    """The committee of all labels, and what those of the other folds said of some of them.

    Attributes:
        rows: Those labelled pixels.
        votes: (smoothing steps, members, pixels, classes).
        odds: (pixels, classes) from nearby labels; NaN where they were not tried.
    """

    committee: Committee
    rows: Array
    votes: Array
    odds: Array


def cross_validate(
    features: TeacherFeatures,
    labelled: LabelledPixels,
    random: np.random.Generator,
    progress: Progress,
) -> CrossValidation:
    """Fit a committee without each fold, and one to all labels."""
    table, walks, odds = _gather(features, labelled, random, progress)
    count, folds = len(labelled.ids), labelled.held_out_folds()
    none = np.zeros(len(labelled.classes), bool)
    rows = np.sort(random.permutation(np.flatnonzero(sum(folds, none)))[: _MOST_VOTES // count])
    votes = np.empty((len(SMOOTHING_STEPS), len(MEMBERS), len(rows), count), np.float32)

    def fit_without(job: tuple[Array, int]) -> Committee:
        is_held, generator = job[0], np.random.default_rng(job[1])
        seen = table[walks[0, ~is_held, 0]]
        classes, groups = labelled.classes[~is_held], np.unique(labelled.groups.groups[~is_held])
        committee = Committee(features.channels, seen, classes, count, len(groups), generator)
        ends = walks[:, rows[is_held[rows]]]
        asked, places = np.unique(ends, return_inverse=True)
        said = committee.votes(table[asked])
        for step, of_step in enumerate(places.reshape(ends.shape)):
            votes[step][:, is_held[rows]] = sum(said[:, walk] for walk in of_step.T) / _WALKS
        return committee

    jobs = [(is_held, int(random.integers(2**63))) for is_held in (*folds, none)]
    for done, committee in enumerate(in_parallel(fit_without, jobs), start=1):  # noqa: B007
        progress("Cross-validating", done, len(jobs))
    return CrossValidation(committee, rows, votes, odds[rows])


def _gather(
    features: TeacherFeatures,
    labelled: LabelledPixels,
    random: np.random.Generator,
    progress: Progress,
) -> tuple[Array, Array, Array]:
    """Return a table of features, its rows as (smoothing steps, pixels, walks), and their odds.

    Smoothing is a mean over where walks end, so a few walks from each label stand in for mapping
    all its surroundings again in every fold.
    """
    owners = np.unique(labelled.owners)

    def readings() -> Iterator[tuple[int, Reading, int, bool]]:
        pixels = 0
        for index in owners:
            reading = features.read(labelled.areas[index])
            yield index, reading, int(random.integers(2**63)), pixels < _MOST_SPREAD_PIXELS
            pixels += reading.window.area

    def describe(job: tuple[int, Reading, int, bool]) -> tuple[Array, Array, Array]:
        index, reading, seed, tries_spreading = job
        (_, table, walk), generator = features.patch(reading), np.random.default_rng(seed)
        starts, is_here = labelled.pixels_in(index, reading.window), labelled.owners == index
        ends = [np.repeat(starts[:, None], _WALKS, axis=1)]
        for before, after in pairwise(SMOOTHING_STEPS):
            ends.append(walk.follow(after - before, ends[-1], generator))
        pixels, rows = np.unique(ends, return_inverse=True)
        is_class = labelled.classes[is_here, None] == np.arange(len(labelled.ids))
        odds = np.full(is_class.shape, np.nan, np.float32)
        if tries_spreading:
            folds = labelled.groups.folds[is_here]
            odds = held_out_odds(walk, features.spectra(table), starts, is_class, folds)
        return table[pixels].astype(np.float16), rows.reshape(len(ends), -1, _WALKS), odds

    tables, walks, odds, count = [], [], [], 0
    for table, rows, of_area in in_parallel(describe, readings()):
        tables.append(table)
        walks.append(count + rows)
        odds.append(of_area)
        count += len(table)
        progress("Describing the labels", len(tables), len(owners))
    return np.concatenate(tables), np.concatenate(walks, axis=1), np.concatenate(odds)
