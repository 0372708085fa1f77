"""Finds a cloud's shadow: a wide, dark, blue area that has the texture of the ground around it."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
from scipy import ndimage

from rsdeploy.adaptation.domain_samples import DomainSamples, random_squares, usable_bands
from rsdeploy.scene_statistics import read_bands
from rsdeploy_runtime.core import Array, Buffer, Source, Window, nanometres, read_shape
from rsdeploy_runtime.io import RasterSource, create_raster

_TILE, _HALO, _BLOCK = (512, 512), 64, (256, 256)
_NARROWEST = 13  # Pixels. The shadows of trees and buildings are mostly narrower.
_LEVELS = np.linspace(-25, 25, 2501)  # Of the logarithm of brightness.
_LEAST_CONTRAST, _LEAST_SHARE = np.log(2.5), 0.002
_EDGE = 7  # The widest soft edge, on each side.
_STEEPEST_TINT = 6


def detect_shadow(cube: Source, path: Path, progress: Callable[[int, int], None]) -> None:
    """Write each pixel's cover: 0 in the light, 1 in shadow, and between on a soft edge."""
    scratch = path.with_name("brightness.tif" if path.name != "brightness.tif" else "other.tif")
    _write_brightness(cube, scratch, progress)
    with closing(RasterSource(scratch)) as brightness:
        threshold = _threshold(brightness)
        cover = _edge_profile(brightness, threshold)
        with create_raster(path, cube.grid, _BLOCK, dtype="float32") as mask:
            for tile, window, levels in _tiles(brightness):
                depths = tile.within(_depths(levels, threshold), window)
                mask.write(cover[depths + _EDGE][None].astype(np.float32), window=tile.ranges)
    scratch.unlink()


def write_no_shadow(cube: Source, path: Path) -> None:
    """Write a mask of zeros."""
    with create_raster(path, cube.grid, _BLOCK, dtype="float32"):
        pass


def is_shadow(cube: Source, sample: DomainSamples) -> bool:
    """Tell whether the dark area is the lit ground under skylight, and not water or dark ground."""
    dark, lit = sample.source.spectra, sample.target.spectra
    if not len(dark) or not len(lit):
        return False
    wavelengths = nanometres(cube.sensor)
    order = np.argsort(sample.used if wavelengths is None else wavelengths[sample.used])
    thirds = np.array_split(order, 3) if len(order) > 2 else [order] * 3
    short, _, long = (
        max(float(dark[:, bands].mean()), 1e-30) / float(lit[:, bands].mean()) for bands in thirds
    )
    # Skylight is bluer than sunlight, but water swallows the infrared almost wholly.
    return bool(0.9 < short / long < _STEEPEST_TINT and _contrast(dark) > 0.25 * _contrast(lit))


def _contrast(spectra: Array) -> float:
    low, middle, high = np.percentile(spectra.mean(axis=1), (10, 50, 90))
    return float((high - low) / max(middle, 1e-30))


def _write_brightness(cube: Source, path: Path, progress: Callable[[int, int], None]) -> None:
    scene, buffer, done = cube.grid.window, Buffer(), 0
    bands = usable_bands(cube, random_squares(scene, np.random.default_rng(0)))
    with create_raster(path, cube.grid, _BLOCK, dtype="float32", compress="none") as file:
        for window in scene.split(read_shape(cube, scene.right, 256)):
            means = cube.read(window, buffer).pick(bands).values().mean(axis=0)
            levels = np.log(np.where(means > 0, means, np.nan), dtype=np.float32)
            file.write(levels.reshape(1, *window.shape), window=window.ranges)
            done += window.area
            progress(done, scene.area)


def _tiles(brightness: Source) -> Iterator[tuple[Window, Window, Array]]:
    for tile in brightness.grid.window.split(_TILE):
        window = tile.grown(_HALO) & brightness.grid.window
        yield tile, window, read_bands(brightness, window)[0]


def _envelope(levels: Array) -> Array:
    """Return the brightness with every narrow dark thing filled in; NaN without data."""
    filled = ndimage.grey_closing(np.nan_to_num(levels, nan=_LEVELS[0]), _NARROWEST)
    return np.where(np.isnan(levels), np.nan, filled)


def _threshold(brightness: Source) -> float:
    """Return Otsu's threshold if it parts levels as far apart as a cloud makes them; else -inf."""
    counts = np.zeros(len(_LEVELS) - 1)
    for tile, window, levels in _tiles(brightness):
        envelope = tile.within(_envelope(levels), window)
        counts += np.histogram(envelope[~np.isnan(envelope)], _LEVELS)[0]
    below, sums = counts.cumsum(), (counts * _LEVELS[1:]).cumsum()
    above = below[-1] - below
    gaps = (sums[-1] - sums) / np.maximum(above, 1) - sums / np.maximum(below, 1)
    least_pixels = max(_LEAST_SHARE * below[-1], _NARROWEST**2)
    is_fit = (gaps > _LEAST_CONTRAST) & (np.minimum(below, above) > least_pixels)
    # A cloud leaves a valley in the histogram; the mere tail of one hill has none.
    smooth = ndimage.gaussian_filter1d(counts, 6)
    peaks = np.minimum(np.maximum.accumulate(smooth), np.maximum.accumulate(smooth[::-1])[::-1])
    merits = below * above * gaps**2 * (is_fit & (smooth < 0.5 * peaks))
    return float(_LEVELS[1:][merits >= 0.999 * merits.max()].mean()) if merits.any() else -np.inf


def _depths(levels: Array, threshold: float) -> Array:
    """Return whole pixels from the shadow's edge, up to `_EDGE`: from 0 up inside, else below."""
    has_data = ~np.isnan(levels)
    is_dark = ndimage.grey_opening(_envelope(levels) < threshold, _NARROWEST)
    # The filters leave square corners, which a cloud has not.
    votes = ndimage.gaussian_filter(np.where(has_data, is_dark - 0.5, 0), 3)
    if (votes <= 0).all() or (votes >= 0).all():
        return np.where(has_data & (votes > 0), _EDGE, -_EDGE)
    # Near the shadow's edge, where the votes are close, a pixel's own brightness decides.
    looks_dark = ndimage.median_filter(np.nan_to_num(levels), 3) < threshold
    is_dark = np.where(np.abs(votes) < 0.3, looks_dark, votes > 0)
    is_dark = ndimage.gaussian_filter(np.where(has_data, is_dark - 0.5, votes), 1) > 0
    inside = ndimage.distance_transform_edt(is_dark | ~has_data)
    outside = ndimage.distance_transform_edt(~is_dark)
    depths = np.where(is_dark, inside.round() - 1, -outside.round())
    return np.where(has_data, depths.clip(-_EDGE, _EDGE), -_EDGE).astype(int)


def _edge_profile(brightness: Source, threshold: float) -> Array:
    """Return the cover at each depth, from the mean brightness there."""
    sums = np.zeros((2, 2 * _EDGE + 1))
    for tile, window, levels in _tiles(brightness) if np.isfinite(threshold) else ():
        depths, levels = (tile.within(a, window) for a in (_depths(levels, threshold), levels))
        places, values = depths[~np.isnan(levels)] + _EDGE, np.exp(levels[~np.isnan(levels)])
        sums += [np.bincount(places, weights, sums.shape[1]) for weights in (values, None)]
    hard = (np.arange(-_EDGE, _EDGE + 1) >= 0).astype(float)
    if not sums[1].all():
        return hard
    means = sums[0] / sums[1]
    lit, dark = means[1:3].mean(), means[-4:-1].mean()
    if lit <= dark:
        return hard
    cover = np.maximum.accumulate((lit - means[1:-1]) / (lit - dark))
    cover = np.where(cover < 0.12, 0, np.where(cover > 0.985, 1, cover))
    return np.array([0, *cover, 1])
