"""How much each member and each degree of smoothing counts, and how sure the result may be."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, special

from rsdeploy_runtime.core import Array

SMOOTHING_STEPS = (0, 2, 8, 32)
_PRIOR_GROUPS = 4.0
_FLOOR = 0.01
_TEMPERATURES = 0.1, 10.0


@dataclass(frozen=True)
class Blend:
    """The weights of the members, and those of the degrees of smoothing. Each set adds up to 1."""

    members: Array
    smoothing: Array

    @classmethod
    def fit(cls, votes: Array, classes: Array, weights: Array, groups: float) -> "Blend":
        """Find the weights under which held-out labels are likeliest, pulled toward equal ones.

        Args:
            votes: (smoothing steps, members, pixels, classes), from the folds without the pixel.
            classes: The pixels' true classes.
            weights: The share of the ground that each pixel stands for.
            groups: How many independent labels they amount to. The fewer, the stronger the pull.
        """
        steps, members = votes.shape[:2]
        table, truth, shares = map(torch.from_numpy, (votes, classes, weights))
        unknowns = torch.zeros(steps + members + 1, requires_grad=True)
        optimizer = torch.optim.LBFGS([unknowns], max_iter=30, line_search_fn="strong_wolfe")

        def loss() -> torch.Tensor:
            optimizer.zero_grad()
            logits = [part.log_softmax(0) for part in unknowns[:-1].split([steps, members])]
            both = torch.outer(*(part.exp() for part in logits))
            mixed = (both.flatten() @ table.flatten(0, 1).flatten(1)).view(len(truth), -1)
            scores = ((mixed + _FLOOR).log() * unknowns[-1].exp()).log_softmax(1)
            misfit = -(scores[torch.arange(len(truth)), truth] * shares).sum()
            pull = unknowns[-1] ** 2 / _PRIOR_GROUPS - logits[0].mean() - logits[1].mean()
            total: torch.Tensor = misfit + pull * _PRIOR_GROUPS / max(groups, 1)
            total.backward()
            return total

        with torch.enable_grad():
            optimizer.step(loss)
        smoothing, shares_of_members = np.split(unknowns.detach().numpy()[:-1], [steps])
        return cls(special.softmax(shares_of_members), special.softmax(smoothing))

    def __call__(self, votes: Array) -> Array:
        """Blend (smoothing steps, members, pixels, classes) into (pixels, classes)."""
        return np.tensordot(np.outer(self.smoothing, self.members), votes, 2)


def logits_of(probabilities: Array) -> Array:
    """Return scores for a temperature to divide. Trees give many classes a probability of 0."""
    return np.asarray(np.log(probabilities.astype(np.float32) + _FLOOR))


def fit_temperature(scores: Array, chances: Array, weights: Array) -> float:
    """Find the divisor of (pixels, classes) that makes the best class's probability its chance.

    As in "On Calibration of Modern Neural Networks" (Guo, Pleiss, Sun and Weinberger), but fitted
    to the chance that the best class is right, since confidence says only that.
    """

    def loss(exponent: float) -> float:
        best = special.softmax(scores / np.exp(exponent), axis=1).max(axis=1).astype(np.float64)
        best = best.clip(max=1 - 1e-6)
        return float(-weights @ (chances * np.log(best) + (1 - chances) * np.log1p(-best)))

    result = optimize.minimize_scalar(loss, bounds=np.log(_TEMPERATURES), method="bounded")
    return float(np.exp(result.x))
