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
from rsdeploy.maps import MapPreview, MinimumArea, preview_maps, preview_merged_map
from rsdeploy.models import RUN_CONTENTS
from rsdeploy.reports import new_report, showing_maps
from rsdeploy.results import MapResult, PredictResult
from rsdeploy_runtime.core import (
    BudgetError,
    BySensor,
    InputError,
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
    warn,
)
from rsdeploy_runtime.io import DatasetPath, SceneList, open_scene
from rsdeploy_runtime.model import BUNDLE_CONTENTS, Bundle, Manifest

_NAMES = {"report": "report.html", "run": "run", "bundle": "bundle"}
_OF_A_SCENE = {"map": "map.tif", "confidence": "confidence.tif"}
_OF_A_FOLDER = {"map": "maps", "confidence": "confidence"}
_MERGED = {f"merged_{kind}": name for kind, name in _OF_A_SCENE.items()}
_LEAST_PICTURED_SHARE = (
    0.02  # Scenes that cover less of their union would be specks in its picture.
)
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
    folder of scenes, the first two merge them all, and the folders `maps` and `confidence` have
    each scene's own.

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
        merged = _merge(folder, options) if scenes.is_folder and mapped else None
        names |= _MERGED if merged else {}
        manifest = Bundle.open(drafts["bundle"]).manifest
        scenes = SceneList(paths, labels=given, can_do_with=manifest.can_do_with)
        shown, previews = _previews(folder, names, manifest, scenes, mapped, prediction, merged)
        with new_report(drafts["report"], [], False) as page:
            data = {**training, **shown, "failed": failed}
            page.write("map", Path(output).resolve().name, data, previews)
    result: MapResult = {
        "training": training,
        "export": exported,
        "prediction": prediction.copy(),  # A plain one: it would show the maps' drafts.
        "merged": merged and merged.copy(),
        "files": {key: str(Path(output, name)) for key, name in names.items()},
        "failed": failed,
    }
    maps = Path(result["files"].get("merged_map") or result["files"]["map"])
    return showing_maps(result, sorted(maps.glob("*.tif")) if maps.is_dir() else [maps])


def _taken_by(command: Callable[..., Any], arguments: dict[str, Any], *omit: str) -> dict[str, Any]:
    """Return the arguments that a command takes, without the output's and those to `omit`."""
    names = signature(command).parameters.keys() - {"output", "overwrite", *omit}
    return {name: value for name, value in arguments.items() if name in names}


def _merge(folder: Path, options: dict[str, Any]) -> PredictResult | None:
    """Write the one map of a folder's scenes. Where they have none, their own maps still count."""
    files: dict[str, Any] = {
        "output": folder / _OF_A_SCENE["map"],
        "confidence": folder / _OF_A_SCENE["confidence"],
    }
    try:
        return predict(folder / _NAMES["bundle"], **options | files)
    except (InputError, BudgetError) as error:
        cause = str(error).rpartition(". ")[0] or error  # Its fix is for `predict`.
        warn(f"Each scene has its map, but there is none of them all. {cause}.")
        return None


def _previews(
    folder: Path,
    names: dict[str, str],
    manifest: Manifest,
    scenes: SceneList,
    mapped: list[str],
    prediction: PredictResult,
    merged: PredictResult | None,
) -> tuple[PredictResult, list[MapPreview]]:
    """Return the prediction that the report shows, and the previews of its maps."""
    is_dense = merged and merged["classified_pixels"] >= _LEAST_PICTURED_SHARE * merged["pixels"]
    if merged and is_dense and merged["contributions"]:
        map, confidence = (folder / name for name in _MERGED.values())
        paths = [scenes.paths(name) for name in merged["contributions"]]
        return merged, [preview_merged_map(map, confidence, manifest, paths)]
    outputs = Outputs(scenes.is_folder, folder / names["map"], folder / names["confidence"])
    maps, confidences = ({n: outputs.files(n)[kind] for n in mapped} for kind in _OF_A_SCENE)
    return prediction, preview_maps(maps, manifest.classes, scenes, confidences, manifest.sensors)


def _check_min_area(least: MinimumArea, scenes: SceneList) -> None:
    """Refuse before training an area that does not suit the scene. A folder leaves such out."""
    if not scenes.is_folder:
        with open_scene(scenes.one_scene()) as scene:
            least.pixels(scene.grid, scene.name)
