"""Scores maps on labels."""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

from rsdeploy.labels import (
    SMALL_PIECE,
    Confusion,
    Ground,
    LabelRaster,
    Labels,
    LabelSet,
    classes_of,
    where_judged,
)
from rsdeploy.results import Scores
from rsdeploy_runtime.core import InputError, Scene, resident_bytes
from rsdeploy_runtime.io import ShapeHints, gdal_cache, open_source

_GDAL_CACHE = 12_000_000
_WORKING_BYTES = 24_000_000  # A piece of labels and of the map, and what is warped or compared.


def score_maps(
    maps: Mapping[str, str | Path],
    labels: LabelSet,
    is_folder: bool,
    ground: Ground,
    budget: int | None = None,
) -> tuple[Scores, dict[str, str]]:
    """The scores of all maps together, and the error of each one of a folder that was left out."""
    total, failed = Confusion(), dict[str, str]()
    labels.warn_of_unpaired(maps)
    block_bytes = max(map(labels.block_bytes, maps))
    if budget and (least := resident_bytes() + _scoring_bytes(block_bytes)) > budget:
        raise InputError(
            f"{budget / 1e6:g} MB of memory is too little to read {labels.name}. Pass "
            f"--max-memory {math.ceil(least / 1e6) + 4}MB or more, or run `rsdeploy evaluate`."
        )

    @contextmanager
    def reporting(name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if not is_folder:
                raise
            failed[name] = str(error)

    with gdal_cache(_GDAL_CACHE + block_bytes):
        opened = {}
        for name, path in maps.items():
            with reporting(name):
                said, truth = _open_with_labels(name, path, labels)
                opened[name] = said, ground.of_labels(truth, name)
        found = [said for said, _ in opened.values()]
        truths = where_judged([truth for _, truth in opened.values()], found)
        for name, said, truth in zip(opened, found, truths, strict=True):
            with reporting(name), closing(said):
                confusion = Confusion()
                for window, numbers in truth.scan(SMALL_PIECE):
                    confusion.add(numbers, said.read(window))
                total.update(confusion)
        if not total and failed:
            raise InputError(next(iter(failed.values())))
        first = next(iter(maps.values()))
        where = f"{first} and the other maps" if is_folder else str(first)
        if not total:
            labels.require_any([], where + " as --area and --exclude cut it" * bool(ground.files))
        labels.warn_of_unused([name for name in opened if name not in failed], where)
    return total.scores(labels.names), failed


def prepare_scoring(
    labels: LabelSet, name: str, scene: Scene, budget: int | None, is_folder: bool
) -> None:
    """Keep room in the scene's memory plan, and refuse labels that could not score its map."""
    block_bytes = labels.block_bytes(name)
    if budget:
        # What mapping frees need not go back to the system, so the two are added.
        scene.reserve(_scoring_bytes(block_bytes))
        if resident_bytes() + _scoring_bytes(block_bytes) > budget:
            return  # The plan is about to be refused, with the least that would do for both.
    if not is_folder:  # Of many scenes, some may have no labels.
        with (
            gdal_cache(_GDAL_CACHE + block_bytes),
            closing(labels.on_grid(name, scene.name, scene.grid)) as truth,
        ):
            labels.require_any([truth], scene.name)


def _scoring_bytes(block_bytes: int) -> int:
    """A block is held as it is on disk, and again decoded."""
    return _GDAL_CACHE + _WORKING_BYTES + 2 * block_bytes


def _open_with_labels(name: str, path: str | Path, labels: LabelSet) -> tuple[Labels, Labels]:
    if any(labels.names.get(entry.id) != entry.name for entry in classes_of(path)):
        raise InputError(f"{path} numbers its classes unlike the maps before it. Score it alone.")
    with closing(LabelRaster(open_source(path, ShapeHints("labels")))) as said:
        return said, labels.on_grid(name, said.name, said.grid)
