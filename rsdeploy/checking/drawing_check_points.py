"""Draws check points: a random sample of a map's pixels, stratified by their class."""

from typing import NamedTuple

import numpy as np

from rsdeploy.labels import DEGREE_FIELDS, HECTARES_FIELD, STRATUM_FIELD, UNLABELLED
from rsdeploy.maps import HECTARE, PIECE, MapFile
from rsdeploy_runtime.core import LARGEST_CLASS, Array, InputError
from rsdeploy_runtime.io import pixels_to_ground, reprojected

_FLOOR = 50  # Enough to judge a rare class by, according to Olofsson and colleagues.


class Strata(NamedTuple):
    """The `pixels` and the `areas` of each class number."""

    pixels: Array
    areas: Array


def measure_strata(map: MapFile) -> Strata:
    """Count the pixels and the area of each class of a map."""
    strata = Strata(np.zeros(LARGEST_CLASS + 1, np.int64), np.zeros(LARGEST_CLASS + 1))
    for window, numbers in map.labels.scan(PIECE):
        has_class = numbers != UNLABELLED
        for total, weights in zip(strata, (None, map.areas.of(window)[has_class]), strict=True):
            total += np.bincount(numbers[has_class], weights, len(total))
    if not strata.pixels.any():
        raise map.empty_error()
    return strata


def allocate(sizes: Array, points: int) -> Array:
    """Share out exactly so many points in proportion to the sizes, but for a floor.

    The floors take at most half of the points, as the large classes decide the margins of all.
    """
    classes = len(sizes)
    floor = max(min(_FLOOR, points // (2 * classes)), min(2, points // classes))
    low, high = 0.0, 1.0
    for _ in range(64):
        rate = (low + high) / 2
        is_too_many = np.clip(rate * sizes, floor, sizes).sum() > points
        low, high = (low, rate) if is_too_many else (rate, high)
    shares = np.clip(low * sizes, floor, sizes)
    counts = np.floor(shares).astype(np.int64)
    counts[np.argsort(counts - shares, kind="stable")[: points - counts.sum()]] += 1
    return np.asarray(counts)


def draw_stratified(map: MapFile, sizes: Array, points: int, seed: int) -> Array:
    """Draw (3, points) of rows, columns and classes, from classes of so many pixels.

    Within a class, all pixels are equally likely. The points are shuffled, so that the first so
    many are a random sample too.
    """
    ids, random = np.flatnonzero(sizes), np.random.default_rng(seed)
    if not len(ids) <= points <= sizes.sum():
        raise InputError(
            f"{map.labels.name} has {len(ids):,} classes on {sizes.sum():,} pixels, so --points "
            f"{points} cannot be drawn. Pass a number between those."
        )
    ranks = {
        int(number): np.sort(random.choice(sizes[number], count, replace=False))
        for number, count in zip(ids, allocate(sizes[ids], points), strict=True)
    }
    passed, drawn = dict.fromkeys(ranks, 0), []
    for window, numbers in map.labels.scan(PIECE):
        counts = np.bincount(numbers[numbers != UNLABELLED])
        for number in np.flatnonzero(counts).tolist():
            before, passed[number] = passed[number], passed[number] + counts[number]
            first, last = np.searchsorted(ranks[number], [before, passed[number]])
            if last > first:
                places = np.argwhere(numbers == number)[ranks[number][first:last] - before]
                drawn.append(np.hstack([places + window[:2], [[number]] * len(places)]))
    return random.permutation(np.concatenate(drawn)).T


def design_fields(map: MapFile, strata: Strata, drawn: Array) -> dict[str, Array]:
    """Return the fields by which points from `draw_stratified` stay valid for a later map."""
    fields, grid = {STRATUM_FIELD: strata.pixels[drawn[2]]}, map.labels.grid
    if map.areas.is_known:  # With areas and degrees, the later map may even have another grid.
        ground = pixels_to_ground(drawn[1::-1] + 0.5, grid)
        degrees = reprojected(ground, grid.crs, "EPSG:4326").round(9)
        fields[HECTARES_FIELD] = (strata.areas[drawn[2]] / HECTARE).round(9)
        fields |= dict(zip(DEGREE_FIELDS, degrees, strict=True))
    return fields
