"""`--bands`: the bands to train on, by number or by wavelength."""

import re
from dataclasses import replace

import numpy as np

from rsdeploy_runtime.core import SPECTRA, InputError, Scene, Sensor, nanometres, warn

_RANGE = re.compile(r"([0-9]{1,9}(?:\.[0-9]+)?)(nm)?(?:-([0-9]{1,9}(?:\.[0-9]+)?)(nm)?)?")
_NEAREST_NANOMETRES = 20


class BandRanges:
    """Ranges with both ends included, such as `1-100,120-200` or `400-900,1000-1300nm`."""

    def __init__(self, text: str) -> None:
        self._text = text
        plain = re.sub(r"\s*([-\N{EN DASH}])\s*", "-", re.sub(r"\s+nm", "nm", text.lower()))
        parts = [_RANGE.fullmatch(part) for part in re.split(r"[\s,;]+", plain) if part]
        self._ranges = [(float(part[1]), float(part[3] or part[1])) for part in parts if part]
        self._is_wavelengths = "nm" in plain
        is_whole = self._is_wavelengths or "." not in plain
        is_rising = all(low <= high for low, high in self._ranges)
        if not (parts and all(parts) and is_whole and is_rising):
            raise InputError(
                f"Cannot read `{text}` as bands. Write rising numbers like 1-100,120-200, or "
                "wavelengths like 400-900nm."
            )

    def narrowed(self, scene: Scene) -> dict[str, Sensor]:
        """Return the scene's first cube, or else its first sensor, with only these bands in use."""
        name = max(scene.sources, key=lambda key: scene.sources[key].sensor.kind == SPECTRA)
        file, sensor = scene.sources[name].name, scene.sources[name].sensor
        places = nanometres(sensor) if self._is_wavelengths else np.arange(1, sensor.bands + 1)
        if places is None:
            raise InputError(f"{file} has no wavelengths. Give --bands as numbers, like 1-100.")
        is_wanted = np.zeros(sensor.bands, bool)
        for low, high in self._ranges:
            is_inside = (places >= low) & (places <= high)
            if self._is_wavelengths and low == high:
                gaps = np.abs(places - low)
                is_inside = (gaps == gaps.min()) & (gaps <= _NEAREST_NANOMETRES)
            is_possible = self._is_wavelengths or 1 <= low <= high <= sensor.bands
            if not (is_possible and is_inside.any()):
                unit = " nm" if self._is_wavelengths else ""
                raise InputError(
                    f"--bands asks for {low:g} to {high:g}{unit}, but the bands of {file} run from "
                    f"{places.min():g} to {places.max():g}{unit}. Choose among them"
                    + ("." if unit else ", or add nm for wavelengths.")
                )
            is_wanted |= is_inside
        used = [band for band in sensor.used_bands if is_wanted[band]]
        if not used:
            raise InputError(f"{file} marks all of bands {self._text} as bad. Choose others.")
        if bad := int(is_wanted.sum()) - len(used):
            warn(f"{file} marks {bad} of bands {self._text} as bad, so they are left out.")
        return {name: replace(sensor, used=used)}
