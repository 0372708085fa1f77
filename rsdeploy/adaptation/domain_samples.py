"""The pixels that an adaptation is fitted to. Their number does not grow with the scene."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from rsdeploy.scene_statistics import (
    choose_bands,
    complete_pixels,
    random_windows,
    read_bands,
    some_rows,
)
from rsdeploy_runtime.core import Array, Buffer, InputError, Source, Window, match_bands
from rsdeploy_runtime.io import read_cover

FULL_SHADOW = 0.9
_SQUARE, _SCAN = 100, (500, 2000)
_SQUARES_OF_A_KIND, _PIXELS, _PAIRS = 16, 10_000, 2000
_OTHER_UNITS = 20
_DEPTHS = (1, 2, 3, 4, 5, 6)


class DomainPixels(NamedTuple):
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
    source: DomainPixels
    target: DomainPixels
    pairs: list[Array]


def usable_bands(cube: Source, squares: Sequence[Window]) -> Array:
    """Return the bands that have data and vary, in some of these squares."""
    good = cube.sensor.used_bands
    windows = [read_bands(cube, square, good)[:, ::4, ::4].copy() for square in squares]
    return np.array(choose_bands(cube, cube.sensor, windows)[0].used_bands)


def random_squares(scene: Window, random: np.random.Generator) -> list[Window]:
    """Return squares from all over a scene, row by row."""
    squares = random_windows([scene], _SQUARE, 2 * _SQUARES_OF_A_KIND, random)
    return sorted(square.window for square in squares)


def sample_flights(cube: Source, reference: Source, random: np.random.Generator) -> DomainSamples:
    """Sample a flight, and the `reference` on its bands."""
    squares = random_squares(cube.grid.window, random)
    used = usable_bands(cube, squares)
    matched = match_bands(
        reference,
        replace(cube.sensor, used=used.tolist()),
        cube.name,
        resample=True,
        may_fill=False,
    )
    target = _sample_scene(
        matched, random_squares(reference.grid.window, random), np.arange(len(used)), random
    )
    source = _sample_scene(cube, squares, used, random)
    is_whole_numbers = cube.read(Window(0, 0, 1, 1), Buffer()).data.dtype.kind != "f"
    if is_whole_numbers and len(source.spectra) and len(target.spectra):
        ratio = float(np.abs(target.spectra).mean() / np.abs(source.spectra).mean())
        if not 1 / _OTHER_UNITS < ratio < _OTHER_UNITS:
            raise InputError(
                f"{reference.name} has values {ratio:.3g} times those of {cube.name}, which its "
                "whole numbers cannot hold. Declare each file's scale, to give both one unit."
            )
    return DomainSamples(used, source, target, [])


def _sample_scene(
    source: Source, squares: Sequence[Window], bands: Array, random: np.random.Generator
) -> DomainPixels:
    """Sample the pixels of a whole flight."""
    parts = (complete_pixels([read_bands(source, square, bands)]).T for square in squares)
    spectra = np.concatenate([some_rows(part, _PIXELS // len(squares), random) for part in parts])
    return DomainPixels(spectra, np.empty((len(spectra), 0)))


def sample_shadow(
    cube: Source, lidar: Source | None, mask: Source, random: np.random.Generator
) -> DomainSamples:
    """Sample pixels in full shadow and in full light, and pairs across the edge between them."""
    kinds: defaultdict[tuple[bool, bool], list[Window]] = defaultdict(list)
    for piece in cube.grid.window.split(_SCAN):
        covers = read_cover(mask, piece).reshape(piece.shape)
        for square in piece.split((_SQUARE, _SQUARE)):
            part = square.within(covers, piece)
            kinds[bool(part.max() >= FULL_SHADOW), bool(part.min() == 0)].append(square)
    squares = [
        alike[index]
        for _, alike in sorted(kinds.items())
        for index in random.permutation(len(alike))[:_SQUARES_OF_A_KIND]
    ]
    used = usable_bands(cube, squares)
    edges = min(len(kinds[True, True]), _SQUARES_OF_A_KIND)
    clouds: list[list[Array]] = [[], []]
    pairs: list[list[Array]] = [[] for _ in _DEPTHS]
    for square in squares:
        window = square.grown(max(_DEPTHS)) & cube.grid.window
        spectra = read_bands(cube, window, used)
        cover = read_cover(mask, window).reshape(window.shape)
        heights = read_bands(lidar, window, lidar.sensor.used_bands) if lidar else spectra[:0]
        has_data = ~np.isnan(spectra).any(axis=0)
        sides = (cover >= FULL_SHADOW) & has_data, (cover == 0) & has_data
        for kept, side in zip(clouds, sides, strict=True):
            pixels = np.concatenate([spectra[:, side], heights[:, side]]).T
            kept.append(some_rows(pixels, 2 * _PIXELS // len(squares), random))
        for kept, depth in zip(pairs, _DEPTHS, strict=True):
            kept.append(some_rows(_pairs(spectra, *sides, depth), _PAIRS // max(edges, 1), random))
    joined = (some_rows(np.concatenate(kept), _PIXELS, random) for kept in clouds)
    source, target = (DomainPixels(*np.split(pixels, [len(used)], axis=1)) for pixels in joined)
    return DomainSamples(used, source, target, [np.concatenate(kept) for kept in pairs])


def _pairs(spectra: Array, is_dark: Array, is_lit: Array, depth: int) -> Array:
    """Pair each pixel that is this deep in the shadow with the nearest as deep in the light."""
    lit = is_lit & (ndimage.distance_transform_edt(is_lit) > depth - 0.5)
    if not (is_dark.any() and lit.any()):
        return np.empty((0, 2, len(spectra)), np.float32)
    distance, (rows, columns) = ndimage.distance_transform_edt(~lit, return_indices=True)
    is_this_deep = np.abs(ndimage.distance_transform_edt(is_dark) - depth) < 0.5
    chosen = is_this_deep & (distance < 2 * depth + 16)
    return np.stack([spectra[:, chosen].T, spectra[:, rows[chosen], columns[chosen]].T], axis=1)
