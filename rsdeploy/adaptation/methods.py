"""The four methods. Each fits arrays for the used bands."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from rsdeploy.adaptation.domain_samples import DomainSamples
from rsdeploy.adaptation.netcc import Domain, descriptor_costs, match
from rsdeploy.scene_statistics import principal_axes
from rsdeploy_runtime.core import Array
from rsdeploy_runtime.io import Adaptation

_COMPONENTS, _KNOTS, _LEAST_PAIRS = 10, 256, 30
_SETTLED = 1.05
_HEIGHT_WEIGHT, _DISTANCE_WEIGHT, _PAIRWISE_WEIGHT = 2.0, 10.0, 0.1
_SMOOTHING, _ALIKE_SHARE = 1.5, 0.6

Fitted = dict[str, Array]


def fit_adaptation(
    method: str, sample: DomainSamples, bands: int, random: np.random.Generator
) -> Adaptation:
    """Fit the adaptation of a cube of so many bands. Those that are not used stay as they are."""
    fitted = METHODS[method](sample, random)
    used = np.isin(np.arange(bands), sample.used)
    whole: Fitted = {"gain": np.ones(bands)}
    for name, values in fitted.items():
        if name in ("basis", "shifts"):
            whole[name] = np.zeros((len(values), bands))
            whole[name][:, used] = values
        elif name == "nodes":
            whole[name] = values
        else:
            whole[name] = np.ones((bands, *values.shape[1:]))
            whole[name][used] = values
    return Adaptation(used, **whole)


def gain(sample: DomainSamples, random: np.random.Generator) -> Fitted:
    """Fit a factor for each band, from pairs across the shadow's edge, or else from the means."""
    ratios = [_ratio_of_pairs(p[:, 1], p[:, 0]) for p in sample.pairs if len(p) >= _LEAST_PAIRS]
    if not ratios:
        return {"gain": _ratio(sample.target.spectra, sample.source.spectra)}
    # Near pairs show the same ground, but at a soft edge the ratio still grows with the distance.
    settled = (near for near, far in pairwise(ratios) if np.median(far / near) < _SETTLED)
    return {"gain": next(settled, ratios[-1])}


def histogram(sample: DomainSamples, random: np.random.Generator) -> Fitted:
    """Fit curves that match each band's quantiles."""
    curves = []
    source, target = np.sort(sample.source.spectra.T), np.sort(sample.target.spectra.T)
    for band, wanted in zip(source, target, strict=True):
        inputs = np.linspace(np.quantile(band, 0.001), np.quantile(band, 0.999), _KNOTS)
        below, up_to = np.searchsorted(band, inputs), np.searchsorted(band, inputs, "right")
        ranks = (below + up_to) / (2 * len(band))
        curves.append([inputs[0], inputs[-1], *np.quantile(wanted, ranks)])
    return {"curves": np.array(curves)}


def netcc(sample: DomainSamples, random: np.random.Generator) -> Fitted:
    """Fit netCC as published: a pixel moves as its coarse node does, within the components."""
    basis = principal_axes(sample.target.spectra, _COMPONENTS)
    source = Domain.of(sample.source.spectra @ basis.T, random)
    target = Domain.of(sample.target.spectra @ basis.T, random)
    matches = match(source, target, descriptor_costs(source, target))
    moves = target.fine[target.coarse[matches]] - source.fine[source.coarse]
    return {"basis": basis, "nodes": source.fine[source.coarse], "shifts": moves @ basis}


def guided(sample: DomainSamples, random: np.random.Generator) -> Fitted:
    """Fit the gain, and then netCC with what shadow leaves alone in its unary term."""
    factors = gain(sample, random)["gain"]
    basis = principal_axes(sample.target.spectra, _COMPONENTS)
    points = sample.source.spectra * factors @ basis.T, sample.target.spectra @ basis.T
    source, target = (Domain.of(cloud, random) for cloud in points)
    given, wanted = source.means(points[0]), target.means(points[1])
    spread = max(float(np.sqrt(points[1].var(axis=0).sum())), 1e-30)
    unary = descriptor_costs(source, target) + _DISTANCE_WEIGHT * cdist(given, wanted) / spread
    if heights := _standard_heights(sample):
        unary += _HEIGHT_WEIGHT * cdist(source.means(heights[0]), target.means(heights[1]))
    weights = source.populations / source.populations.mean()
    moves = wanted[match(source, target, unary * weights[:, None], _PAIRWISE_WEIGHT)] - given
    # A node's move is only as fine as the target's nodes, so neighbours' moves are averaged.
    distances = cdist(source.fine, given, "sqeuclidean") / (_SMOOTHING * spread) ** 2
    nearness = np.exp(distances.min(axis=1, keepdims=True) - distances) * weights
    shifts = nearness @ moves / nearness.sum(axis=1, keepdims=True)
    return {"gain": factors, "basis": basis, "nodes": source.fine, "shifts": shifts @ basis}


METHODS: dict[str, Callable[[DomainSamples, np.random.Generator], Fitted]] = {
    "guided": guided,
    "gain": gain,
    "histogram": histogram,
    "netcc": netcc,
}


def _ratio_of_pairs(lit: Array, dark: Array) -> Array:
    """Return each band's ratio, without the pairs that seem to lie on two kinds of ground."""
    log_ratios = np.log(np.maximum(lit.mean(axis=1), 1e-9) / np.maximum(dark.mean(axis=1), 1e-9))
    oddness = np.abs(log_ratios - np.median(log_ratios))
    is_alike = oddness <= np.quantile(oddness, _ALIKE_SHARE)
    return _ratio(lit[is_alike], dark[is_alike])


def _ratio(lit: Array, dark: Array) -> Array:
    above = lit.mean(axis=0, dtype=np.float64)
    below = dark.mean(axis=0, dtype=np.float64)
    is_positive = (above > 0) & (below > 0)
    return np.asarray(np.divide(above, below, out=np.ones_like(above), where=is_positive))


def _standard_heights(sample: DomainSamples) -> list[Array]:
    """Return both domains' standardised heights, 0 without data; none without LiDAR."""
    both = np.ma.masked_invalid(np.concatenate([sample.source.heights, sample.target.heights]))
    if not both.count():
        return []
    standard = ((both - both.mean(axis=0)) / both.std(axis=0)).filled(0) / np.sqrt(both.shape[1])
    return list(np.split(standard, [len(sample.source.heights)]))
