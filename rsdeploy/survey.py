"""Scenes with their labels, opened as the commands that learn from them take them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field

import numpy as np
import rasterio
from numpy.lib.stride_tricks import sliding_window_view

from rsdeploy.labels.base import UNLABELLED, Labels
from rsdeploy.labels.classes import ClassTable, read_class_table
from rsdeploy.labels.opening import LabelSet
from rsdeploy.labels.splits import split_labels
from rsdeploy_runtime.errors import InputError, warn
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.readers.folders import SceneList
from rsdeploy_runtime.readers.opening import open_scene
from rsdeploy_runtime.scenes.scene import Scene

_GDAL_CACHE = 256_000_000


@dataclass
class Survey:
    """Scenes, and for each its training labels and maybe its test labels.

    Attributes:
        files: All that is read.
        failed: For each scene of a folder that was left out, why.
    """

    table: ClassTable
    files: list[str]
    names: list[str] = field(default_factory=list)
    scenes: list[Scene] = field(default_factory=list)
    training: list[Labels] = field(default_factory=list)
    test: list[Labels] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)


@contextmanager
def open_survey(
    paths: Mapping[str, PathLike | None],
    labels: PathLike,
    label_field: str | None = None,
    classes: PathLike | None = None,
    test_labels: PathLike | None = None,
    split: str | None = None,
    resample: bool = False,
) -> Iterator[Survey]:
    """Open and check everything, so that no fault waits until after training."""
    if split and test_labels:
        raise InputError("--split and --test-labels both give test labels. Leave one of them out.")
    table = read_class_table(classes) if classes else {}
    listed = SceneList(paths)
    sets = [LabelSet(labels, label_field, {number: name for number, (name, _) in table.items()})]
    if test_labels:
        sets.append(LabelSet(test_labels, label_field, sets[0].names))
    table = {number: (name, None) for number, name in sets[-1].names.items()} | dict(table)
    files = [*(file for each in sets for file in each.files), *([str(classes)] if classes else [])]
    survey = Survey(table, files)
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE), ExitStack() as stack:
        for name in listed.names:
            try:
                scene = stack.enter_context(open_scene(listed.paths(name), grid=sets[0].grid(name)))
                found = [
                    each.on_grid(name, scene.name, scene.grid, listed.is_folder) for each in sets
                ]
                if survey.scenes:
                    first = survey.scenes[0]
                    sensors = {key: source.sensor for key, source in first.sources.items()}
                    scene.matched(sensors, f"a model of {first.name}", resample)
            except InputError as error:
                if not listed.is_folder:
                    raise
                survey.failed[name] = str(error)
                continue
            scene.close()  # There may be more scenes than a process may have open files.
            survey.names.append(name)
            survey.scenes.append(scene)
            survey.files += scene.files
            for kept, each in zip((survey.training, survey.test), found, strict=False):
                kept.append(stack.enter_context(closing(each)))
        if not survey.scenes:
            raise InputError(next(iter(survey.failed.values())))
        where = survey.scenes[0].name
        if len(survey.scenes) > 1:
            where += " and the other scenes"
        for label_set, kept in zip(sets, (survey.training, survey.test), strict=False):
            label_set.warn_of_unpaired(listed.names)
            label_set.require_any(kept, where)
        if split:
            survey.training, survey.test = split_labels(survey.training, split)
        yield survey


def warn_of_touching(training: Sequence[Labels], test: Sequence[Labels]) -> None:
    """Neighbouring pixels are nearly the same, so such a test flatters."""
    touching = total = 0
    for known, unseen in zip(training, test, strict=False):
        for window, numbers in unseen.scan():
            is_known = known.read(window.grown(1)) != UNLABELLED
            is_near = np.logical_or.reduce(
                [*sliding_window_view(is_known, window.shape).reshape(9, *window.shape)]
            )
            touching += int((is_near & (numbers != UNLABELLED)).sum())
            total += int((numbers != UNLABELLED).sum())
        known.close()
    if touching:
        warn(
            f"{touching:,} of the {total:,} test labels touch training labels, so the test "
            "accuracy flatters. Test on other areas, for example with --split blocks."
        )
