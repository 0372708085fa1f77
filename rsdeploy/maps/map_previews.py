"""Pictures of maps that are on disk, beside their scenes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing

from rsdeploy.labels import ALL_GROUND, Ground, LabelRaster, count_classes, unnamed_classes
from rsdeploy.maps.previews import MapPreview, ScenePreview, preview_side
from rsdeploy.maps.shared_ground import count_shared_ground_once
from rsdeploy_runtime.core import LandClass, PathLike, Sensor
from rsdeploy_runtime.io import SceneList, ShapeHints, gdal_cache, open_scene, open_source

_GDAL_CACHE = 12_000_000


def preview_maps(
    maps: Mapping[str, PathLike],
    classes: list[LandClass],
    scenes: SceneList | None,
    confidence: Mapping[str, PathLike] | None = None,
    trained: Mapping[str, Sensor] | None = None,
    ground: Ground = ALL_GROUND,
    guard: Callable[[Iterable[PathLike]], None] = lambda files: None,
) -> list[MapPreview]:
    """Maps and their confidence go by their scenes' names. `guard` may refuse a scene's files."""
    previews = []
    with gdal_cache(_GDAL_CACHE):
        for index, (name, path) in enumerate(maps.items()):
            side = preview_side(index, len(maps))
            with closing(open_source(path, ShapeHints("labels"))) as said:
                previews.append(MapPreview(str(path), said.grid, classes, side))
            previews[-1].add_files(path, (confidence or {}).get(name), ground, name)
            if scenes and previews[-1].is_shown:
                with open_scene(scenes.paths(name), trained, said.grid, keep_clouds=True) as opened:
                    guard(opened.files)
                    first = next(iter(opened.sources.values()))
                    previews[-1].scene = ScenePreview(first, first.sensor, side).picture()
    count_shared_ground_once(previews, maps, ground)
    return previews


def with_unnamed_classes(named: list[LandClass], maps: Sequence[PathLike]) -> list[LandClass]:
    """Return the `named` classes, and after them any that these maps hold but do not name."""
    with gdal_cache(_GDAL_CACHE):
        found = count_classes(LabelRaster(open_source(path, ShapeHints("labels"))) for path in maps)
    return named + unnamed_classes(str(maps[0]), sorted(found.keys() - {c.id for c in named}))
