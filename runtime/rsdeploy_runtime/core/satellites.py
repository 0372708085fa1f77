"""What a band's number means on Landsat and Sentinel-2, and how to tell which one it is from."""

import math
import re
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from rsdeploy_runtime.core.band_words import band_number, plain_name


class SatelliteBand(NamedTuple):
    """What a band measures, and its nominal centre."""

    common_name: str
    nanometres: float


def _instrument(*bands: tuple[int | str, str, float]) -> dict[str, SatelliteBand]:
    return {str(number): SatelliteBand(name, centre) for number, name, centre in bands}


_MSS_BANDS = ("green", 550), ("red", 650), ("700-800 nm", 750), ("800-1100 nm", 950)
# fmt: off
_INSTRUMENTS = {
    "early MSS": _instrument(*((n, *band) for n, band in enumerate(_MSS_BANDS, start=4))),
    "MSS": _instrument(*((n, *band) for n, band in enumerate(_MSS_BANDS, start=1))),
    "TM": _instrument(  # ETM+ has the same numbers, and adds band 8.
        (1, "blue", 485), (2, "green", 560), (3, "red", 660), (4, "nir", 830), (5, "swir1", 1650),
        (6, "thermal", 11450), (7, "swir2", 2215), (8, "520-900 nm", 710),
    ),
    "OLI": _instrument(
        (1, "coastal", 443), (2, "blue", 482), (3, "green", 561), (4, "red", 655), (5, "nir", 865),
        (6, "swir1", 1609), (7, "swir2", 2201), (8, "pan", 590), (9, "cirrus", 1373),
        (10, "thermal", 10895), (11, "second thermal", 12005),
    ),
    "MSI": _instrument(
        (1, "coastal", 443), (2, "blue", 492), (3, "green", 560), (4, "red", 665),
        (5, "red edge", 704), (6, "red edge 2", 740), (7, "red edge 3", 783), (8, "nir", 833),
        ("8a", "narrow nir", 865), (9, "water vapour", 945), (10, "cirrus", 1374),
        (11, "swir1", 1614), (12, "swir2", 2202),
    ),
}
# fmt: on
_SURFACE_BANDS = {"coastal", "blue", "green", "red", "nir", "swir1", "swir2"}
_WAVELENGTH_SHARE = 0.05

# Sets of numbers that only one instrument is stacked in. TM's band 6 is thermal, and OLI's 8 pan.
_TELLING_NUMBERS = {
    "TM": ("1 2 3 4 5 7", "1 2 3 4 5 7 8"),
    "OLI": (
        *("1 2 3 4 5 6 7 9", "1 2 3 4 5 6 7 10", "1 2 3 4 5 6 7 10 11", "1 2 3 4 5 6 7 9 10 11"),
        *("2 3 4 5 6 7 10", "2 3 4 5 6 7 10 11", "1 2 3 4 5 6 7 8 9 10 11"),
    ),
}
# Sets that are usual for an instrument. They may confirm a match by number, but never change one.
_USUAL_NUMBERS = {
    "MSS": ("1 2 3 4",),
    "TM": ("1 2 3", "1 2 3 4", "1 2 3 4 5 6 7"),
    "OLI": ("2 3 4 5", "2 3 4 5 6 7", "1 2 3 4 5 6 7"),
}

# As in `LC08_L2SP_...`, `LT52240631988227CUB02` and `landsat8`. `landsat_5` alone may be a count.
_LANDSAT = re.compile(
    r"(?<![a-z0-9])l([cotem])(?:0([1-9])(?![0-9])|([1-9])[0-9]{13})"
    r"|landsat(?!_[0-9]$)[ _-]?0?([1-9])(?![0-9])"
)
_MSS = re.compile(r"(?<![a-z])mss(?![a-z])")
_LEVEL_2_PREFIX = re.compile(r"(?<![a-z0-9])(s[rt])_b")
_PADDED = re.compile(r"(?<![a-z0-9])b0[1-9]")


def with_satellite(names: Sequence[str], file_name: str) -> list[str]:
    """Return the names, with the Landsat that their file is named for before each numbered one.

    A bundle keeps its bands' names, and so remembers the satellite.
    """
    satellite = _landsat_in(file_name)
    if not satellite or any(map(_landsat_in, names)):
        return list(names)
    stated = [f"{satellite} {name}" if band_number(name) else name for name in names]
    return stated if Numbering(stated).known else list(names)


class Numbering:
    """What the names of a sensor's bands, and any wavelengths, say of its instrument.

    Attributes:
        known: The instruments that it may be; empty if it need not be any that is known here.
        bands: What each band measures; None where it has no number, or the instrument is in doubt.
        is_certain: Whether there are numbered bands, and the meaning of each is known.
    """

    def __init__(self, names: Sequence[str], wavelengths: Sequence[float] | None = None) -> None:
        self._names = [plain_name(name) for name in names if band_number(name)]
        self._numbers = {*map(band_number, self._names)}
        fitting = [
            _fitting_instruments(plain_name(name), wavelengths[band] if wavelengths else None)
            for band, name in enumerate(names)
        ]
        self.known = set(_INSTRUMENTS).intersection(*fitting) if self._names else set()
        if telling := self.known & self._listed_in(_TELLING_NUMBERS):
            self.known = telling
        elif not wavelengths and not self._is_stated():
            self.known = set()
        self.bands: list[SatelliteBand | None] = []
        for name, instruments in zip(names, fitting, strict=True):
            # In a stack of several satellites, each name states its own.
            choice = self.known or (instruments if _landsat_in(name) else set())
            number = band_number(name)
            self.bands.append(
                _INSTRUMENTS[min(choice)][number] if number and len(choice) == 1 else None
            )
        self.is_certain = 0 < len(self._names) == len([*filter(None, self.bands)])

    def may_differ_from(self, other: "Numbering", numbers: set[str]) -> bool:
        """Tell whether these numbers may mean other bands on the other satellite, if any."""
        if not self._names or not other._names or not numbers:
            return False
        if self._reflective_numbers() == other._reflective_numbers():
            # Most likely two scenes of one satellite, unless something says otherwise.
            is_padded_alike = self._is_padded() == other._is_padded()
            ours, theirs = (
                side._likely()
                if side.known
                else ({"MSI"} if side._is_padded() and not is_padded_alike else set())
                for side in (self, other)
            )
            agreements = _agreements(ours, theirs, numbers)
            return bool(agreements) and not any(agreements)
        agreements = _agreements(self._likely(), other._likely(), numbers)
        has_landsat = (self.known | other.known) - {"MSI"}
        return (
            not all(agreements) if agreements and (self.known or other.known) else bool(has_landsat)
        )

    def _is_stated(self) -> bool:
        """Tell whether the names are spelt or numbered as only Landsat's or Sentinel-2's are."""
        is_landsat = any(
            _landsat_in(name) or _LEVEL_2_PREFIX.search(name) or "vcid" in name
            for name in self._names
        )
        skips_to_12 = "12" in self._numbers and len(self._numbers) < 12
        return is_landsat or "8a" in self._numbers or skips_to_12

    def _is_padded(self) -> bool:
        """Tell whether numbers are written as in Sentinel-2's `B02`."""
        return any(map(_PADDED.search, self._names))

    def _likely(self) -> set[str]:
        usual = {"MSI"} if self._is_padded() else self._listed_in(_USUAL_NUMBERS)
        return (usual & self.known or self.known) if self.known else usual

    def _listed_in(self, table: dict[str, tuple[str, ...]]) -> set[str]:
        return {
            instrument
            for instrument, sets in table.items()
            if any(self._numbers == {*numbers.split()} for numbers in sets)
        }

    def _reflective_numbers(self) -> set[str | None]:
        return {band_number(name) for name in self._names if "st_b" not in name}


def _landsat_in(text: str) -> str | None:
    """Return the one Landsat that the text names, as `Landsat 8` or `Landsat 5 MSS`."""
    text = text.casefold()
    satellites = {
        f"Landsat {''.join(numbers)}" + " MSS" * (letter == "m" or bool(_MSS.search(text)))
        for letter, *numbers in _LANDSAT.findall(text)
    }
    satellites |= {"Landsat 8"} if "hls.l30" in text else set()
    return satellites.pop() if len(satellites) == 1 else None


def _fitting_instruments(name: str, wavelength: float | None) -> set[str]:
    """List the instruments with a band of this name and wavelength; all, if it has no number."""
    if not (number := band_number(name)):
        return set(_INSTRUMENTS)
    bands = {key: table[number] for key, table in _INSTRUMENTS.items() if number in table}
    fitting = {
        instrument
        for instrument, band in bands.items()
        if not wavelength or math.isclose(wavelength, band.nanometres, rel_tol=_WAVELENGTH_SHARE)
    }
    if prefix := _LEVEL_2_PREFIX.search(name):
        measured = _SURFACE_BANDS if prefix[1] == "sr" else {"thermal"}
        fitting = {key for key in fitting & {"TM", "OLI"} if bands[key].common_name in measured}
    if satellite := _landsat_in(name):
        mission, is_mss = int(satellite.split()[1]), satellite.endswith("MSS")
        fitting &= {
            "early MSS" if mission < 4 else "MSS" if is_mss else "TM" if mission < 8 else "OLI"
        }
    return fitting & {"TM"} if "vcid" in name else fitting


def _agreements(ours: set[str], theirs: set[str], numbers: set[str]) -> list[bool]:
    """Tell for each pair of instruments whether the numbers mean the same bands on both."""

    def meanings(instrument: str) -> list[str | None]:
        bands = (_INSTRUMENTS[instrument].get(number) for number in sorted(numbers))
        return [band.common_name if band else None for band in bands]

    return [meanings(one) == meanings(other) for one, other in product(ours, theirs)]
