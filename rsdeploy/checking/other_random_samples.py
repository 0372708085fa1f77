"""Labels that another tool drew at random, in the way that `--design` states."""

import numpy as np

from rsdeploy.checking.drawing_check_points import Strata
from rsdeploy.checking.estimator import Estimator, Sample
from rsdeploy.labels import SMALL_PIECE, UNLABELLED, Confusion, Labels, ScoringLabels
from rsdeploy.maps import MapFile
from rsdeploy_runtime.core import Array, InputError

DESIGNS = ("stratified", "random")
_MOST_TOUCHING = 0.25  # Pairs of touching labels beyond chance, for each label.


def sample_of_labels(map: MapFile, strata: Strata, truth: Labels, design: str) -> Sample:
    """Return labels as a sample, drawn over the whole map or within each of its classes."""
    tallies, touching = _tally(map, truth)
    true, said = np.array([*tallies[0]]).T
    sums = np.array([[tally[cell] for cell in tallies[0]] for tally in tallies], float)
    on_map = said != UNLABELLED
    if not on_map.any():
        raise no_point_error(truth.name, map)
    points = np.bincount(said[on_map], sums[0, on_map], len(strata.pixels))
    by_chance = 2 * (points**2 / np.maximum(strata.pixels, 1)).sum()
    if touching - by_chance > _MOST_TOUCHING * points.sum():
        raise InputError(
            f"The labels of {truth.name} cover whole areas or lines, so they are no random points. "
            "Leave out --design, or draw check points with `rsdeploy sample`."
        )
    if design == "stratified":
        _require_every_class(truth.name, map, strata, points)
    # Labels off the map are a stratum without area, so that they are counted but weigh nothing.
    keys = np.where(on_map, said if design == "stratified" else 0, UNLABELLED)
    keys, stratum = np.unique(keys, return_inverse=True)
    areas = strata.areas[keys] if design == "stratified" else strata.areas.sum()
    return Sample(design, Estimator(stratum, sums, areas * (keys != UNLABELLED)), true, said)


def no_point_error(labels: str, map: MapFile) -> InputError:
    """Return the refusal of a sample that misses the map's ground."""
    return InputError(
        f"No label of {labels} lies where {map.labels.name} has a class. Draw points on this map "
        "with `rsdeploy sample`."
    )


def _require_every_class(labels: str, map: MapFile, strata: Strata, points: Array) -> None:
    """Refuse a sample by the map's classes, with so many `points` in each, that lacks a class."""
    if (missed := np.flatnonzero((strata.pixels > 0) & (points == 0))).size:
        raise InputError(
            f"{labels} has no point where {map.labels.name} shows "
            f"`{map.name_of(int(missed[0]))}`, so that ground cannot be estimated. Fill in points "
            "of every class, and pass the --area and --exclude that they were drawn with."
        )


def _tally(map: MapFile, truth: Labels) -> tuple[list[Confusion], int]:
    """Return an `Estimator`'s sums by true and mapped class, and the pairs of labels that touch."""
    tallies = [Confusion() for _ in range(3)]
    scoring, touching = ScoringLabels(truth, map.labels), 0
    are_points = bool(truth.points().size)
    for window, numbers in truth.scan(SMALL_PIECE):
        said, pixel_areas = map.labels.read(window), map.areas.of(window)
        counts = (numbers != UNLABELLED) & (said != UNLABELLED)
        above, beside = counts[1:] & counts[:-1], counts[:, 1:] & counts[:, :-1]
        if are_points:  # The user vouches for single points, unless they pave whole areas.
            touching += 2 * int((above[:, 1:] & beside[1:]).sum())
        else:
            touching += int(above.sum() + beside.sum())
        for places, true in scoring.listed(window, numbers):
            pixels = places[1].astype(int) - window.top, places[0].astype(int) - window.left
            for power, tally in enumerate(tallies):
                tally.add(true, said[pixels], pixel_areas[pixels] ** power)
    return tallies, touching
