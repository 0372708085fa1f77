"""Reads answered check points as a sample. They keep their first strata on any later map."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsdeploy.checking.drawing_check_points import Strata
from rsdeploy.checking.estimator import Estimator, Sample
from rsdeploy.checking.other_random_samples import no_point_error
from rsdeploy.labels import (
    DEGREE_FIELDS,
    HECTARES_FIELD,
    ID_FIELD,
    MAPPED_FIELD,
    PIXEL_FIELDS,
    STRATUM_FIELD,
    UNLABELLED,
    SampleFile,
    classes_at,
    lie_in,
)
from rsdeploy.maps import HECTARE, MapFile
from rsdeploy_runtime.core import Array, Grid, InputError, Window
from rsdeploy_runtime.io import ground_to_pixels, reprojected

_MOST_UNSAMPLED = 0.01  # Up to this share of the map may lack points, which widens the margins.
_MOST_REPEATED = 0.01  # Two draws can give a few points the same id and pixel by chance.
_MOST_MARGINS_OFF = 2  # By chance, an estimate is this far off once in 10,000 samples.


class _Points(NamedTuple):
    """What is known of each row of some files, filled in or not.

    Attributes:
        true: The answer, or `UNLABELLED`.
        said: The class that the map gives now, or `UNLABELLED`.
        drawn_as: The name of the class that the first map gave.
        stratum_pixels: How many pixels that class had, and `stratum_area` their area.
        drawn_at: (points, 3): the id, column and row that `sample` gave, or NaN.
    """

    true: Array
    said: Array
    pixel_area: Array
    drawn_as: Array
    stratum_pixels: Array
    stratum_area: Array
    drawn_at: Array


def sample_of_check_points(
    map: MapFile, strata: Strata, files: Sequence[tuple[SampleFile, list[int]]]
) -> Sample:
    """Return these files' answers as one sample of a map, whose classes measure as `strata`."""
    name = " and ".join(file.name for file, _ in files)
    read = [_read(map, strata, file, answers) for file, answers in files]
    points = _Points(*(np.concatenate(column) for column in zip(*read, strict=True)))
    points = _without_copies(points, name)
    on_map, has_answer = points.said != UNLABELLED, points.true != UNLABELLED
    if not (on_map & has_answer).any():
        raise no_point_error(name, map)
    stratum, areas = _strata_of(points, strata)
    sums = points.pixel_area ** np.arange(3)[:, None]
    unsampled = _unsampled_share(name, map, Estimator(stratum, sums, areas), on_map, strata)
    if (missed := on_map & ~np.isin(stratum, stratum[has_answer])).any():
        first = missed.argmax()
        raise InputError(
            f"{name} has no answer for the points that were drawn in "
            f"`{points.drawn_as[first] or map.name_of(int(points.said[first]))}`, so that ground "
            "cannot be estimated. Fill in points of every class."
        )
    answered, stratum = np.unique(stratum[has_answer], return_inverse=True)
    estimator = Estimator(stratum, sums[:, has_answer], areas[answered])
    true, said = points.true[has_answer], points.said[has_answer]
    return Sample("stratified", estimator, true, said, unsampled)


def _without_copies(points: _Points, name: str) -> _Points:
    """Merge the rows of a file's copies, which would narrow the margins. An answer goes first."""
    rows: dict[tuple[float, ...], list[int]] = {}
    for row in np.argsort(points.true == UNLABELLED, kind="stable").tolist():
        rows.setdefault(tuple(points.drawn_at[row].tolist()), []).append(row)  # No NaN is equal.
    repeated = [copies for copies in rows.values() if len(copies) > 1]
    if len(repeated) <= _MOST_REPEATED * len(rows):
        return points
    for copies in repeated:
        if len({*points.true[copies].tolist()} - {UNLABELLED}) > 1:
            raise InputError(
                f"{name} gives check point {points.drawn_at[copies[0], 0]:g} twice, with different "
                "classes. Keep the right one."
            )
    kept = sorted(copies[0] for copies in rows.values())
    return _Points(*(column[kept] for column in points))


def _read(map: MapFile, strata: Strata, file: SampleFile, answers: list[int]) -> _Points:
    """Return a file's points on the map. Rows that are blank are left out."""
    grid = map.labels.grid
    places, is_same_grid = _unmoved_places(file, grid, map.labels.name)
    said = np.maximum(classes_at(map.labels, grid, places), UNLABELLED)
    true = np.full(len(said), UNLABELLED)
    true[file.has_answer] = answers
    pixel_area = np.full(len(said), map.areas.typical)
    for index in np.flatnonzero(said != UNLABELLED):
        column, row = places[:, index].astype(int).tolist()
        pixel_area[index] = map.areas.of(Window.at(row, column, (1, 1)))[0, 0]
    drawn_as, pixels = np.array(file.texts(MAPPED_FIELD), object), file.numbers(STRATUM_FIELD)
    if STRATUM_FIELD not in file.fields:
        names = [map.name_of(number) for number in said.tolist()]
        if ((drawn_as != names) & (drawn_as != "")).any():
            raise InputError(
                f"{file.name} was drawn on another map than {map.labels.name}, and has lost its "
                f"field `{STRATUM_FIELD}`. Copy that back from the file that `sample` wrote."
            )
        pixels = np.where(drawn_as != "", strata.pixels[said], np.nan)
    area = file.numbers(HECTARES_FIELD) * HECTARE
    is_drawn = (pixels > 0) & np.isfinite(pixels) & (is_same_grid | (area > 0))
    if (added := file.has_answer & ~is_drawn).any():
        raise InputError(
            f"Row {added.argmax() + 1} of {file.name} does not say how large its stratum is, so it "
            "is no point that `sample` drew. Remove it, or restore its fields."
        )
    drawn_at = np.array([file.numbers(field) for field in (ID_FIELD, *PIXEL_FIELDS)]).T
    points = _Points(true, said, pixel_area, drawn_as, pixels, area, drawn_at)
    return _Points(*(column[is_drawn] for column in points))


def _unmoved_places(file: SampleFile, grid: Grid, map_name: str) -> tuple[Array, bool]:
    """Return the points' columns and rows on a map, and whether it has the grid of their first map.

    A point without an answer is taken where it was drawn, as it only shows what ground they cover.
    """
    places = file.places(grid, map_name)
    pixels = np.array([file.numbers(field) for field in PIXEL_FIELDS]) + 0.5
    degrees = np.array([file.numbers(field) for field in DEGREE_FIELDS])
    drawn, is_same_grid = pixels, True
    if (has_degrees := np.isfinite(degrees).all(axis=0)).any() and grid.is_placed and grid.crs:
        drawn = np.full(places.shape, np.nan)
        ground = reprojected(degrees[:, has_degrees], "EPSG:4326", grid.crs)
        drawn[:, has_degrees] = ground_to_pixels(ground, grid)
        is_same_grid = bool((np.abs(drawn - pixels)[:, has_degrees] < 0.5).all())
        # A spreadsheet may have rounded the degrees, but not a row or a column.
        if (np.abs(places - pixels)[:, file.has_answer] <= 0.5).all():
            drawn, is_same_grid = pixels, True
    is_recorded = np.isfinite(drawn).all(axis=0)
    is_far = ~np.isfinite(places).all(axis=0) & ~lie_in(grid.window, drawn) & (not is_same_grid)
    is_moved = file.has_answer & is_recorded & ~is_far & ~(np.abs(places - drawn) <= 0.5).all(0)
    if is_moved.any():
        other_grid = "" if has_degrees.any() else ", or score a map on the grid they were drawn on"
        raise InputError(
            f"{is_moved.sum():,} of the {file.has_answer.sum():,} check points of {file.name} have "
            f"moved off their `row` and `column` on {map_name}; the first is number "
            f"{is_moved.argmax() + 1}. Restore their coordinates and coordinate system{other_grid}."
        )
    return np.where(is_recorded, drawn, places), is_same_grid


def _strata_of(points: _Points, strata: Strata) -> tuple[Array, Array]:
    """Return each point's stratum, as an index, and the area of each stratum."""
    on_map = points.said != UNLABELLED
    is_same_size = on_map & (strata.pixels[points.said] == points.stratum_pixels)
    pairs = {*zip(points.drawn_as, points.said.tolist(), strict=True)}
    names = [name for name, _ in pairs if name]
    if is_same_size.all() and len({*names}) == len(names):  # They were drawn on this very map.
        numbers, stratum = np.unique(points.said, return_inverse=True)
        return stratum, strata.areas[numbers]
    keys = list(zip(points.drawn_as, points.stratum_pixels.tolist(), strict=True))
    indices = {key: index for index, key in enumerate(dict.fromkeys(keys))}
    stratum = np.array([indices[key] for key in keys])
    by_pixels = points.stratum_pixels * points.pixel_area
    areas = np.where(points.stratum_area > 0, points.stratum_area, by_pixels)
    return stratum, np.bincount(stratum, areas) / np.bincount(stratum)


def _unsampled_share(
    name: str, map: MapFile, drawn: Estimator, on_map: Array, strata: Strata
) -> float:
    """Return the share of the map that the strata do not cover, and refuse more than a sliver.

    The files do not say where the strata lay. But the points that fall on the map estimate how much
    of it they cover, and its true area is known.
    """
    mapped, sampled = strata.areas.sum(), drawn.ground.sum()
    share, margin = drawn.share_of_map(on_map)
    covered, doubt = share * sampled, _MOST_MARGINS_OFF * margin * sampled
    if min(sampled, covered + doubt) < (1 - _MOST_UNSAMPLED) * mapped:
        raise InputError(
            f"The points of {name} stand for only {covered / mapped:.0%} of the ground that "
            f"{map.labels.name} maps. Pass the --area and --exclude that `sample` had, or the map "
            "that they were drawn on as --area; and keep the rows of every class."
        )
    if covered - 2 * doubt > (1 + _MOST_UNSAMPLED) * mapped:
        raise InputError(
            f"The points of {name} stand for {covered / mapped:.1f} times the ground that "
            f"{map.labels.name} maps, as they do if they were drawn on several maps. Score the "
            "points of each map alone."
        )
    return max(0.0, round(float(1 - sampled / mapped), 6))
