"""Band names that come from a file's colour interpretation, and how far they can be trusted."""

from collections.abc import Sequence

from rsdeploy_runtime.core.band_words import common_name, telling_names
from rsdeploy_runtime.core.sensors import Sensor, nanometres

_SUFFIX = " channel"  # It tells a colour tag from a name that someone gave the band.
_PRIMARIES = ("red", "green", "blue")
_PRIMARY_NANOMETRES = {"blue": (430, 510), "green": (510, 600), "red": (600, 690)}

OTHER_CHANNEL = f"other{_SUFFIX}"


def channel_names(tags: Sequence[str]) -> list[str | None] | None:
    """Name bands by these colour tags of GDAL's; None unless two or more are colours."""
    names: list[str | None] = [tag + _SUFFIX if common_name(tag) else OTHER_CHANNEL for tag in tags]
    return names if len({*names} - {OTHER_CHANNEL}) > 1 else None


def are_channels(names: Sequence[str]) -> bool:
    """Tell whether all these names come from colour tags."""
    return all(name.endswith(_SUFFIX) for name in names)


def are_default_channels(names: Sequence[str]) -> bool:
    """Tell whether these are the tags that GDAL gives any three or four bands of bytes, unasked."""
    return [*names] in (channel_names(_PRIMARIES), channel_names([*_PRIMARIES, "alpha"]))


def are_reordered_primaries(names: Sequence[str]) -> bool:
    """Tell whether these are just red, green and blue, but not in that order."""
    colours = tuple(map(common_name, names))
    return len(colours) == len(_PRIMARIES) and {*colours} == {*_PRIMARIES} and colours != _PRIMARIES


def names_or_colours(sensor: Sensor) -> Sequence[str] | None:
    """Return the bands' telling names, or colours if their wavelengths are red, green and blue."""
    names, wavelengths = telling_names(sensor), nanometres(sensor)
    if names or wavelengths is None or len(wavelengths) != len(_PRIMARIES):
        return names
    colours = [
        colour
        for wavelength in wavelengths
        for colour, (low, high) in _PRIMARY_NANOMETRES.items()
        if low <= wavelength < high
    ]
    return colours if {*colours} == {*_PRIMARIES} else None
