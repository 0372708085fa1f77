"""Turns the members' votes on one area into two answers: from its context, and from each pixel."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rsdeploy.training.sensors.sets import presence
from rsdeploy.training.teacher.blend import SMOOTHING_STEPS, Blend
from rsdeploy.training.teacher.features import Reading, TeacherFeatures
from rsdeploy.training.teacher.members import PIXEL_MEMBERS, Committee
from rsdeploy.training.teacher.random_walk import RandomWalk
from rsdeploy.training.teacher.spreading import nearby_odds
from rsdeploy_runtime.core import Array

_THIN_SIDE, _THIN_SHARE = 5, 0.4
# A field's vote is a mean of sharpened answers. Even a class that it lacks keeps this much weight.
_FIELD_SHARPENING, _FIELD_FLOOR, _WIDE_STEPS = 3, 0.3, slice(2, None)
_SAMPLE_STEP = 7


def normalised(votes: Array) -> Array:
    """Make (..., classes) add up to 1, unless they are all 0."""
    return np.asarray(votes / votes.sum(axis=-1, keepdims=True).clip(min=1e-9))


class MemberVotes(NamedTuple):
    """What each member says of a reading, as (members, pixels, classes); 0 without data."""

    reading: Reading
    walk: RandomWalk
    spectra: Array
    votes: Array

    @classmethod
    def of(cls, reading: Reading, features: TeacherFeatures, committee: Committee) -> "MemberVotes":
        valid, table, walk = features.patch(reading)
        said = committee.votes(table if valid.all() else table[valid])
        votes = np.zeros((len(said), len(valid), said.shape[2]), np.float32)
        votes[:, valid] = said
        return cls(reading, walk, features.spectra(table), votes)

    def inside(self, values: Array) -> Array:
        """Cut (pixels, classes) down to the area's own (rows, columns, classes)."""
        area, window = self.reading.area.window, self.reading.window
        return np.asarray(values.reshape(*window.shape, -1)[area.relative_to(window).slices])


class AreaVotes(NamedTuple):
    """An area's answers as (rows, columns, classes), with the odds from nearby labels.

    Attributes:
        sensors: How many each pixel has.
        sample: Both answers of some pixels as (2, pixels, classes), as held-out labels get them.
    """

    of_context: Array
    of_pixel: Array
    sensors: Array
    sample: Array


@dataclass(frozen=True)
class Voting:
    """What cross-validation chose.

    Attributes:
        spread_ids: The class numbers, if labels raise their class's odds on like ground nearby.
        clear_odds: A spectrum is clear if its class is so many times likelier than another.
    """

    blend: Blend
    spread_ids: Array | None
    clear_odds: float = np.inf

    def __call__(self, members: MemberVotes) -> AreaVotes:
        (reading, walk, spectra, votes), blend = members, self.blend
        mixed, of_pixel = np.tensordot(blend.members, votes, 1), votes[PIXEL_MEMBERS].mean(axis=0)
        blended, valid = blend.smoothing[0] * mixed, of_pixel.any(axis=1)
        steps = pairwise(SMOOTHING_STEPS)
        for weight, (before, after) in zip(blend.smoothing[1:], steps, strict=True):
            mixed = walk.mean_after(after - before, mixed)
            blended += weight * mixed
        both = np.stack([members.inside(blended), members.inside(of_pixel)])
        sample = both[:, both[1].any(axis=2)][:, ::_SAMPLE_STEP].copy()

        # Where labels favour wide smoothing, the ground has fields, and each votes as a whole.
        field = walk.mean_after(SMOOTHING_STEPS[-1], normalised(blended**_FIELD_SHARPENING))
        of_context = blended * (blend.smoothing[_WIDE_STEPS].sum() * field + _FIELD_FLOOR)
        shape = *reading.window.shape, -1
        of_context = self._with_thin_things(
            normalised(of_context).reshape(shape), votes[0].reshape(shape)
        )
        odds = np.ones_like(of_pixel)
        if self.spread_ids is not None:
            labels = (reading.labels[:, None] == self.spread_ids) & valid[:, None]
            odds = nearby_odds(walk, spectra, labels)
        of_context, of_pixel = (
            (members.inside(part) * members.inside(odds)).astype(np.float16)
            for part in (of_context, of_pixel)
        )
        sensors = members.inside(presence(reading.bands).sum(axis=0, dtype=np.uint8))[..., 0]
        return AreaVotes(of_context, of_pixel, sensors, sample)

    def _with_thin_things(self, blended: Array, spectral: Array) -> Array:
        """Let a pixel's own spectrum decide where it clearly differs from most of its neighbours'.

        Held-out labels lie inside wide areas, so they cannot show what smoothing does to a road.
        """
        best, overruled = (votes.argmax(axis=2)[..., None] for votes in (spectral, blended))
        is_best = (best == np.arange(spectral.shape[2])).astype(np.float32)
        nearby = ndimage.uniform_filter(is_best, (_THIN_SIDE, _THIN_SIDE, 1))
        rival = np.take_along_axis(spectral, overruled, 2).clip(min=1e-30).astype(np.float64)
        is_clear = spectral.max(axis=2, keepdims=True) / rival > self.clear_odds
        is_thin = np.take_along_axis(nearby, best, 2) < _THIN_SHARE
        return np.where(is_clear & is_thin, spectral, blended)
