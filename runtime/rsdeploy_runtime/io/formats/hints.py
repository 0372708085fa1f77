"""The hints that a caller gives to a file's reader."""

from typing import NamedTuple

from rsdeploy_runtime.core import Grid, Source


class ShapeHints(NamedTuple):
    """What is known of a file before it is opened.

    Attributes:
        role: A sensor's kind, `labels` for one band that is no measurement, or `any`.
        bands: How many a bundle needs.
        grid: That of the scene, or of its labels.
        first: The scene's first sensor, if that is open already.
        is_stacked: Whether it is one of several files of a sensor.
    """

    role: str = "any"
    bands: int | None = None
    grid: Grid | None = None
    first: Source | None = None
    is_stacked: bool = False
