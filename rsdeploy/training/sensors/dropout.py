"""Takes sensors away in training, so that the network learns to do without them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from rsdeploy.models import Model
from rsdeploy.training.sensors.sets import SensorSets
from rsdeploy_runtime.core import Array, Shape
from rsdeploy_runtime.model import mask_name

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

    def __init__(self, model: Model[Any], sets: SensorSets, blanks: Mapping[str, Array]) -> None:
        """`blanks` has each feature's channels where its sensor has no data."""
        self._sets, self._blanks = sets, blanks
        self._share = min(_CROP_SHARE * len(sets.incomplete) ** 0.75, _MOST_CROPS)
        self._owners = {mask_name(name): name for name in sets.names}
        for stage in model.stages.stages:
            self._owners[stage.name] = stage.sensor or self._owners[stage.inputs[0]]
        self._measured = [name for name, f in model.network.features.items() if f.is_measured]

    @contextmanager
    def __call__(
        self, features: Mapping[str, Array], random: np.random.Generator
    ) -> Iterator[None]:
        """Change some crops of (crops, rows, columns, channels), after all other augmentation.

        Holes are made blank again too, as that is how the network can tell them.
        """
        holes = {name: features[name] == self._blanks[name] for name in self._measured}
        yield
        for name, is_blank in holes.items():
            np.copyto(features[name], self._blanks[name], where=is_blank)
        has_all = ~np.any([is_blank.all(axis=(1, 2, 3)) for is_blank in holes.values()], axis=0)
        for crop in np.flatnonzero(has_all & (random.random(len(has_all)) < self._share)):
            kept = self._sets.incomplete[int(random.integers(len(self._sets.incomplete)))]
            for name in (name for name in features if self._owners[name] not in kept):
                features[name][crop] = self._blanks[name]
