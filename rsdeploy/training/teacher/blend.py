"""How much each member and each degree of smoothing counts."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from rsdeploy_runtime.core import Array

SMOOTHING_STEPS = (0, 2, 8, 32)
_PRIOR_GROUPS, _SHARPNESS_SPREAD = 2.0, 4.0
_FLOOR = 0.01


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
        table, truth = votes.reshape(steps * members, -1), (np.arange(len(classes)), classes)
        pull = _PRIOR_GROUPS / max(groups, 1)

        def loss_and_gradient(unknowns: Array) -> tuple[float, Array]:
            """The unknowns are the logarithms of both sets of weights, and of a sharpness."""
            parts = [special.softmax(part) for part in np.split(unknowns[:-1], [steps])]
            mixed = (np.outer(*parts).ravel().astype("f") @ table).reshape(len(classes), -1)
            scores = np.log(mixed + _FLOOR) * np.exp(unknowns[-1])
            logs = special.log_softmax(scores, axis=1)
            slopes = np.exp(logs) * weights[:, None]
            slopes[truth] -= weights
            by_vote = slopes * np.exp(unknowns[-1]) / (mixed + _FLOOR)
            by_pair = (table @ by_vote.ravel().astype("f")).reshape(steps, members)
            by_part = by_pair @ parts[1], parts[0] @ by_pair
            gradient = [
                part * (slope - part @ slope) + pull * (part - 1 / len(part))
                for part, slope in zip(parts, by_part, strict=True)
            ]
            by_sharpness = (slopes * scores).sum() + 2 * pull * unknowns[-1] / _SHARPNESS_SPREAD
            prior = unknowns[-1] ** 2 / _SHARPNESS_SPREAD - sum(np.log(p).mean() for p in parts)
            return -weights @ logs[truth] + pull * prior, np.hstack([*gradient, by_sharpness])

        start, limits = np.zeros(steps + members + 1), {"maxiter": 30}
        best = optimize.minimize(
            loss_and_gradient, start, method="L-BFGS-B", jac=True, options=limits
        )
        smoothing, of_members = np.split(best.x[:-1].astype("f"), [steps])
        return cls(special.softmax(of_members), special.softmax(smoothing))

    @classmethod
    def equal(cls, members: int) -> "Blend":
        return cls(*(np.full(count, 1 / count, "f") for count in (members, len(SMOOTHING_STEPS))))

    def __call__(self, votes: Array) -> Array:
        """Blend (smoothing steps, members, pixels, classes) into (pixels, classes)."""
        return np.tensordot(np.outer(self.smoothing, self.members), votes, 2)
