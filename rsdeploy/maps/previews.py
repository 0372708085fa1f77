"""What a report shows of a map: its pictures and its areas, gathered piece by piece."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager

import numpy as np

from rsdeploy.labels import ALL_GROUND, SMALL_PIECE, Ground, count_classes, unnamed_classes
from rsdeploy.maps.class_areas import ClassAreas, count_shared_ground_once
from rsdeploy.maps.map_file import open_classes
from rsdeploy.maps.mosaic_preview import MosaicPreview
from rsdeploy.maps.pictures import Sampler, ScenePreview
from rsdeploy_runtime.core import (
    Array,
    Buffer,
    Grid,
    LandClass,
    PathLike,
    Scene,
    Sensor,
    SensorInputs,
    Window,
)
from rsdeploy_runtime.io import SceneList, gdal_cache, open_scene, open_source
from rsdeploy_runtime.model import Manifest

_GDAL_CACHE = 12_000_000
_PICTURED_SCENES = 12
_PAGE_BYTES = 16_000_000  # Loading the templates, and painting and encoding the pictures.
_PICTURE_PIXEL_BYTES = 20  # Classes, confidence and scene, and their part of the page.


class MapPreview:
    """A map's small `labels` and `confidence`, and the `areas` of its classes.

    Attributes:
        scene: The false-colour picture, as (rows, columns, 4) bytes, if there is one.
        confidence: NaN where there is none.
    """

    def __init__(self, name: str, grid: Grid, classes: list[LandClass], side: int) -> None:
        self.name, self.grid, self.classes, self.is_shown = name, grid, classes, side > 1
        self._sampler = Sampler(grid, side)
        self.labels = np.full(self._sampler.shape, -1, np.int32)
        self.confidence = np.full(self._sampler.shape, np.nan, np.float32)
        self.scene: Array | None = None
        self.areas = ClassAreas(grid, classes)

    def add_classes(self, window: Window, numbers: Array) -> None:
        in_picture, sampled = self._sampler.places(window)
        self.labels[in_picture] = numbers[sampled]
        self.areas.add(numbers, self.areas.pixel_areas.of(window))

    def add_confidence(self, window: Window, confidence: Array) -> None:
        in_picture, sampled = self._sampler.places(window)
        self.confidence[in_picture] = np.where(confidence[sampled] > 0, confidence[sampled], np.nan)

    def add_files(
        self,
        path: PathLike,
        confidence: PathLike | None,
        ground: Ground = ALL_GROUND,
        name: str = "",
    ) -> None:
        """Add a whole map that is on disk, and any raster of its confidence."""
        with closing(ground.of_labels(open_classes(path), name)) as labels, ExitStack() as stack:
            source = stack.enter_context(closing(open_source(confidence))) if confidence else None
            for window, numbers in labels.scan(SMALL_PIECE):
                self.add_classes(window, numbers)
                if source:
                    values = source.read(window, Buffer()).values()
                    self.add_confidence(window, values.reshape(window.shape))


@contextmanager
def previewing(
    scene: Scene, manifest: Manifest, index: int, count: int
) -> Iterator[tuple[Scene, MapPreview]]:
    """Yield one of `count` scenes to map and its empty preview, which then gets its picture."""
    later = range(index + 1, min(count, _PICTURED_SCENES))
    later_pixels = sum(_picture_side(other, count) ** 2 for other in later)
    # What mapping frees need not go back to the system, so the page's needs are added to it.
    scene.reserve(_PAGE_BYTES + _PICTURE_PIXEL_BYTES * later_pixels)
    side = _picture_side(index, count)
    preview = MapPreview(scene.name, scene.grid, manifest.classes, side)
    name, first = next(iter(scene.sources.items()))
    watched = ScenePreview(first, manifest.sensors[name], side)
    yield scene.with_sources({name: watched}), preview
    if preview.is_shown:
        preview.scene = watched.picture()


def merged_preview(
    name: str, grid: Grid, manifest: Manifest, reserve: Callable[[int], None]
) -> tuple[MapPreview, MosaicPreview]:
    """Return the empty preview of a merged map, and the picture of its scenes."""
    side = _picture_side(0, 1)
    # A scene's own picture lives only while that is read, so no memory plan finds it.
    reserve(_PAGE_BYTES + _PICTURE_PIXEL_BYTES * side**2)
    return MapPreview(name, grid, manifest.classes, side), MosaicPreview(grid, side)


def preview_merged_map(
    path: PathLike, confidence: PathLike, manifest: Manifest, scenes: Iterable[SensorInputs]
) -> MapPreview:
    """Return the preview of a merged map on disk, with a picture of these scenes."""
    (preview,) = preview_maps({"": path}, manifest.classes, None, {"": confidence})
    mosaic = MosaicPreview(preview.grid, _picture_side(0, 1))
    with gdal_cache(_GDAL_CACHE):
        for paths in scenes:
            with open_scene(paths, manifest.sensors) as scene:
                described = {name: source.sensor for name, source in scene.sources.items()}
                mosaic.add(scene, described)
    preview.scene = mosaic.picture()
    return preview


def preview_maps(
    maps: Mapping[str, PathLike],
    classes: list[LandClass],
    scenes: SceneList | None,
    confidence: Mapping[str, PathLike] | None = None,
    trained: Mapping[str, Sensor] | None = None,
    ground: Ground = ALL_GROUND,
    guard: Callable[[Iterable[PathLike]], None] = lambda files: None,
) -> list[MapPreview]:
    """Return previews of maps on disk, given by their scenes' names. `guard` may refuse a scene."""
    previews = []
    with gdal_cache(_GDAL_CACHE):
        for index, (name, path) in enumerate(maps.items()):
            with closing(open_classes(path)) as raster:
                grid, side = raster.grid, _picture_side(index, len(maps))
            preview = MapPreview(str(path), grid, classes, side)
            preview.add_files(path, (confidence or {}).get(name), ground, name)
            if scenes and preview.is_shown:
                with open_scene(scenes.paths(name), trained, grid, keep_clouds=True) as scene:
                    guard(scene.files)
                    first = next(iter(scene.sources.values()))
                    preview.scene = ScenePreview(first, first.sensor, side).picture()
            previews.append(preview)
    count_shared_ground_once([preview.areas for preview in previews], maps, ground)
    return previews


def with_unnamed_classes(named: list[LandClass], maps: Sequence[PathLike]) -> list[LandClass]:
    """Return the `named` classes, and after them any that these maps hold but do not name."""
    with gdal_cache(_GDAL_CACHE):
        counts = count_classes(map(open_classes, maps))
    return named + unnamed_classes(
        os.fspath(maps[0]), sorted(counts.keys() - {c.id for c in named})
    )


def _picture_side(index: int, count: int) -> int:
    """Return the size of a scene's pictures. Of many, only the first are shown; all are counted."""
    return 720 if count == 1 else 320 if index < _PICTURED_SCENES else 1
