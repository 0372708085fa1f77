"""Finds what a model's outputs mean, and turns them into the logits that the runtime takes."""

import math
from contextlib import suppress
from enum import Enum

import torch
from torch import Tensor, nn

from rsdeploy_export.layers import Layer
from rsdeploy_export.reach import MODEL_ERRORS, Function
from rsdeploy_runtime.core import InputError

_GAINS = (1, 30, 1000)
_ROUNDING = 0.01  # Enough for a model that computes in half precision, or in 8 bits.
_OVERSHOOT = 0.5  # Cubic resizing takes probabilities at most so far beyond 0 and 1.
_LEAST_PROBABILITY = 1e-30


class OutputKind(Enum):
    """What a model's outputs are. Each value is what a message calls them."""

    LOGITS = "logits"
    PROBABILITIES = "probabilities"  # They sum to 1, or there is just one.
    PARTIAL = "probabilities that sum to less than 1"  # As from a softmax without its background.
    INDEPENDENT = "independent probabilities"  # As from a sigmoid for each class.
    LOG_PROBABILITIES = "logarithms of probabilities"

    @property
    def leaves_background(self) -> bool:
        """Whether several such outputs can all say that a pixel is of none of their classes."""
        return self in (OutputKind.PARTIAL, OutputKind.INDEPENDENT)


@torch.no_grad()
def find_output_kind(model: Function, image: Tensor, name: str) -> OutputKind:
    """Tell what a model gives, from a typical image and from ever louder noise.

    Logits may happen to lie between 0 and 1 on a scene, but they do not stay there in noise.
    """
    noise = torch.randn(image.shape, generator=torch.Generator().manual_seed(0))
    results = [model(image)]
    with suppress(*MODEL_ERRORS):  # A model that looks values up in a table may not take noise.
        results += [model(gain * noise * image.abs().mean((2, 3), True)) for gain in _GAINS]
    outputs = torch.cat(results, dim=2)[0].flatten(1)
    outputs = outputs[:, outputs.isfinite().all(dim=0)]
    if not outputs.numel():
        raise InputError(f"{name} gives only NaN or infinity. Check the units that it takes.")
    low, high, totals = float(outputs.min()), float(outputs.max()), outputs.sum(dim=0)
    total, is_single = float(totals.median()), len(outputs) == 1
    has_fixed_sum = bool((totals - total).abs().max() < 2 * _ROUNDING * total)
    if not is_single and has_fixed_sum and low > -_OVERSHOOT * total:
        return OutputKind.PROBABILITIES
    is_inside = low > -_ROUNDING and high < 1 + _ROUNDING
    if is_inside or -_OVERSHOOT < low < 0 < 1 < high < 1 + _OVERSHOOT:
        several = OutputKind.PARTIAL if totals.max() < 1 + _ROUNDING else OutputKind.INDEPENDENT
        return OutputKind.PROBABILITIES if is_single else several
    if is_single and low >= 0 and (outputs == outputs.round()).all():
        raise InputError(
            f"{name} gives class numbers, which have no confidence. Export it without that last "
            "step, with a logit or a probability for each class."
        )
    # The logarithms of a softmax are logits as they are, and need no kind of their own.
    is_logarithm = is_single and math.log(0.5) < high < 1e-6
    return OutputKind.LOG_PROBABILITIES if is_logarithm else OutputKind.LOGITS


class ClassScores(Layer):
    """Turns a model's outputs into logits whose softmax is the model's confidence.

    Attributes:
        has_background: Whether the first class has no output, and is what the others leave.
    """

    def __init__(
        self, kind: OutputKind, outputs: int, classes: int, threshold: float = 0.5
    ) -> None:
        """Make the layer. Of two classes, the second needs a probability above `threshold`."""
        super().__init__(classes)
        self.kind, self.has_background = kind, classes > outputs
        shift = torch.zeros(classes, 1, 1)
        shift[-1] = math.log((1 - threshold) / threshold)
        self.shift = nn.Buffer(shift)

    def forward(self, outputs: Tensor) -> Tensor:
        if self.kind is OutputKind.LOGITS:
            parts = [0 * outputs, outputs] if self.has_background else [outputs]
            return torch.cat(parts, dim=1) + self.shift
        shares = outputs.exp() if self.kind is OutputKind.LOG_PROBABILITIES else outputs
        is_independent = self.kind is OutputKind.INDEPENDENT
        if self.has_background:
            taken = shares.amax(1, True) if is_independent else shares.sum(1, True)
            shares = torch.cat([1 - taken, shares], dim=1)
        shares = _as_distribution(shares) if self.kind.leaves_background else shares
        return shares.clamp(min=_LEAST_PROBABILITY).log() + self.shift


def _as_distribution(probabilities: Tensor) -> Tensor:
    """Make independent probabilities sum to 1, and keep their order and the largest one's value.

    The others shrink in proportion, or else grow towards the largest. Where that is below
    1 / classes, all end up nearly equal.
    """
    probabilities = probabilities.clamp(_LEAST_PROBABILITY, 1.0)
    count = probabilities.shape[1]
    largest, total = probabilities.amax(1, True), probabilities.sum(1, True)
    is_best = probabilities.argmax(1, True) == torch.arange(count).view(-1, 1, 1)
    shrunk = probabilities * (1 - largest) / (total - largest).clamp(min=_LEAST_PROBABILITY)
    room = (count * largest - total).clamp(min=_LEAST_PROBABILITY)
    growth = ((1 - total) / room).clamp(0.0, 0.99)
    grown = probabilities + growth * (largest - probabilities)
    others = torch.where(total > 1, torch.minimum(shrunk, probabilities), grown)
    return torch.where(is_best, largest, others)
