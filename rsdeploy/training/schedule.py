"""The learning rate of each step, and when to stop."""

import math
from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

_WARM_UP, _EARLIEST_END, _COOL_DOWN = 0.1, 0.3, 0.25  # Shares of the most steps.
_BEARABLE_ERRORS, _JUDGED_STEPS = 0.01, 20


class Schedule:
    """The learning rate rises and falls linearly. It falls sooner once the student has learnt.

    That is when it agrees with the teacher wherever that is sure, and has learnt the corrections.

    Attributes:
        steps: How many it takes, as far as is known.
    """

    def __init__(self, steps: int, may_end_early: bool) -> None:
        self.steps = self._most_steps = steps
        self._may_end_early, self._peak = may_end_early, (_WARM_UP * steps, 1.0)
        self._errors: deque[Tensor] = deque(maxlen=_JUDGED_STEPS)

    def rate(self, step: int) -> float:
        """Return the share of the peak learning rate."""
        (start, rate), middle = self._peak, step + 0.5
        return min(
            middle / (_WARM_UP * self._most_steps),
            rate * (self.steps - middle) / (self.steps - start),
        )

    def observe(self, step: int, is_wrong: Tensor, kinds: Sequence[Tensor]) -> None:
        """Note a batch's mistakes. `kinds` mark the pixels, each kind of which must be learnt."""
        if not self._may_end_early or self.steps < self._most_steps:
            return
        self._errors.append(
            torch.stack([(is_wrong & kind).sum() - _BEARABLE_ERRORS * kind.sum() for kind in kinds])
        )
        end = step + 1 + math.ceil(_COOL_DOWN * self.steps)
        is_due = step >= _EARLIEST_END * self.steps and end < self.steps
        if is_due and (sum(self._errors, torch.zeros_like(self._errors[0])) <= 0).all():
            self._peak, self.steps = (step + 0.5, self.rate(step)), end
