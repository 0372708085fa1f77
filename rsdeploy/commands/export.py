"""`rsdeploy export`."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from numpy.typing import ArrayLike

from rsdeploy.labels import Ground, describe_classes, read_class_table
from rsdeploy.models import Run
from rsdeploy.results import ExportResult
from rsdeploy_export.bundling import verify_bundle, write_bundle
from rsdeploy_export.importing import BAND_AXES, stated_scaling
from rsdeploy_export.onnx_models import OnnxFile
from rsdeploy_export.qonnx import write_qonnx
from rsdeploy_export.sealing import seal_bundle
from rsdeploy_export.whole import add_whole_graph
from rsdeploy_runtime.backends import TensorRt, build_engines
from rsdeploy_runtime.core import (
    BySensor,
    InputError,
    PathLike,
    Paths,
    Progress,
    check_counts,
    checks_arguments,
    import_extra,
    in_trained_units,
    new_folder,
    no_progress,
    parse_size,
    sensor_inputs,
    stated_scalings,
)
from rsdeploy_runtime.io import (
    SceneList,
    at_pixel_size,
    gdal_cache,
    open_scene,
    pixel_size,
    trained_pixel_size,
)
from rsdeploy_runtime.model import BUNDLE_CONTENTS, Bundle, storable_stages, summarise_costs
from rsdeploy_runtime.pipeline import DEFAULT_BUDGET, precompute

_FORMATS = ("onnx", "tensorrt", "qonnx")
_LONGEST_NAME = 200


@checks_arguments
def export(
    run: PathLike,
    *,
    output: PathLike,
    format: str = "onnx",
    half: bool = False,
    name: str | None = None,
    model_version: str | None = None,
    classes: PathLike | None = None,
    patch: int | None = None,
    input_mean: ArrayLike | None = None,
    input_std: ArrayLike | None = None,
    band_axis: str | None = None,
    hsi: Paths | None = None,
    lidar: Paths | None = None,
    sar: Paths | None = None,
    sensor: Mapping[str, Paths] | None = None,
    area: Paths | None = None,
    exclude: Paths | None = None,
    scale: BySensor | None = None,
    offset: BySensor | None = None,
    resample: bool = False,
    max_memory: str | float = DEFAULT_BUDGET,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> ExportResult:
    """Turn a run or an ONNX file into a bundle, and check the bundle against it.

    The `format` `tensorrt` adds an engine, as `compile` does, and `qonnx` the network in that form.
    Given a run and a scene, it also stores that scene's superpixels and graphs, and takes at most
    `max_memory` for that on top of what PyTorch holds.

    The bundle, and the maps and reports from it, carry `name` and `model_version`.

    An ONNX file needs a scene, and the table of its `classes` in the order of its scores, unless
    its metadata names them. If it takes (value - mean) / std, give `input_mean` and `input_std`,
    each as one number or one for every band. `patch` is the side of its patches, and `band_axis`
    whether its bands come `first` or `last`, if the file leaves those open.

    If a CPU back end or `model.onnx` agrees on less than 99.9% of a sample, nothing is written.
    """
    if format not in _FORMATS:
        raise InputError(f"There is no format `{format}`. Choose from {', '.join(_FORMATS)}.")
    if half and format != "tensorrt":
        raise InputError("--half is for TensorRT engines. Add --format tensorrt, or leave it out.")
    is_file = Path(run).suffix.lower() == ".onnx" and not Path(run).is_dir()
    scaling = stated_scaling(input_mean, input_std)
    if not is_file and (classes or patch or scaling or band_axis):
        raise InputError(
            "--classes and --patch are for an ONNX file, as are --input-mean, --input-std and "
            f"--band-axis, and not for {run}. Leave them out."
        )
    if band_axis not in (None, *BAND_AXES):
        raise InputError(f"There is no band axis `{band_axis}`. Choose {' or '.join(BAND_AXES)}.")
    if is_file and (format == "qonnx" or resample):
        raise InputError(f"--format qonnx and --resample are for a run, not {run}. Leave them out.")
    check_counts(patch=patch)
    for option, text in (("--name", name), ("--model-version", model_version)):
        if text is not None and not (text.isprintable() and 0 < len(text) <= _LONGEST_NAME):
            raise InputError(f"{option} must be one line of 1 to {_LONGEST_NAME} characters.")
    if format == "tensorrt":
        TensorRt().describe()  # Fails now, if it is going to.
    import_extra("onnxruntime", "cpu")
    paths, ground = sensor_inputs(hsi, lidar, sar, sensor), Ground.of(area, exclude)
    has_scene, budget = any(each.data for each in paths.values()), parse_size(max_memory)
    if ground.files and not has_scene:
        raise InputError("--area and --exclude cut a scene down. Add one, or leave them out.")
    if (scale, offset) != (None, None) and not has_scene:
        raise InputError("--scale and --offset describe a scene. Add one, or leave them out.")
    scalings = stated_scalings(scale, offset, paths)
    if is_file and not has_scene:
        raise InputError(
            f"{run} needs a scene like those it was trained on. Add --hsi PATH or another sensor."
        )
    trained = None if is_file else Run.load(Path(run))
    if trained and has_scene and not storable_stages(trained.model.stages.stages):
        raise InputError(
            f"The model in {run} has no superpixels, so there is nothing to precompute. "
            "Export it without a scene."
        )
    with ExitStack() as stack:
        scene, sensors = None, trained.settings.sensors if trained else None
        if has_scene:
            listed = SceneList(paths, sensors)
            scene = stack.enter_context(open_scene(listed.one_scene(), sensors, None, scalings))
            if sensors:
                size = trained_pixel_size(sensors)
                scene = at_pixel_size(scene, size, f"the run {run}", resample)
            scene = stack.enter_context(closing(ground.of_scene(scene, listed.names[0])))
        inputs = [run, *filter(None, [classes]), *(scene.files if scene else [])]
        folder = stack.enter_context(new_folder(Path(output), inputs, overwrite, BUNDLE_CONTENTS))
        qonnx, imported = [], None
        if trained:
            if scene:
                scene = in_trained_units(
                    scene, trained.settings.sensors, f"the run {run}", resample
                )
            bundle, agreement = _write_run(folder, trained, str(run))
            if scene:
                storing = partial(progress, "Precomputing operators")
                bundle = add_whole_graph(precompute(bundle, scene, budget, gdal_cache, storing))
            if format == "qonnx":
                qonnx = write_qonnx(bundle, trained.model.stages.fixed)
        else:
            assert scene
            file, size = OnnxFile(Path(run)), pixel_size(scene.grid)
            for source in scene.sources.values():
                source.sensor = replace(source.sensor, pixel_size=size)
            table = file.classes(read_class_table(classes) if classes else None)
            model = file.to_stages(
                scene,
                len(table),
                patch=patch,
                band_axis=band_axis,
                scaling=scaling,
                pixel_size=size,
            )
            described = describe_classes(list(table), table)
            bundle, agreement = model.write(folder, str(run), "32w32a", described)
            imported = model.facts()
        origin = trained.origin(Path(run)) if trained else {}
        bundle = seal_bundle(bundle, name=name, version=model_version, **origin)
        building = partial(progress, "Building engines")
        engines = build_engines(bundle, half, building) if format == "tensorrt" else None
        operator_bytes = sum(path.stat().st_size for path in folder.glob("operators/*.bin"))
    return {
        **summarise_costs(bundle.manifest.costs),
        "agreement": agreement,
        "operator_bytes": operator_bytes,
        "engines": engines,
        "qonnx": qonnx,
        "imported": imported,
    }


def _write_run(folder: Path, run: Run, name: str) -> tuple[Bundle, dict[str, float]]:
    settings, model = run.settings, run.model.staged()
    bundle = write_bundle(
        folder,
        model,
        settings.description,
        settings.sensors,
        settings.classes,
        settings.temperature,
        settings.calibrated,
    )
    bundle = add_whole_graph(bundle)
    return bundle, verify_bundle(bundle, model, run.samples, name)
