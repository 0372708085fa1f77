"""A summary of a sensor's training values, small enough for a manifest, to judge scenes by."""

from dataclasses import dataclass

import numpy as np

from rsdeploy_runtime.core.arrays import Array

QUANTILES = (0.01, 0.25, 0.5, 0.75, 0.99)

_MOST_GROUPS, _MOST_EXAMPLES = 16, 48


@dataclass(frozen=True)
class ValueProfile:
    """A sensor's training values. Each list of numbers has one for each of its `band_groups`.

    Attributes:
        quantiles: For each of `QUANTILES`, its values.
        examples: Pixels that cover what training saw, its rare ground too.
        roughness: The median step between neighbouring pixels: in decibels if the values are,
            and else in powers of ten.
    """

    quantiles: list[list[float]]
    examples: list[list[float]]
    roughness: float

    @classmethod
    def of(cls, pixels: Array, neighbours: Array) -> "ValueProfile | None":
        """Summarise (bands, pixels), or return None if no pixel has data throughout."""
        groups = band_groups(pixels)
        if not (groups := groups[:, np.isfinite(groups).all(axis=0)]).size:
            return None
        quantiles, examples = np.quantile(groups, QUANTILES, axis=1), _covering(groups.T)
        return cls(_rounded(quantiles), _rounded(examples), roughness(pixels, neighbours))

    @classmethod
    def guessed(cls, mean: list[float] | None, deviation: list[float] | None) -> "ValueProfile":
        """Stand in for the profile of a model that stored only its mean and deviation."""
        centre, spread = band_groups(np.array([mean, deviation]).T).T

        def at(deviations: Array) -> list[list[float]]:
            values = centre + deviations[:, None] * spread
            return _rounded(np.where(centre > 0, np.maximum(values, centre / 10), values))

        return cls(at(np.array([-2, -0.7, 0, 0.7, 2.5])), at(np.linspace(-2, 4, 13)), 0.0)

    def fits(self, bands: int) -> bool:
        """Tell whether it can be the profile of so many bands."""
        rows = [*self.quantiles, *self.examples]
        is_whole = len(self.quantiles) == len(QUANTILES) and bool(self.examples)
        has_groups = all(len(row) == min(bands, _MOST_GROUPS) for row in rows)
        return is_whole and has_groups and all(abs(value) < 1e39 for row in rows for value in row)


def band_groups(pixels: Array) -> Array:
    """Average neighbouring bands of (bands, pixels) into at most 16, passing over gaps."""
    starts = np.linspace(0, len(pixels), min(len(pixels), _MOST_GROUPS), False).astype(np.intp)
    if (has_data := ~np.isnan(pixels)).all():
        return np.array(
            [part.mean(axis=0, dtype=np.float64) for part in np.split(pixels, starts[1:])]
        )
    sums = np.add.reduceat(np.where(has_data, pixels, 0), starts, dtype=np.float64)
    with np.errstate(invalid="ignore"):
        return np.asarray(sums / np.add.reduceat(has_data, starts, dtype=np.intp))


def roughness(pixels: Array, neighbours: Array) -> float:
    """Measure speckle, which is half as strong in a radar's amplitude as in its power."""
    with np.errstate(invalid="ignore", divide="ignore"):
        is_decibels = (pixels < -1).mean() > 0.5
        steps = np.abs(pixels - neighbours if is_decibels else np.log10(pixels / neighbours))
    steps = steps[np.isfinite(steps) & (steps > 0)]
    return float(f"{np.median(steps):.4g}") if steps.size else 0.0


def _covering(pixels: Array) -> Array:
    """Choose rows of (pixels, groups): some evenly, and then always the farthest from those."""
    places = np.arcsinh(pixels / (0.1 * np.median(np.abs(pixels), axis=0) + 1e-30))
    chosen = np.unique(np.linspace(0, len(pixels) - 1, _MOST_EXAMPLES // 2).astype(int)).tolist()
    distances = np.square(places[:, None] - places[chosen]).sum(axis=2).min(axis=1)
    while len(chosen) < _MOST_EXAMPLES and distances.any():
        # Not quite the farthest, which would be the odd pixels that every scene has.
        chosen.append(int(np.argsort(distances, kind="stable")[int(0.99 * len(pixels))]))
        distances = np.minimum(distances, np.square(places - places[chosen[-1]]).sum(axis=1))
    return np.asarray(pixels[chosen])


def _rounded(rows: Array) -> list[list[float]]:
    return [[float(f"{value:.4g}") for value in row] for row in rows]
