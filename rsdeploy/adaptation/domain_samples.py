"""The pixels that an adaptation is fitted to. Their number does not grow with the scene."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rsdeploy.scene_statistics import choose_bands, some_rows
from rsdeploy_runtime.core import Array, Buffer, Source, Window
from rsdeploy_runtime.io import read_cover

FULL_SHADOW = 0.9
_SQUARE, _SCAN = (100, 100), (500, 2000)
_SQUARES_OF_A_KIND, _PIXELS, _PAIRS = 16, 10_000, 2000
_DEPTHS = (1, 2, 3, 4, 5, 6)


class PixelSample(NamedTuple):
    """One domain's (pixels, used bands), and the LiDAR's (pixels, bands), maybe none."""

    spectra: Array
    heights: Array


class DomainSamples(NamedTuple):
    """What is to be adapted, and what it should look like.

    Attributes:
        used: The cube's bands that have data and vary.
        pairs: For each distance from a shadow's edge, (pairs, 2, used bands): shadow, then light.
    """

    used: Array
    source: PixelSample
    target: PixelSample
    pairs: list[Array]


def usable_bands(cube: Source, squares: Sequence[Window]) -> Array:
    """The bands that have data and vary, in some of these squares."""
    good = np.array(cube.sensor.used_bands)
    windows = [_read(cube, square, good)[:, ::4, ::4].copy() for square in squares]
    return np.array(choose_bands(cube, cube.sensor, windows)[0].used_bands)


def random_squares(scene: Window, random: np.random.Generator) -> list[Window]:
    """Squares from all over a scene."""
    down, across = (-(-size // side) for size, side in zip(scene.shape, _SQUARE, strict=True))
    chosen = random.choice(down * across, min(down * across, 2 * _SQUARES_OF_A_KIND), replace=False)
    corners = (divmod(int(index), across) for index in np.sort(chosen))
    return [Window.at(y * _SQUARE[0], x * _SQUARE[1], _SQUARE) & scene for y, x in corners]


def sample_scene(
    source: Source, squares: Sequence[Window], bands: Array, random: np.random.Generator
) -> PixelSample:
    """The pixels of a whole flight."""
    parts = [
        some_rows(
            _complete(_read(source, square, bands).reshape(len(bands), -1).T),
            _PIXELS // len(squares),
            random,
        )
        for square in squares
    ]
    spectra = np.concatenate(parts)
    return PixelSample(spectra, np.empty((len(spectra), 0)))


def sample_shadow(
    cube: Source, lidar: Source | None, mask: Source, random: np.random.Generator
) -> DomainSamples:
    """Pixels in full shadow and in full light, and pairs across the edge between them."""
    kinds: defaultdict[tuple[bool, bool], list[Window]] = defaultdict(list)
    for piece in cube.grid.window.split(_SCAN):
        covers = read_cover(mask, piece).reshape(piece.shape)
        for square in piece.split(_SQUARE):
            part = square.within(covers, piece)
            kinds[bool(part.max() >= FULL_SHADOW), bool(part.min() == 0)].append(square)
    squares = [
        found[index]
        for _, found in sorted(kinds.items())
        for index in random.permutation(len(found))[:_SQUARES_OF_A_KIND]
    ]
    used = usable_bands(cube, squares)
    edges = min(len(kinds[True, True]), _SQUARES_OF_A_KIND)
    clouds: list[list[Array]] = [[], []]
    pairs: list[list[Array]] = [[] for _ in _DEPTHS]
    for square in squares:
        window = square.grown(max(_DEPTHS)) & cube.grid.window
        spectra = _read(cube, window, used)
        cover = read_cover(mask, window).reshape(window.shape)
        heights = _read(lidar, window, np.array(lidar.sensor.used_bands)) if lidar else spectra[:0]
        has_data = ~np.isnan(spectra).any(axis=0)
        sides = (cover >= FULL_SHADOW) & has_data, (cover == 0) & has_data
        for kept, side in zip(clouds, sides, strict=True):
            pixels = np.concatenate([spectra[:, side], heights[:, side]]).T
            kept.append(some_rows(pixels, 2 * _PIXELS // len(squares), random))
        for kept, depth in zip(pairs, _DEPTHS, strict=True):
            kept.append(some_rows(_pairs(spectra, *sides, depth), _PAIRS // max(edges, 1), random))
    joined = (some_rows(np.concatenate(kept), _PIXELS, random) for kept in clouds)
    source, target = (PixelSample(*np.split(pixels, [len(used)], axis=1)) for pixels in joined)
    return DomainSamples(used, source, target, [np.concatenate(kept) for kept in pairs])


def _pairs(spectra: Array, is_dark: Array, is_lit: Array, depth: int) -> Array:
    """Each pixel that is this deep in the shadow, with the nearest that is as deep in the light."""
    lit = (
        is_lit & (ndimage.distance_transform_edt(is_lit) > depth - 0.5)
        if is_dark.any()
        else is_dark
    )
    if not lit.any():
        return np.empty((0, 2, len(spectra)), np.float32)
    distance, (rows, columns) = ndimage.distance_transform_edt(~lit, return_indices=True)
    chosen = (np.abs(ndimage.distance_transform_edt(is_dark) - depth) < 0.5) & (
        distance < 2 * depth + 16
    )
    return np.stack([spectra[:, chosen].T, spectra[:, rows[chosen], columns[chosen]].T], axis=1)


def _read(source: Source, window: Window, bands: Array) -> Array:
    return source.read(window, Buffer()).pick(bands).values().reshape(-1, *window.shape)


def _complete(pixels: Array) -> Array:
    return np.asarray(pixels[~np.isnan(pixels).any(axis=1)])
