"""Reads what a band's name says: its number, its colour or its polarisation."""

import re
from collections.abc import Sequence

from rsdeploy_runtime.core.sensors import Sensor

# Landsat 7's second thermal band, `B6_VCID_2`, is no repeat of band 6.
_NUMBERED = re.compile(r"(?<![a-z0-9])b(?:and)?[ _-]?0*(\d{1,3}a?)(?![a-z0-9]|_vcid_2)")
_PLACEHOLDER = re.compile(r"(?:band|layer|channel)?[ _]?0*(\d+)")
_WAVELENGTH = re.compile(r"[\d.]+ ?(?:nm|um|\N{MICRO SIGN}m|nano|micro)", re.IGNORECASE)
_DATE = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)(?!\d)")
_WORD = re.compile(r"[^\W_]+")

_INDICES = "ndvi", "ndwi", "ndmi", "nbr", "evi"

# Longer spellings come before those that they hold, as `red edge` holds `red`.
_SPELLINGS = {
    "red edge 2": "red ?edge ?2",
    "red edge 3": "red ?edge ?3",
    "red edge": "red ?edge(?: ?1)?",
    "narrow nir": "narrow nir|nir narrow",
    "nir2": "nir ?2|nir09",
    "nir": "nir(?:08|1)?|near ?(?:infra ?red|ir)",
    "swir1": "swir ?1|swir16",
    "swir2": "swir ?2|swir22",
    "coastal": "coastal(?: blue)?|ultra blue",
    "thermal": "thermal(?: infra ?red)?|tir|lwir",
    "pan": "pan(?:chromatic)?",
    "red": "red|^r$",
    "green": "green|^g$",
    "blue": "blue|^b$",
    **{name: name for name in ("yellow", "cirrus", "vv", "vh", "hh", "hv")},
    **{name: name for name in _INDICES},
}
_COMMON = re.compile("|".join(rf"\b({spelling})\b" for spelling in _SPELLINGS.values()))


def telling_names(sensor: Sensor) -> Sequence[str] | None:
    """Return the bands' names, unless one is missing, or they only count or give wavelengths."""
    names = [name for name in sensor.names or () if name]
    if sensor.wavelengths and all(map(_WAVELENGTH.match, names)):
        return None
    placeholders = (_PLACEHOLDER.fullmatch(plain_name(name)) for name in names)
    counts = [match and int(match[1]) for match in placeholders]
    is_counting = counts in ([*range(len(names))], [*range(1, len(names) + 1)])
    return names if len(names) == sensor.bands and not is_counting else None


def plain_name(name: str) -> str:
    """Return the name in lower case, with single spaces."""
    return " ".join(name.casefold().split())


def band_number(name: str) -> str | None:
    """Return the number in a name: `2` for `B02`, `SR_B2` and `B02_10m`, and `8a` for `B8A`."""
    numbers = _NUMBERED.findall(plain_name(name))
    return numbers[-1] if numbers else None


def common_name(name: str) -> str | None:
    """Return the one colour, polarisation or index in a name: `nir` for `Near-infrared`."""
    text = " ".join(_WORD.findall(name.casefold()))
    names = {[*_SPELLINGS][(match.lastindex or 0) - 1] for match in _COMMON.finditer(text)}
    return names.pop() if len(names) == 1 else None


def names_an_index(name: str | None) -> bool:
    """Tell whether a name is that of a ratio between bands, such as NDVI."""
    return common_name(name or "") in _INDICES


def date_in(name: str) -> str | None:
    """Return a date like `2015-07-11` or `20150711` in a name, as its digits."""
    match = _DATE.search(name)
    return "".join(match.groups()) if match else None


def undated_words(name: str) -> list[str]:
    """Return the words of a name, without the numbers that tell its date or its turn."""
    return [word for word in _WORD.findall(name.casefold()) if not word.isdigit()]
