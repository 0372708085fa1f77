"""Takes sensors away in training, so that the network learns to do without them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rsdeploy.models import Model
from rsdeploy.training.sensors.sets import SensorSets
from rsdeploy_runtime.core import Array, Shape
from rsdeploy_runtime.model import NO_SEGMENT, mask_name

_HOLE_SHARE, _HOLE_SIDES = 0.15, (12, 40)
# The share of the crops that lose sensors: with one incomplete set, and at most.
_CROP_SHARE, _MOST_CROPS = 0.15, 0.35


def with_holes(sets: SensorSets, present: Array, random: np.random.Generator) -> Array:
    """Return (sensors, rows, columns) in which random patches have only an incomplete set.

    Features are computed from that, so the network sees what the edge of a cloud does to them.
    """
    patches = _patches(present.shape[1:], random)
    chosen = random.integers(1, len(sets.all), patches.max() + 1)
    chosen *= random.random(len(chosen)) < _HOLE_SHARE
    kept = present & np.array([*map(sets.members, sets.all)]).T[:, chosen[patches]]
    return np.where(sets.covers(kept), kept, present)


def _patches(shape: Shape, random: np.random.Generator) -> Array:
    """Number the squares of a lattice of random size, place and angle."""
    side, angle = random.uniform(*_HOLE_SIDES), random.uniform(0, np.pi) * random.integers(2)
    rows, columns = np.indices(shape) / side + random.random((2, 1, 1))
    turned = (rows + 1j * columns) * np.exp(1j * angle)
    down, across = (np.floor(part).astype(int) for part in (turned.real, turned.imag))
    return np.asarray((down - down.min()) * (np.ptp(across) + 1) + across - across.min())


class CropDropout:
    """Takes sensors from whole crops, anew in each batch. Holes alone would show too few places."""

    def __init__(self, model: Model[Any], sets: SensorSets) -> None:
        self._sets = sets
        self._share = min(_CROP_SHARE * len(sets.incomplete) ** 0.75, _MOST_CROPS)
        owners, blanks = {mask_name(name): name for name in sets.names}, dict[str, int]()
        for stage in model.stages.stages:
            owners[stage.name] = stage.sensor or owners.get(stage.inputs[0], "")
            blanks[stage.name] = NO_SEGMENT if stage.operator == "segment" else 0
        features = model.network.features
        self._features = {name: (owners[name], blanks.get(name, 0)) for name in features}
        self._measured = [name for name in features if features[name].is_measured]

    def __call__(self, features: Mapping[str, Array], random: np.random.Generator) -> None:
        """Change some of the crops in place. A feature is (crops, rows, columns, channels)."""
        has_all = np.all([features[n].any(axis=(1, 2, 3)) for n in self._measured], axis=0)
        for crop in np.flatnonzero(has_all & (random.random(len(has_all)) < self._share)):
            kept = self._sets.incomplete[random.integers(len(self._sets.incomplete))]
            for name, (sensor, blank) in self._features.items():
                if sensor not in kept:
                    features[name][crop] = blank
