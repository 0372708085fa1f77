"""Decides from which sets of sensors a pixel gets a class."""

from collections.abc import Mapping

import numpy as np

from rsdeploy.models import SensorSet
from rsdeploy.results import SensorSetScore
from rsdeploy.training.calibration import Comparison
from rsdeploy.training.sensors.sets import Names, SensorSets

_BEARABLE_LOSS = 0.10
_PLAUSIBLE_LOSS = 0.15  # The network may do better with a set than the quick trial did.


def plausible_sets(names: Names, losses: Mapping[Names, float | None]) -> SensorSets:
    """Return the sets that are worth training for, by their losses on held-out labels."""
    return SensorSets(names, [n for n, loss in losses.items() if (loss or 0) <= _PLAUSIBLE_LOSS])


def validate_sets(
    trained: SensorSets,
    on_labels: Mapping[Names, float | None],
    comparison: Comparison,
    accuracy: float | None,
) -> tuple[list[SensorSet], list[SensorSetScore]]:
    """Return the model's sets, in the order in which a pixel tries them, and every set's score.

    Held-out labels are few, and the teacher's map has its own errors, so a loss is the mean of
    what both show. `accuracy` is the stated one, with all sensors.
    """
    on_ground = {names: comparison.loss_with(names) for names in trained.incomplete}
    losses = {}
    for names, loss in on_labels.items():
        if known := [value for value in (loss, on_ground.get(names)) if value is not None]:
            losses[names] = max(float(np.mean(known)), 0.0)
    passed = {n for n in losses if on_ground.get(n) is not None and losses[n] <= _BEARABLE_LOSS}
    # A set also serves the pixels that have more, so all that hold it must have passed too.
    enough = [n for n in losses if all(other in passed for other in losses if {*n} <= {*other})]
    enough.sort(key=lambda names: (-len(names), losses[names]))
    usual = comparison.temperature(trained.names) if enough else 1.0
    sets = [SensorSet([*trained.names])] if trained.incomplete else []
    sets += [SensorSet([*n], usual / comparison.temperature(n, losses[n])) for n in enough]
    return sets, [
        {
            "sensors": [*names],
            "accuracy": None if accuracy is None else max(accuracy - loss, 0.0),
            "loss": loss,
            "gets_class": names in enough,
        }
        for names, loss in losses.items()
    ]
