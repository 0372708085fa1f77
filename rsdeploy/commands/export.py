"""`rsdeploy export`."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from numpy.typing import ArrayLike

from rsdeploy.labels import Ground, describe_classes, read_class_table
from rsdeploy.models import Run
from rsdeploy.results import ExportResult
from rsdeploy_export.bundling import add_whole_graph, seal_bundle, write_bundle
from rsdeploy_export.importing import BAND_AXES, stated_scaling
from rsdeploy_export.onnx_models import ImportOptions, OnnxFile
from rsdeploy_export.qonnx import write_qonnx
from rsdeploy_export.verifying import verify_bundle
from rsdeploy_runtime.backends import TensorRt, build_engines
from rsdeploy_runtime.core import (
    BySensor,
    InputError,
    Inputs,
    PathLike,
    Progress,
    Scalings,
    Scene,
    SensorInputs,
    check_counts,
    checks_arguments,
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
from rsdeploy_runtime.model import (
    BUNDLE_CONTENTS,
    Bundle,
    ImportedModel,
    storable_stages,
    summarise_costs,
)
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
    hsi: Inputs | None = None,
    lidar: Inputs | None = None,
    sar: Inputs | None = None,
    sensor: Mapping[str, Inputs] | None = None,
    area: Inputs | None = None,
    exclude: Inputs | None = None,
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
    is_file = Path(run).suffix.lower() == ".onnx" and not Path(run).is_dir()
    options = ImportOptions(patch, band_axis, stated_scaling(input_mean, input_std))
    _check_model_options(run, is_file, classes, options, format == "qonnx" or resample)
    _check_bundle_options(format, half, name, model_version)

    paths, ground = sensor_inputs(hsi, lidar, sar, sensor), Ground.of(area, exclude)
    has_scene, budget = any(files for files, _ in paths.values()), parse_size(max_memory)
    if not has_scene:
        _check_without_scene(run, is_file, ground, (scale, offset) != (None, None))
    scalings = stated_scalings(scale, offset, paths)
    trained = None if is_file else _load_run(run, has_scene)

    with ExitStack() as stack:
        opening = _open_scene(paths, ground, scalings, trained, f"the run {run}", resample)
        scene = stack.enter_context(opening) if has_scene else None
        inputs = [run, *filter(None, [classes]), *(scene.files if scene else [])]
        folder = stack.enter_context(new_folder(Path(output), inputs, overwrite, BUNDLE_CONTENTS))
        if trained:
            bundle, agreement = _write_run(folder, trained, str(run))
            if scene:
                storing = partial(progress, "Precomputing operators")
                bundle = add_whole_graph(precompute(bundle, scene, budget, gdal_cache, storing))
            qonnx = write_qonnx(bundle, trained.model.stages.fixed) if format == "qonnx" else []
            origin, imported = trained.origin(Path(run)), None
        else:
            assert scene
            bundle, agreement, imported = _write_file(folder, Path(run), scene, classes, options)
            origin, qonnx = {}, []
        bundle = seal_bundle(bundle, name=name, version=model_version, **origin)
        building = partial(progress, "Building engines")
        return {
            **summarise_costs(bundle.manifest.costs),
            "agreement": agreement,
            "operator_bytes": sum(path.stat().st_size for path in folder.glob("operators/*.bin")),
            "engines": build_engines(bundle, half, building) if format == "tensorrt" else None,
            "qonnx": qonnx,
            "imported": imported,
        }


def _check_model_options(
    run: PathLike, is_file: bool, classes: PathLike | None, options: ImportOptions, needs_run: bool
) -> None:
    """Refuse an ONNX file's options for a run, a run's for a file, and values that are unknown."""
    if not is_file and (classes or any(options)):
        raise InputError(
            "--classes and --patch are for an ONNX file, as are --input-mean, --input-std and "
            f"--band-axis, and not for {run}. Leave them out."
        )
    if (axis := options.band_axis) not in (None, *BAND_AXES):
        raise InputError(f"There is no band axis `{axis}`. Choose {' or '.join(BAND_AXES)}.")
    if is_file and needs_run:
        raise InputError(f"--format qonnx and --resample are for a run, not {run}. Leave them out.")
    check_counts(patch=options.patch)


def _check_bundle_options(format: str, half: bool, name: str | None, version: str | None) -> None:
    if format not in _FORMATS:
        raise InputError(f"There is no format `{format}`. Choose from {', '.join(_FORMATS)}.")
    if half and format != "tensorrt":
        raise InputError("--half is for TensorRT engines. Add --format tensorrt, or leave it out.")
    for option, text in (("--name", name), ("--model-version", version)):
        if text is not None and not (text.isprintable() and 0 < len(text) <= _LONGEST_NAME):
            raise InputError(f"{option} must be one line of 1 to {_LONGEST_NAME} characters.")
    if format == "tensorrt":
        TensorRt().describe()  # Without TensorRT or a GPU, this fails before any work is done.


def _check_without_scene(run: PathLike, is_file: bool, ground: Ground, is_scaled: bool) -> None:
    """Refuse what needs a scene."""
    if ground.files:
        raise InputError("--area and --exclude cut a scene down. Add one, or leave them out.")
    if is_scaled:
        raise InputError("--scale and --offset describe a scene. Add one, or leave them out.")
    if is_file:
        raise InputError(
            f"{run} needs a scene like those it was trained on. Add --hsi PATH or another sensor."
        )


def _load_run(folder: PathLike, has_scene: bool) -> Run:
    run = Run.load(Path(folder))
    if has_scene and not storable_stages(run.model.stages.stages):
        raise InputError(
            f"The model in {folder} has no superpixels, so there is nothing to precompute. "
            "Export it without a scene."
        )
    return run


@contextmanager
def _open_scene(
    paths: SensorInputs,
    ground: Ground,
    scalings: Scalings,
    run: Run | None,
    title: str,
    resample: bool,
) -> Iterator[Scene]:
    """Open the scene, cut to its `ground`. For a run, it gets the bands and units of training."""
    sensors = run.settings.sensors if run else None
    listed = SceneList(paths, sensors)
    with open_scene(listed.one_scene(), sensors, None, scalings) as scene:
        if sensors:
            scene = at_pixel_size(scene, trained_pixel_size(sensors), title, resample)
        with closing(ground.of_scene(scene, listed.names[0])) as cut:
            yield in_trained_units(cut, sensors, title, resample) if sensors else cut


def _write_run(folder: Path, run: Run, name: str) -> tuple[Bundle, dict[str, float]]:
    """Write a run's bundle, and return it with its agreement with the run."""
    settings, model = run.settings, run.model.staged()
    bundle = write_bundle(folder, model, settings.description, settings.sensors, settings.classes)
    bundle = bundle.saved(
        temperature=settings.temperature,
        calibrated=settings.calibrated,
        sensor_sets=[entry.sensors for entry in settings.sensor_sets],
    )
    bundle = add_whole_graph(bundle)
    return bundle, verify_bundle(bundle, model, run.samples, name)


def _write_file(
    folder: Path, path: Path, scene: Scene, classes: PathLike | None, options: ImportOptions
) -> tuple[Bundle, dict[str, float], ImportedModel]:
    """Write an ONNX file's bundle, and return it with its agreement and what was found in it."""
    file, size = OnnxFile(path), pixel_size(scene.grid)
    for source in scene.sources.values():
        source.sensor = replace(source.sensor, pixel_size=size)
    table = file.classes(read_class_table(classes) if classes else None)
    model = file.to_stages(scene, len(table), options)
    return *model.write(folder, "32w32a", describe_classes(list(table), table)), model.facts()
