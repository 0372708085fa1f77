"""How another day's light and air change a cube: a random gain and offset for each band."""

from dataclasses import dataclass, replace

import numpy as np

from rsdeploy_runtime.core import Array, Sensor, nanometres

# Standard deviations. Gains are shares of a band's value, offsets of the whole spectrum's level.
_OVERALL_GAIN, _SMOOTH_GAIN, _ABSORPTION_GAIN = 0.15, 0.05, 0.25
_HAZE_OFFSET, _HAZE_NANOMETRES, _HAZE_EXPONENT = 0.12, 450.0, 3
_SMOOTH_OFFSET, _BAND_OFFSET = 0.03, 0.002
_NARROW_GAIN, _NARROW_OFFSET = 0.01, 0.004
_SMOOTH_NANOMETRES, _NARROW_NANOMETRES = 250.0, 50.0
_ASSUMED_SPAN = 2000.0  # Without wavelengths, the bands are taken to spread evenly over this.
# Nanometres. The deep blue is mostly haze; then come oxygen and the bands of water vapour.
_ABSORBED = ((0, 450), (757, 770), (915, 975), (1105, 1165), (1335, 1465), (1790, 1975))


@dataclass(frozen=True)
class Illumination:
    """Independent causes of change, each with a row of its deviation in every band.

    Attributes:
        gains: (causes, bands), as shares of the value.
        offsets: (causes, bands), in the cube's unit.
        mean: The usual spectrum.
        is_absorbed: The bands that show the air more than the ground.
    """

    gains: Array
    offsets: Array
    mean: Array
    is_absorbed: Array

    @classmethod
    def of(cls, sensor: Sensor) -> "Illumination":
        """Describe the changes in the used bands of a sensor whose training values are known."""
        mean, known = np.array(sensor.mean), nanometres(sensor)
        assumed = np.linspace(0, _ASSUMED_SPAN, sensor.bands)
        places = (assumed if known is None else known)[sensor.used_bands]
        smooth, narrow = _bumps(places, _SMOOTH_NANOMETRES), _bumps(places, _NARROW_NANOMETRES)
        absorbed = [(places > a) & (places < b) & (known is not None) for a, b in _ABSORBED]
        gains = [
            np.full(len(mean), _OVERALL_GAIN),
            _SMOOTH_GAIN * smooth,
            _NARROW_GAIN * narrow,
            _ABSORPTION_GAIN * np.array(absorbed),
        ]
        haze = np.zeros(len(mean))
        if known is not None:
            haze = np.minimum(_HAZE_NANOMETRES / places, 1) ** _HAZE_EXPONENT
        offsets = [
            _HAZE_OFFSET * haze,
            _SMOOTH_OFFSET * smooth,
            _NARROW_OFFSET * narrow,
            _BAND_OFFSET * np.eye(len(mean)),
        ]
        level = np.abs(mean).mean()
        return cls(np.vstack(gains), np.vstack(offsets) * level, mean, np.any(absorbed, axis=0))

    def scaled(self, strength: float) -> "Illumination":
        return replace(self, gains=strength * self.gains, offsets=strength * self.offsets)

    @property
    def covariance(self) -> Array:
        """The covariance of the change in the usual spectrum."""
        changes = np.vstack([self.gains * self.mean, self.offsets])
        return np.asarray(changes.T @ changes)


def _bumps(places: Array, width: float) -> Array:
    """Return Gaussians along the spectrum, whose random sum has a deviation of 1 everywhere."""
    step = width / 2
    knots = np.unique(np.round(places / step)[:, None] + np.arange(-3, 4)) * step
    bumps = np.exp(-np.square((places - knots[:, None]) / width))
    return np.asarray(bumps / np.linalg.norm(bumps, axis=0))


class ComponentChanges:
    """Draws changes of light as they show in a projection's components, where they are affine.

    Args:
        illumination: The changes in the bands.
        weights: The projection, as (components, bands).
        band_covariance: That of the scene's bands. It says what spectrum some components stand for.
    """

    def __init__(self, illumination: Illumination, weights: Array, band_covariance: Array) -> None:
        spectra = band_covariance @ weights.T
        spectra = spectra @ np.linalg.pinv(weights @ spectra, 1e-8, hermitian=True)
        gains = illumination.gains
        self._mixings = np.stack([(weights * gain) @ spectra for gain in gains])
        self._shifts = np.vstack([gains * illumination.mean, illumination.offsets]) @ weights.T
        self.covariance = self._shifts.T @ self._shifts

    def draw(self, strengths: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """Draw, for each strength, the matrix and the shift that change a row of components."""
        causes = random.standard_normal((len(strengths), len(self._shifts))) * strengths[:, None]
        mixings = np.tensordot(causes[:, : len(self._mixings)], self._mixings, 1)
        matrices = mixings.swapaxes(1, 2) + np.eye(len(self.covariance))
        return matrices.astype(np.float32), (causes @ self._shifts).astype(np.float32)
