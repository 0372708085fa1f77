"""The ways in which sensors' values are commonly stored, and conversions between them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.core.arrays import Array, Buffer
from rsdeploy_runtime.core.samples import Samples
from rsdeploy_runtime.core.sources import ReinterpretedSource, Source, SourceWrapper
from rsdeploy_runtime.core.windows import Window


class Encoding(NamedTuple):
    """A way to store reflectance, which is `value * scale + offset`.

    Attributes:
        bands: How many the files that are stored so can have.
        darkest: How far below 0 atmospheric correction leaves a band's dark end.
        dimmest: How bright the brightest band is at least. Pictures are stretched to be seen.
    """

    name: str
    scale: float
    offset: float = 0.0
    bands: range = range(1, 1 << 20)
    darkest: float = -0.025
    dimmest: float = 0.0

    def pairs_with(self, other: "Encoding") -> bool:
        """Tell whether one converts to the other. Colours are no counts of reflectance."""
        pair = self, other
        return not any(e.dimmest for e in pair) or all(e.dimmest or e == ENCODINGS[0] for e in pair)


ENCODINGS = (
    Encoding("reflectance", 1.0),
    Encoding("reflectance x 10,000", 1e-4),
    Encoding("reflectance with Sentinel-2's offset of 0.1", 1.0, -0.1, range(1, 31)),
    Encoding("counts with Sentinel-2's offset of 1,000", 1e-4, -0.1, range(1, 31)),
    Encoding("Landsat's Collection 2 counts", 2.75e-5, -0.2, range(1, 9), darkest=-0.06),
    Encoding("reflectance in percent", 0.01, bands=range(5, 1 << 20)),
    Encoding("8-bit colours", 1 / 255, bands=range(1, 5), dimmest=0.15),
    Encoding("16-bit colours", 1 / 65535, bands=range(1, 5), dimmest=0.15),
)

AMPLITUDE, POWER, DECIBELS = "amplitude", "power", "decibels"
_DECIBELS_IN_A_DECADE = {AMPLITUDE: 20.0, POWER: 10.0}
_LEAST_LINEAR = 1e-10  # Noise removal leaves zeros and small negative powers.


@dataclass(frozen=True)
class Conversion:
    """From what a scene `has` to what a model `needs`.

    Radar goes by these names, and all else becomes `value * scale + offset`.

    Attributes:
        kept: The model's bands, by their index in its training file, that stay as they are. They
            are no measurements of that unit, as NDVI among spectra is not.
    """

    has: str
    needs: str
    scale: float = 1.0
    offset: float = 0.0
    kept: tuple[int, ...] = ()

    @classmethod
    def between(cls, has: Encoding, needs: Encoding, kept: tuple[int, ...] = ()) -> "Conversion":
        scale, offset = has.scale / needs.scale, (has.offset - needs.offset) / needs.scale
        return cls(has.name, needs.name, float(f"{scale:.12g}"), float(f"{offset:.12g}"), kept)

    @property
    def is_linear(self) -> bool:
        return self.has not in (AMPLITUDE, POWER, DECIBELS)

    def for_bands(self, used: list[int]) -> tuple[Array, Array]:
        """Return the scale and the offset of each of these bands."""
        is_kept = np.isin(used, self.kept)
        return np.where(is_kept, 1.0, self.scale), np.where(is_kept, 0.0, self.offset)

    def __call__(self, values: Array, used: list[int]) -> Array:
        """Convert (bands, pixels) of the `used` bands."""
        if self.is_linear:
            scale, offset = self.for_bands(used)
            return np.asarray(values * scale[:, None] + offset[:, None])
        with np.errstate(over="ignore"):
            if self.has == DECIBELS:
                return np.asarray(10 ** (values / _DECIBELS_IN_A_DECADE[self.needs]))
            if self.needs == DECIBELS:
                return in_decibels(values, self.has)
            return np.square(values) if self.needs == POWER else np.sqrt(np.maximum(values, 0))


def in_decibels(values: Array, unit: str) -> Array:
    """Convert backscatter in this unit."""
    if unit == DECIBELS:
        return values
    return np.asarray(_DECIBELS_IN_A_DECADE[unit] * np.log10(np.maximum(values, _LEAST_LINEAR)))


def converted(source: Source, conversion: Conversion, used: list[int]) -> Source:
    """Return a source that has just a model's `used` bands, in the model's unit."""
    if not conversion.is_linear:
        return _Recomputed(source, conversion, used)
    scales, offsets = conversion.for_bands(used)

    def rescaled(samples: Samples) -> Samples:
        scale, offset = scales, offsets
        if len(samples.scale) != len(used):  # The bands are mixed, by weights that add up to 1.
            scale, offset = np.array(conversion.scale), np.array(conversion.offset)
        return replace(samples, scale=samples.scale * scale, offset=samples.offset * scale + offset)

    return ReinterpretedSource(source, rescaled)


class _Recomputed(SourceWrapper):
    def __init__(self, source: Source, conversion: Conversion, used: list[int]) -> None:
        super().__init__(source)
        self._conversion, self._used = conversion, used
        self.pixel_bytes += 12 * len(used)

    def read(self, window: Window, buffer: Buffer) -> Samples:
        values = self.source.read(window, buffer).values()
        return Samples.plain(self._conversion(values, self._used))
