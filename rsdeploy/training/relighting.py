"""Shows a network's features in another day's light and air."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsdeploy.models import (
    BandStatistics,
    ComponentChanges,
    Illumination,
    Labelled,
    Model,
    linear_accuracy,
)
from rsdeploy_export.layers import Coarsen, Smooth
from rsdeploy_runtime.core import Array

_STRENGTHS = 0.3, 1.7
_TRIED_SHARES = 1.0, 0.5  # Of a day's change. Less would cost accuracy, and protect from little.
_BEARABLE_LOSS, _CHANCE_LABELS = 0.01, 2  # Of accuracy. With few labels, two may change by chance.


def bearable_change(
    light: Illumination, statistics: BandStatistics, labelled: Labelled
) -> tuple[float, BandStatistics]:
    """Return how much of a day's change the classes bear, and the bands the model should weigh.

    Crops of one kind can differ by less than two days do. A model that ignored such differences
    would be poor on every day, so the change is halved or left out if a linear classifier would
    suffer from it. Absorbed bands get no weight, unless that classifier needs them.
    """

    def accuracy(bands: BandStatistics, strength: float) -> float:
        return linear_accuracy(bands, labelled, strength**2 * light.covariance)

    bearable = _BEARABLE_LOSS + _CHANCE_LABELS / len(labelled.classes)
    clear = statistics.without(light.is_absorbed)
    if clear.gain.any() and accuracy(clear, 0) >= accuracy(statistics, 0) - bearable:
        statistics = clear
    least = accuracy(statistics, 0) - bearable
    return next((s for s in _TRIED_SHARES if accuracy(statistics, s) >= least), 0.0), statistics


class Relighting:
    """Changes the features that are one cube's components or means of them."""

    def __init__(
        self, model: Model[Any], sensor: str, changes: ComponentChanges, share: float
    ) -> None:
        self._changes, self._share = changes, share
        (projection,) = (stage for stage in model.stages.stages if stage.sensor == sensor)
        means = {projection.name}
        for stage in model.stages.stages:
            is_filter = isinstance(model.stages.layers.get(stage.name), Coarsen | Smooth)
            is_mean = is_filter or stage.operator in ("segment_mean", "node_mean")
            if is_mean and stage.inputs[0] in means and stage.channels == projection.channels:
                means.add(stage.name)
        self._names = [name for name in model.network.features if name in means]

    def __call__(self, features: Mapping[str, Any], random: np.random.Generator) -> None:
        """Change some crops in place. A feature has an array of (..., channels) for each crop."""
        crops = len(features[self._names[0]])
        chosen = np.flatnonzero(random.random(crops) < self._share)
        matrices, shifts = self._changes.draw(random.uniform(*_STRENGTHS, len(chosen)), random)
        for name in self._names:
            for crop, matrix, shift in zip(chosen, matrices, shifts, strict=True):
                values: Array = features[name][crop]
                values[...] = values @ matrix + shift
