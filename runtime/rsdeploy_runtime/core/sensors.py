"""A sensor's name, its kind and its bands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsdeploy_runtime.core.arrays import Array
from rsdeploy_runtime.core.values.profile import ValueProfile

SPECTRA, HEIGHTS, BACKSCATTER, OTHER = "spectra", "heights", "backscatter", "other"
SENSOR_KINDS = (SPECTRA, HEIGHTS, BACKSCATTER, OTHER)
"""A kind decides how a sensor's bands are scaled and checked. `other` is only standardised."""

KNOWN_SENSORS = {"hsi": SPECTRA, "lidar": HEIGHTS, "sar": BACKSCATTER}
"""The names that have an option, in the order of a scene, and their kinds."""

_NANOMETRES = {"nanometer": 1, "nm": 1, "micrometer": 1000, "micron": 1000, "um": 1000}

_SPELLINGS = {"meter": "m", "foot": "ft", "feet": "ft", "decibel": "db", "unknown": ""}

_LONGEST_MICROMETRES = 100  # No optical sensor reaches 100 um, and none starts below 100 nm.


@dataclass(frozen=True)
class Sensor:
    """One sensor's bands, in a file or as a model was trained on them.

    Attributes:
        bands: How many the file has. `wavelengths`, `units` and `names` describe them all.
        used: The indices of the good ones; None for all.
        mean: With `deviation`, the training values of each used band.
        kind: One of `SENSOR_KINDS`.
        profile: More on the training values, to judge a scene's by.
        pixel_size: The side of a training pixel on the ground, in metres.
    """

    bands: int
    wavelengths: list[float] | None = None
    wavelength_units: str | None = None
    units: list[str | None] | None = None
    used: list[int] | None = None
    mean: list[float] | None = None
    deviation: list[float] | None = None
    kind: str = OTHER
    names: list[str | None] | None = None
    profile: ValueProfile | None = None
    pixel_size: float | None = None

    @property
    def used_bands(self) -> list[int]:
        return list(range(self.bands)) if self.used is None else self.used

    def describe_band(self, used: int) -> str:
        """Name the used band with this index, for a message."""
        band = self.used_bands[used]
        name = self.names[band] if self.names else None
        return f"band {band + 1}" + (f" ({name})" if name else "")


def nanometres(sensor: Sensor) -> Array | None:
    """Return the bands' wavelengths, if they have any. Band numbers and wavenumbers are none."""
    if not sensor.wavelengths:
        return None
    values = np.array(sensor.wavelengths)
    unit = plain_unit(sensor.wavelength_units or "")
    if unit:
        return values * _NANOMETRES[unit] if unit in _NANOMETRES else None
    if (values == np.arange(len(values)) + values[0]).all() and values[0] in (0, 1):
        return None
    return values * 1000 if values.max() < _LONGEST_MICROMETRES else values


def plain_unit(spelling: str) -> str:
    """Return one spelling for each unit, and an empty one for no unit."""
    word = spelling.strip().lower().removesuffix("s").replace("metre", "meter")
    word = word.replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    return _SPELLINGS.get(word, word)


def with_wavelengths(sensor: Sensor, values: Any, unit: str = "") -> Sensor:
    """Return the sensor with these wavelengths, if there is one for each band."""
    values = np.asarray(values, float).ravel()
    if values.size != sensor.bands:
        return sensor
    if plain_unit(unit) == "m":  # The CF conventions give wavelengths in metres.
        values, unit = values * 1e9, "nm"
    return replace(sensor, wavelengths=values.tolist(), wavelength_units=unit or None)


def with_good_bands(sensor: Sensor, is_good: Array) -> Sensor:
    """Return the sensor without the bands whose flag is 0, if there is a flag for each."""
    if len(is_good) == sensor.bands and is_good.any() and not is_good.all():
        return replace(sensor, used=np.flatnonzero(is_good).tolist())
    return sensor


def joined_sensor(sensors: Sequence[Sensor]) -> Sensor:
    """Return the bands of these sensors in order."""
    starts = np.cumsum([0, *(sensor.bands for sensor in sensors)]).tolist()
    used = [at + band for at, s in zip(starts, sensors, strict=False) for band in s.used_bands]
    known = [centres for centres in map(nanometres, sensors) if centres is not None]
    wavelengths = np.concatenate(known).tolist() if len(known) == len(sensors) else None
    units = [unit for sensor in sensors for unit in sensor.units or [None] * sensor.bands]
    names = [name for sensor in sensors for name in sensor.names or [None] * sensor.bands]
    return Sensor(
        starts[-1],
        wavelengths,
        "nm" if wavelengths else None,
        units if any(units) else None,
        used if len(used) < starts[-1] else None,
        names=names if any(names) else None,
    )
