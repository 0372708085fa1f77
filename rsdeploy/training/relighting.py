"""Shows a network's features in another day's light and air."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsdeploy.models.base import Model
from rsdeploy.models.illumination import ComponentChanges
from rsdeploy_export.layers.filters import Smooth
from rsdeploy_runtime.arrays import Array

_STRENGTHS = 0.3, 1.7


class Relighting:
    """Changes the features that are the cube's components or means of them."""

    def __init__(self, model: Model[Any], changes: ComponentChanges, share: float) -> None:
        self._changes, self._share = changes, share
        (projection,) = (stage for stage in model.stages.stages if stage.sensor == "hsi")
        means = {projection.name}
        for stage in model.stages.stages:
            is_filter = isinstance(model.stages.layers.get(stage.name), Smooth)
            is_mean = is_filter or stage.operator in ("segment_mean", "node_mean")
            if is_mean and stage.inputs[0] in means and stage.channels == projection.channels:
                means.add(stage.name)
        self._names = [name for name in model.network.features if name in means]

    def __call__(self, features: Mapping[str, Any], random: np.random.Generator) -> None:
        """Change some crops, in place. Each feature has, for each crop, an array of (..., channels)."""
        crops = len(features[self._names[0]])
        chosen = np.flatnonzero(random.random(crops) < self._share)
        matrices, shifts = self._changes.draw(random.uniform(*_STRENGTHS, len(chosen)), random)
        for name in self._names:
            for crop, matrix, shift in zip(chosen, matrices, shifts, strict=True):
                values: Array = features[name][crop]
                values[...] = values @ matrix + shift
