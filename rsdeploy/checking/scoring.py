"""Scores maps on labels: by counting where they agree, or by estimates from a random sample."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple, Protocol

from rsdeploy.checking.estimated_scores import design_of, estimate_map
from rsdeploy.labels import (
    SMALL_PIECE,
    Confusion,
    Ground,
    LabelRaster,
    Labels,
    LabelSet,
    classes_of,
    count_classes,
    failing_alone,
    neighbours_of,
    scoring_labels,
)
from rsdeploy.maps import open_classes, require_clear_zero, tell_of_dropped_zeros
from rsdeploy.results import Scores
from rsdeploy_runtime.core import Grid, InputError, resident_bytes
from rsdeploy_runtime.io import gdal_cache

_GDAL_CACHE = 12_000_000
_WORKING_BYTES = 24_000_000  # A piece of labels and of the map, and what is warped or compared.


class _Imagery(Protocol):
    """What is about to be mapped: a `Scene`, or a set of them."""

    name: str
    grid: Grid

    def reserve(self, size: int) -> None: ...


class _LabelledMap(NamedTuple):
    """A whole map; and its classes and its labels on the ground that was asked for."""

    raster: LabelRaster
    said: Labels
    truth: Labels


def score_maps(
    maps: Mapping[str, str | Path],
    labels: LabelSet,
    is_folder: bool,
    ground: Ground,
    budget: int | None = None,
    design: str | None = None,
) -> tuple[Scores, dict[str, str]]:
    """Return the scores of all maps together, and why any map of a folder was left out.

    Check points, and labels with a stated `design`, give estimates for the whole of one map.
    """
    labels.warn_of_unpaired(maps)
    block_bytes = max(map(labels.block_bytes, maps))
    if budget and (least := resident_bytes() + _scoring_bytes(block_bytes)) > budget:
        raise InputError(
            f"{budget / 1e6:g} MB of memory is too little to read {labels.name}. Pass "
            f"--max-memory {math.ceil(least / 1e6) + 4}MB or more, or run `rsdeploy evaluate`."
        )

    for name, path in maps.items():
        if drawn_by := design_of(labels, name, design, is_folder):
            return estimate_map(path, name, labels, ground, drawn_by), {}
    with gdal_cache(_GDAL_CACHE + block_bytes):
        return _count_agreement(maps, labels, is_folder, ground)


def _count_agreement(
    maps: Mapping[str, str | Path], labels: LabelSet, is_folder: bool, ground: Ground
) -> tuple[Scores, dict[str, str]]:
    total, failed, opened = Confusion(), dict[str, str](), dict[str, _LabelledMap]()
    for name, path in maps.items():
        with failing_alone(failed, name, is_folder):
            opened[name] = _open_with_labels(name, path, labels, ground)
    # A damaged file must be found before it can fail the maps that overlap it.
    overlaps = neighbours_of([map.said for map in opened.values()])
    for (name, map), others in zip(opened.items(), overlaps, strict=True):
        with failing_alone(failed, name, is_folder), closing(map.said):
            for window, _ in map.truth.scan(SMALL_PIECE) if others else ():
                map.said.read(window)
    opened = {name: map for name, map in opened.items() if name not in failed}
    covers = [map.said for map in opened.values()]
    scored = scoring_labels([map.truth for map in opened.values()], covers, labels.is_per_scene)
    for name, said, scoring in zip(opened, covers, scored, strict=True):
        with failing_alone(failed, name, is_folder), closing(said):
            confusion = Confusion()
            for window, numbers in scoring.truth.scan(SMALL_PIECE):
                scoring.count(confusion, window, numbers, said.read(window))
            total.update(confusion)
    opened = {name: map for name, map in opened.items() if name not in failed}
    if not total and failed:
        raise InputError(next(iter(failed.values())))
    first = next(iter(maps.values()))
    where = f"{first} and the other maps" if is_folder else str(first)
    if not total:
        labels.require_any([], where + " as --area and --exclude cut it" * bool(ground.files))
    scores, rasters = total.scores(labels.names), [map.raster for map in opened.values()]
    check = labels.class_check(Path(first).parent if is_folder else first)
    known = _known_classes(scores, {*check.owner_names}, rasters)
    if unsure := next((raster for raster in rasters if raster.has_dropped_zeros), None):
        require_clear_zero(unsure, known, [entry["id"] for entry in scores["classes"]])
        tell_of_dropped_zeros(unsure)
    check.require_scorable(scores, known)
    labels.warn_of_unused([*opened], where)
    return scores, failed


def _known_classes(scores: Scores, named: set[int], maps: Sequence[LabelRaster]) -> set[int]:
    """Return the maps' classes. They are read whole only if a legend does not settle that."""
    known = named | {entry["id"] for entry in scores["classes"] if entry["precision"] is not None}
    is_settled = len(known) > 1 and all(entry["id"] in known for entry in scores["classes"])
    return known if named or is_settled else known | {*count_classes(maps)}


def prepare_scoring(
    labels: LabelSet,
    name: str,
    scene: _Imagery,
    budget: int | None,
    is_folder: bool,
    ground: Ground,
) -> None:
    """Keep room in the scene's memory plan, and refuse labels that could not score its map."""
    block_bytes = labels.block_bytes(name)
    if budget:
        # What mapping frees need not go back to the system, so the two are added.
        scene.reserve(_scoring_bytes(block_bytes))
        if resident_bytes() + _scoring_bytes(block_bytes) > budget:
            return  # The plan is about to be refused, with the least that would do for both.
    # A scene of a folder is not checked, as some of those may have no labels.
    if not design_of(labels, name, None, is_folder) and not is_folder:
        with (
            gdal_cache(_GDAL_CACHE + block_bytes),
            closing(labels.on_grid(name, scene.name, scene.grid)) as truth,
        ):
            labels.require_any([truth], scene.name)
            check = labels.class_check("the model")
            check.require_known(count_classes([ground.of_labels(truth, name)]), check.owner_names)


def _scoring_bytes(block_bytes: int) -> int:
    """Return the memory that scoring takes. A block is held as on disk, and again decoded."""
    return _GDAL_CACHE + _WORKING_BYTES + 2 * block_bytes


def _open_with_labels(
    name: str, path: str | Path, labels: LabelSet, ground: Ground
) -> _LabelledMap:
    if any(labels.names.get(entry.id) != entry.name for entry in classes_of(path)):
        raise InputError(f"{path} numbers its classes unlike the maps before it. Score it alone.")
    with closing(open_classes(path)) as raster:
        truth = labels.on_grid(name, raster.name, raster.grid)
        with closing(ground.of_labels(raster, name)) as said:
            return _LabelledMap(raster, said, ground.of_labels(truth, name))
