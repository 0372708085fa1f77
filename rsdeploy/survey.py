"""Scenes with their labels, opened as the commands that learn from them take them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

import rasterio

from rsdeploy.labels.base import Labels
from rsdeploy.labels.classes import ClassTable, read_class_table
from rsdeploy.labels.raster import LabelRaster
from rsdeploy.labels.splits import split_labels
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.scenes.scene import Scene, open_scene, require_same_grid
from rsdeploy_runtime.scenes.sources import RasterSource

_GDAL_CACHE = 256_000_000


@dataclass(frozen=True)
class Survey:
    """Scenes, and for each its training labels and maybe its test labels."""

    scenes: Sequence[Scene]
    training: Sequence[Labels]
    test: Sequence[Labels] | None
    table: ClassTable
    files: list[str]


@contextmanager
def open_survey(
    paths: Mapping[str, PathLike | None],
    labels: PathLike,
    label_field: str | None = None,
    classes: PathLike | None = None,
    test_labels: PathLike | None = None,
    split: str | None = None,
) -> Iterator[Survey]:
    """Open and check everything, so that no fault waits until after training."""
    if split and test_labels:
        raise InputError("--split and --test-labels both give test labels. Leave one of them out.")
    table = read_class_table(classes) if classes else {}
    with rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE), ExitStack() as stack:
        scene = stack.enter_context(open_scene(paths))

        def open_on_grid(path: PathLike) -> list[Labels]:
            raster = stack.enter_context(closing(LabelRaster(RasterSource(path))))
            require_same_grid(raster.name, raster.grid, scene.name, scene.grid)
            if not next(raster.scan(), None):
                raise InputError(f"{path} has no labelled pixel.")
            return [raster]

        training, test = open_on_grid(labels), open_on_grid(test_labels) if test_labels else None
        if split:
            training, test = split_labels(training, split)
        files = [*scene.files, *(str(path) for path in (labels, classes, test_labels) if path)]
        yield Survey([scene], training, test, table, files)
