"""`rsdeploy evaluate`."""

from collections.abc import Mapping
from pathlib import Path

from rsdeploy.checking import DESIGNS, labels_of_change, score_maps
from rsdeploy.commands.arguments import require_choice
from rsdeploy.labels import Ground, LabelSet, classes_of_all
from rsdeploy.maps import Transitions, preview_maps, with_unnamed_classes
from rsdeploy.reports import new_report
from rsdeploy.results import EvaluateResult
from rsdeploy_runtime.core import (
    Input,
    Inputs,
    PathLike,
    checks_arguments,
    noting_warnings,
    sensor_inputs,
)
from rsdeploy_runtime.io import SceneFiles, SceneList


@noting_warnings()
@checks_arguments
def evaluate(
    map: Input,
    *,
    labels: Inputs,
    label_field: str | None = None,
    design: str | None = None,
    report: PathLike | None = None,
    hsi: Inputs | None = None,
    lidar: Inputs | None = None,
    sar: Inputs | None = None,
    sensor: Mapping[str, Inputs] | None = None,
    area: Inputs | None = None,
    exclude: Inputs | None = None,
    overwrite: bool = False,
) -> EvaluateResult:
    """Score a map, or a folder of maps, on labels.

    Args:
        map: A raster of class numbers, or a folder of them.
        labels: A raster of class numbers, polygons or points. A list of them is joined.
        label_field: The field that holds the class, for polygons and points.
        design: How another tool drew the labels from one map: `stratified` by its classes, or
            `random`. Check points from `sample` need none. With either, the result has unbiased
            `areas` and accuracies, with 95% margins. Other labels all count alike, and as wrong
            where the map has no class. For a change map, `changes` has each cover's loss and gain.
        report: A `.json` or `.html` file for the scores.
        hsi: The spectral cube. A scene is only pictured, in an HTML report.
        lidar: LiDAR rasters or a point cloud.
        sar: SAR rasters.
        sensor: Further rasters, each by its `NAME`, or by `NAME:KIND`.
        area: Shapes or a raster, or several. Only ground in one of them is scored and measured.
        exclude: Shapes or rasters of ground to leave out.
        overwrite: Whether to replace an existing report.
    """
    if design is not None:
        require_choice("design", design, DESIGNS)
    ground = Ground.of(area, exclude)
    listed = SceneFiles(map)
    maps = {name: listed.path(name) for name in listed.names}
    classes = classes_of_all(maps.values())
    if transitions := Transitions.of_map(next(iter(maps.values()))):
        label_set = labels_of_change(labels, label_field, transitions, map)
    else:
        label_set = LabelSet.to_score(labels, label_field, classes, map)
    inputs = [*maps.values(), *label_set.files, *ground.files]
    with new_report(report, inputs, overwrite) as page:
        measured, failed = score_maps(maps, label_set, listed.is_folder, ground, design=design)
        scores: EvaluateResult = {
            "design": None,
            "overall_accuracy_margin": None,
            "areas": None,
            "changes": None,
            **measured,
            "failed": failed,
        }
        previews = []
        if page.is_html:
            good = {name: path for name, path in maps.items() if name not in failed}
            classes = with_unnamed_classes(classes, [*good.values()])
            scene = sensor_inputs(hsi, lidar, sar, sensor)
            scenes = SceneList(scene) if any(files for files, _ in scene.values()) else None
            previews = preview_maps(good, classes, scenes, ground=ground, guard=page.protect)
        page.write("evaluate", Path(map).name, scores, previews)
    return scores
