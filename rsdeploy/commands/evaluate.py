"""`rsdeploy evaluate`."""

from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import rasterio

from rsdeploy.labels.classes import describe_classes
from rsdeploy.labels.legends import classes_of_all
from rsdeploy.labels.opening import LabelSet
from rsdeploy.labels.scoring import GDAL_CACHE, score_maps
from rsdeploy.reports.files import Report, new_report
from rsdeploy.reports.previews import MapPreview, ScenePreview, preview_side
from rsdeploy_runtime.bundle.manifest import LandClass
from rsdeploy_runtime.errors import noting_warnings
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.readers.cubes import Expected
from rsdeploy_runtime.readers.folders import SceneList
from rsdeploy_runtime.readers.opening import open_scene, open_source


@noting_warnings()
def evaluate(
    map: PathLike,
    *,
    labels: PathLike,
    label_field: str | None = None,
    report: PathLike | None = None,
    hsi: PathLike | None = None,
    lidar: PathLike | None = None,
    sar: PathLike | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Score a map, or a folder of maps. A labelled pixel without a class counts as wrong.

    A scene serves only as a picture in an HTML `report`.

    Returns `pixels`, `unclassified_pixels`, `overall_accuracy`, `average_accuracy`, `kappa`,
    `classes` (each with `id`, `name`, `pixels`, `precision` and `recall`), `confusion_matrix`
    (true classes down, predicted across) and `failed`, the error of each map of a folder that was
    left out. Figures are fractions, or None where undefined.
    """
    listed = SceneList({"map": map})
    maps = {name: listed.paths(name)["map"] for name in listed.names}
    classes = classes_of_all(maps.values())
    label_set = LabelSet.to_score(labels, label_field, classes, map)
    with new_report(report, [*maps.values(), *label_set.files], overwrite) as page:
        scores, failed = score_maps(maps, label_set, listed.is_folder)
        scores["failed"], previews = failed, []
        if page.is_html:
            classes = classes or describe_classes([c["id"] for c in scores["classes"]], {})
            good = {name: path for name, path in maps.items() if name not in failed}
            with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE):
                previews = _previews(good, classes, {"hsi": hsi, "lidar": lidar, "sar": sar}, page)
        page.write("evaluate", Path(map).name, scores, previews)
    return scores


def _previews(
    maps: Mapping[str, str],
    classes: list[LandClass],
    scene: Mapping[str, PathLike | None],
    page: Report,
) -> list[MapPreview]:
    previews = []
    scenes = SceneList(scene) if any(scene.values()) else None
    for index, (name, path) in enumerate(maps.items()):
        side = preview_side(index, len(maps))
        with closing(open_source(path, Expected("labels"))) as said:
            previews.append(MapPreview(path, said.grid, classes, side))
        previews[-1].add_files(path)
        if scenes and previews[-1].is_shown:
            with open_scene(scenes.paths(name), grid=said.grid) as opened:
                page.protect(opened.files)
                first = next(iter(opened.sources.values()))
                previews[-1].scene = ScenePreview(first, first.sensor, side).picture()
    return previews
