"""The scale and offset that a user states for a scene, in place of those that its files declare."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.band_words import names_an_index
from rsdeploy_runtime.core.errors import InputError
from rsdeploy_runtime.core.samples import Samples
from rsdeploy_runtime.core.sources import ReinterpretedSource, Source
from rsdeploy_runtime.core.spelling import spell_option

BySensor = float | Mapping[str, float]
"""One number for the first sensor, or numbers by the sensors' names."""


class Scaling(NamedTuple):
    """A measurement is the stored value times `scale`, plus `offset`. None keeps the file's."""

    scale: float | None = None
    offset: float | None = None

    def of(self, source: Source) -> Source:
        """Return the source with this scale and offset."""
        names = source.sensor.names or [None] * source.sensor.bands
        is_index = np.array([*map(names_an_index, names)])
        is_kept = is_index & ~is_index.all()  # NDVI beside spectra has a unit of its own.

        def stated(declared: Array, number: float | None) -> Array:
            return declared if number is None else np.where(is_kept, declared, number)

        def restated(samples: Samples) -> Samples:
            scale, offset = stated(samples.scale, self.scale), stated(samples.offset, self.offset)
            return replace(samples, scale=scale, offset=offset)

        return ReinterpretedSource(source, restated)


Scalings = Mapping[str, Scaling]

UNSTATED = Scaling()


def stated_scalings(
    scale: BySensor | None, offset: BySensor | None, sensors: Collection[str]
) -> dict[str, Scaling]:
    """Return a scaling for each of the `sensors` that the two options speak of."""
    scales, offsets = _by_name("scale", scale, sensors), _by_name("offset", offset, sensors)
    if 0 in scales.values():
        raise InputError(f"{spell_option('scale')} is 0, which leaves no values. Pass another.")
    return {name: Scaling(scales.get(name), offsets.get(name)) for name in {**scales, **offsets}}


def _by_name(option: str, given: BySensor | None, sensors: Collection[str]) -> dict[str, float]:
    if given is None or not sensors:
        return {}
    numbers = given if isinstance(given, Mapping) else {next(iter(sensors)): given}
    for name, number in numbers.items():
        if name.lower() not in sensors:
            raise InputError(
                f"{spell_option(option)} names `{name}`, which is no sensor of this scene. Choose "
                f"from {', '.join(sensors)}."
            )
        if not math.isfinite(number):
            raise InputError(f"{spell_option(option)} is {number}. It must be a finite number.")
    return {name.lower(): float(number) for name, number in numbers.items()}
