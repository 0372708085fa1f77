"""Lines and small objects to paste into training windows.

Labels are drawn inside wide areas. Left alone, a network learns that a pixel has the class of its
surroundings, and erases roads, streams and hedges.
"""

import numpy as np
from skimage import draw

from rsdeploy_runtime.core import Array, Shape

_LENGTHS, _OBJECT_SHARE, _WIDE_SHARE, _STRAIGHT_SHARE = (6, 40), 0.4, 0.2, 0.4


class ThinObjects:
    """Draws thin objects from labelled pixels, given as (pixels, components) for each sensor."""

    def __init__(self, components: dict[str, Array], classes: Array) -> None:
        self.components, self.classes = components, classes
        self._members = [np.flatnonzero(classes == index) for index in np.unique(classes)]

    def draw(self, shape: Shape, share: float, random: np.random.Generator) -> Array:
        """Choose a labelled pixel to replace about `share` of the pixels, and -1 for the rest."""
        donors = np.full(shape, -1)
        left = share * donors.size * random.uniform(0, 2)
        while left > 0:
            places = _object(random) if random.random() < _OBJECT_SHARE else _line(random)
            places = places + random.integers(shape)
            places = places[((places >= 0) & (places < shape)).all(axis=1)]
            members = self._members[random.integers(len(self._members))]
            donors[tuple(places.T)] = random.choice(members, len(places))
            left -= len(places)
        return donors


def _object(random: np.random.Generator) -> Array:
    return np.argwhere(np.ones(random.integers(1, 4, size=2)))


def _line(random: np.random.Generator) -> Array:
    angle = random.uniform(0, np.pi)
    if random.random() < _STRAIGHT_SHARE:  # Along a row, a column or a diagonal.
        angle = np.pi / 4 * random.integers(4)
    end = np.rint(random.uniform(*_LENGTHS) / 2 * np.array([np.sin(angle), np.cos(angle)]))
    places = np.transpose(draw.line(*-end.astype(int), *end.astype(int)))
    if random.random() < _WIDE_SHARE:
        places = np.vstack([places, places + np.eye(2, dtype=int)[np.abs(end).argmin()]])
    return places
