"""A sensor's name, its kind and its bands."""

from dataclasses import dataclass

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
