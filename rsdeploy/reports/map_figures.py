"""A map as a page shows it: its pictures, its scale bar and its north."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsdeploy.maps import MapPreview, paint, pixel_steps
from rsdeploy_runtime.core import Array, LandClass, Shape

_RAMP = np.array([[165, 15, 21], [244, 165, 60], [235, 240, 215], [33, 102, 172]])
_RAMP_PLACES = (0.25, 0.5, 0.75, 1)
RAMP_COLORS = ",".join(f"#{bytes(rgb.tolist()).hex()}" for rgb in _RAMP)
_LONGEST_BAR = 0.4  # Of the map's width.


class Scale(NamedTuple):
    """A round `length` and the `share` of the width it takes; north in degrees clockwise of up."""

    length: str
    share: float
    north: float


class MapFigure(NamedTuple):
    """Each picture is (rows, columns, 4) bytes. `aspect` is the ground's width over its height."""

    name: str
    shape: Shape
    aspect: float
    scale: Scale | None
    classes: list[LandClass]
    scene: Array | None
    labels: Array
    confidence: Array | None


def map_figure(preview: MapPreview) -> MapFigure:
    """Return what the template needs of one map."""
    confidence = None
    if (has_any := preview.confidence > 0).any():  # Row by row, to stay within small budgets.
        confidence = np.zeros((*has_any.shape, 4), np.uint8)
        for row, values, shown in zip(confidence, preview.confidence, has_any, strict=True):
            colours = (np.interp(values[shown], _RAMP_PLACES, part) for part in _RAMP.T)
            row[shown, :3], row[shown, 3] = np.transpose([*colours]), 255
    shape, steps = preview.grid.shape, pixel_steps(preview.grid)
    sides = np.ones(2) if steps is None else np.hypot(*steps.T)
    width, height = sides * shape[::-1]
    scale = None if steps is None else _scale(width, np.linalg.inv(steps)[1] * sides)
    name, labels = Path(preview.name).name, paint(preview.labels, preview.classes)
    return MapFigure(
        name, shape, width / height, scale, preview.classes, preview.scene, labels, confidence
    )


def _scale(width: float, north: Array) -> Scale:
    """Return the scale of a map of this width in metres. `north` is a step right and down."""
    power = 10.0 ** math.floor(math.log10(_LONGEST_BAR * width))
    metres = next((n * power for n in (5, 2) if n * power <= _LONGEST_BAR * width), power)
    length = f"{metres / 1000:,g} km" if metres >= 1000 else f"{metres:g} m"
    return Scale(length, metres / width, math.degrees(math.atan2(north[0], -north[1])))
