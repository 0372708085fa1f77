"""Land-cover classes: their numbers, names and colours."""

import colorsys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsdeploy_runtime.core.arrays import Array

LARGEST_CLASS = 65534
CLASS_TAG = "CLASS_"
"""With a class's number after it, the tag or attribute that holds the class's name in a map."""

_GOLDEN_TURN = 0.381966  # Successive hues stay far apart, however many there are.


@dataclass(frozen=True)
class LandClass:
    """A class: its number in the labels and the map, its name and its colour."""

    id: int
    name: str
    color: str

    @property
    def rgb(self) -> tuple[int, ...]:
        return tuple(bytes.fromhex(self.color.removeprefix("#")))


def default_color(number: int) -> str:
    """Return a class's colour, where the user names none."""
    hue, shade = (number - 1) * _GOLDEN_TURN + 0.33, (number - 1) % 3
    rgb = colorsys.hsv_to_rgb(hue % 1, (0.8, 0.45, 0.9)[shade], (0.65, 0.95, 0.95)[shade])
    return "#" + bytes(round(255 * part) for part in rgb).hex()


def class_numbers(classes: Sequence[LandClass]) -> Array:
    """Return each class's number in a map, and last the nodata value: 0, unless that is a class."""
    ids = [entry.id for entry in classes]
    dtype = np.uint8 if max(ids) < 255 else np.uint16
    return np.array([*ids, np.iinfo(dtype).max if 0 in ids else 0], dtype)
