"""`rsdeploy export`."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from rsdeploy.progress import Progress, silent
from rsdeploy.training.run import Run
from rsdeploy_export.bundling import verify_bundle, write_bundle
from rsdeploy_export.qonnx import write_qonnx
from rsdeploy_export.stac import write_stac_item
from rsdeploy_runtime.bundle.costs import summarise
from rsdeploy_runtime.bundle.folder import CONTENTS
from rsdeploy_runtime.bundle.operators import storable
from rsdeploy_runtime.errors import InputError, import_extra
from rsdeploy_runtime.gpu.builder import TensorRt
from rsdeploy_runtime.gpu.engines import build_engines
from rsdeploy_runtime.outputs import PathLike, new_folder
from rsdeploy_runtime.readers.opening import open_scene
from rsdeploy_runtime.streaming.budget import DEFAULT_BUDGET, parse_size
from rsdeploy_runtime.streaming.precompute import precompute

_FORMATS = ("onnx", "tensorrt", "qonnx")


def export(
    run: PathLike,
    *,
    output: PathLike,
    format: str = "onnx",
    half: bool = False,
    hsi: PathLike | None = None,
    lidar: PathLike | None = None,
    sar: PathLike | None = None,
    resample: bool = False,
    max_memory: str | float = DEFAULT_BUDGET,
    overwrite: bool = False,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Turn a run into a bundle, and check the bundle against PyTorch on the run's samples.

    The `format` `tensorrt` adds engines, as `compile` does, and `qonnx` the network in that form.
    Given a scene, it also stores that scene's superpixels and graphs, and takes at most
    `max_memory` for that on top of what PyTorch holds.

    Returns the model's costs, `operator_bytes`, `engines`, the `qonnx` files and, as `agreement`,
    the share of pixels on which each CPU back end gave PyTorch's class. If one falls short of
    99.9%, nothing is written.
    """
    if format not in _FORMATS:
        raise InputError(f"There is no format `{format}`. Choose from {', '.join(_FORMATS)}.")
    if half and format != "tensorrt":
        raise InputError("--half is for TensorRT engines. Add --format tensorrt, or leave it out.")
    if format == "tensorrt":
        TensorRt().describe()  # Fails now, if it is going to.
    import_extra("onnxruntime", "cpu")
    trained, budget = Run.load(Path(run)), parse_size(max_memory)
    settings, model = trained.settings, trained.model.staged()
    with ExitStack() as stack:
        scene = None
        if hsi or lidar or sar:
            if not storable(model.stages):
                raise InputError(
                    f"The model in {run} has no superpixels, so there is nothing to precompute. "
                    "Export it without a scene."
                )
            scene = stack.enter_context(
                open_scene({"hsi": hsi, "lidar": lidar, "sar": sar}, settings.sensors)
            )
            scene = scene.matched(settings.sensors, f"the run {run}", resample)
        inputs = [run, *(scene.files if scene else [])]
        folder = stack.enter_context(new_folder(Path(output), inputs, overwrite, CONTENTS))
        bundle = write_bundle(
            folder,
            model,
            settings.description,
            settings.sensors,
            settings.classes,
            settings.temperature,
            settings.calibrated,
        )
        agreement = verify_bundle(bundle, model, trained.samples, str(run))
        if scene:
            bundle = precompute(bundle, scene, budget, partial(progress, "Precomputing operators"))
        write_stac_item(bundle)
        qonnx = write_qonnx(bundle, model.fixed) if format == "qonnx" else []
        building = partial(progress, "Building engines")
        engines = build_engines(bundle, half, building) if format == "tensorrt" else None
        operator_bytes = sum(path.stat().st_size for path in folder.glob("operators/*"))
    return {
        **summarise(bundle.manifest.costs),
        "agreement": agreement,
        "operator_bytes": operator_bytes,
        "engines": engines,
        "qonnx": qonnx,
    }
