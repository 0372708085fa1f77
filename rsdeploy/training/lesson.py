"""What a teacher hands to the student."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsdeploy.scene_statistics import SceneWindow
from rsdeploy_runtime.core import Array

Answers = dict[SceneWindow, Array]

_WITHHELD, _SQUARE, _LEAST_SQUARES = 8, 32, 64  # One square in so many is kept from the student.


@dataclass(frozen=True)
class Lesson:
    """A teacher's map of some ground, and its answers on labels that it had not seen.

    Attributes:
        answers: For each area, probabilities as (rows, columns, classes) of float16. They are all
            0 where the teacher has no answer.
        held_rows: The labelled pixels that were held out.
        held_answers: Their (pixels, classes).
        agreement: The accuracy that its members' agreement on the ground suggests.
        record: What the run's settings say of it.
    """

    answers: Answers
    held_rows: Array = field(default_factory=lambda: np.empty(0, int))
    held_answers: Array = field(default_factory=lambda: np.empty((0, 1)))
    agreement: float = 0.0
    record: dict[str, Any] = field(default_factory=dict)

    def split(self, withholds: bool, random: np.random.Generator) -> tuple[Answers, Answers]:
        """Return the answers to learn, and those to be judged by: the same, or other squares."""
        if not withholds:
            return self.answers, self.answers
        pixels = sum(area.window.area for area in self.answers)
        side = max(min(_SQUARE, math.isqrt(pixels // _LEAST_SQUARES)), 1)
        squares = [(a, part) for a in self.answers for part in a.window.split((side, side))]
        taught = {area: answers.copy() for area, answers in self.answers.items()}
        for index in random.permutation(len(squares))[::_WITHHELD]:
            area, square = squares[index]
            taught[area][square.relative_to(area.window).slices] = 0
        return taught, {area: self.answers[area] - taught[area] for area in taught}
