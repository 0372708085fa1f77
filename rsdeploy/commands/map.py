"""`rsdeploy map`."""

from collections.abc import Callable, Mapping
from inspect import signature
from pathlib import Path
from typing import Any

from rsdeploy.commands.export import export
from rsdeploy.commands.predict import predict
from rsdeploy.commands.train import train
from rsdeploy.labels import Ground
from rsdeploy.mapping import Outputs
from rsdeploy.maps import MinimumArea, preview_maps
from rsdeploy.models import RUN_CONTENTS
from rsdeploy.reports import new_report, showing_maps
from rsdeploy.results import MapResult
from rsdeploy_runtime.core import (
    BySensor,
    Inputs,
    PathLike,
    Progress,
    all_paths,
    check_confidence,
    checks_arguments,
    new_folder,
    no_progress,
    noting_warnings,
    path_list,
    sensor_inputs,
)
from rsdeploy_runtime.io import DatasetPath, SceneList, open_scene
from rsdeploy_runtime.model import BUNDLE_CONTENTS, Bundle

_NAMES = {"report": "report.html", "run": "run", "bundle": "bundle"}
_OF_A_SCENE = {"map": "map.tif", "confidence": "confidence.tif"}
_OF_A_FOLDER = {"map": "maps", "confidence": "confidence"}
_CONTENTS = (
    *(_NAMES["report"], *(f"run/{name}" for name in RUN_CONTENTS)),
    *(f"bundle/{name}" for name in BUNDLE_CONTENTS),
    *(name + end for name in _OF_A_SCENE.values() for end in ("", ".aux.xml")),
    *(f"{name}/*.tif{end}" for name in _OF_A_FOLDER.values() for end in ("", ".aux.xml")),
)


@noting_warnings()
@checks_arguments
def map(
    *,
    labels: Inputs,
    output: PathLike,
    hsi: Inputs | None = None,
    lidar: Inputs | None = None,
    sar: Inputs | None = None,
    sensor: Mapping[str, Inputs] | None = None,
    area: Inputs | None = None,
    exclude: Inputs | None = None,
    scale: BySensor | None = None,
    offset: BySensor | None = None,
    label_field: str | None = None,
    classes: PathLike | None = None,
    test_labels: Inputs | None = None,
    from_: PathLike | None = None,
    bands: str | None = None,
    model: str = "iabc",
    config: PathLike | None = None,
    epochs: int | None = None,
    seed: int = 0,
    resample: bool = False,
    min_confidence: float = 0.0,
    classify_all: bool = False,
    min_area: str | None = None,
    cog: bool = False,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> MapResult:
    """Train on a scene and its labels, export the model, map the scene, and write a report.

    The folder `output` gets `map.tif`, `confidence.tif`, `report.html`, `run` and `bundle`. For a
    folder of scenes, the first two are the folders `maps` and `confidence`.

    `min_confidence`, `classify_all`, `min_area` and `cog` are as for `predict`, and all else as
    for `train`.
    """
    arguments = locals().copy()  # `train` and `predict` get those that they take too.
    paths, ground = sensor_inputs(hsi, lidar, sar, sensor), Ground.of(area, exclude)
    given = [*path_list(labels), *path_list(test_labels), *ground.files]
    scenes = SceneList(paths, labels=given)
    check_confidence(min_confidence)
    if min_area is not None:
        _check_min_area(MinimumArea(min_area), scenes)
    inputs = [*all_paths(paths), *given, *path_list(classes), *path_list(config)]
    inputs += path_list(from_)
    names = (_OF_A_FOLDER if scenes.is_folder else _OF_A_SCENE) | _NAMES
    files = [DatasetPath.parse(path).file for path in inputs]
    with new_folder(Path(output), files, overwrite, _CONTENTS) as folder:
        drafts = {key: folder / name for key, name in names.items()}
        training = train(output=drafts["run"], **_taken_by(train, arguments))
        progress("Exporting", 0, 1)
        exported = export(drafts["run"], output=drafts["bundle"])
        options = _taken_by(predict, arguments, "labels", "label_field")
        options |= {"output": drafts["map"], "confidence": drafts["confidence"]}
        prediction = predict(drafts["bundle"], **options)
        failed = training["failed"] | prediction["failed"]
        mapped = [name for name in scenes.names if name not in prediction["failed"]]
        data = {**training, **prediction, "failed": failed}
        _write_report(drafts, Path(output).resolve().name, data, scenes, mapped)
    result: MapResult = {
        "training": training,
        "export": exported,
        "prediction": prediction.copy(),  # A plain one: it would show the maps' drafts.
        "files": {key: str(Path(output, name)) for key, name in names.items()},
        "failed": failed,
    }
    maps = Path(result["files"]["map"])
    return showing_maps(result, sorted(maps.glob("*.tif")) if maps.is_dir() else [maps])


def _taken_by(command: Callable[..., Any], arguments: dict[str, Any], *omit: str) -> dict[str, Any]:
    """Return the arguments that a command takes, without the output's and those to `omit`."""
    names = signature(command).parameters.keys() - {"output", "overwrite", *omit}
    return {name: value for name, value in arguments.items() if name in names}


def _write_report(
    files: dict[str, Path], title: str, data: dict[str, Any], scenes: SceneList, mapped: list[str]
) -> None:
    outputs = Outputs(scenes.is_folder, files["map"], files["confidence"])
    maps = {name: outputs.files(name)["map"] for name in mapped}
    confidence = {name: outputs.files(name)["confidence"] for name in mapped}
    manifest = Bundle.open(files["bundle"]).manifest
    with new_report(files["report"], [], False) as page:
        previews = preview_maps(maps, manifest.classes, scenes, confidence, manifest.sensors)
        page.write("map", title, data, previews)


def _check_min_area(least: MinimumArea, scenes: SceneList) -> None:
    """Refuse before training an area that does not suit the scene. A folder leaves such out."""
    if not scenes.is_folder:
        with open_scene(scenes.one_scene()) as scene:
            least.pixels(scene.grid, scene.name)
