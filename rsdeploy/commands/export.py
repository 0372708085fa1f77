"""`rsdeploy export`."""

from pathlib import Path
from typing import Any

from rsdeploy.training.run import Run
from rsdeploy_export.bundling import verify_bundle, write_bundle
from rsdeploy_runtime.bundle.costs import summarise
from rsdeploy_runtime.bundle.folder import CONTENTS
from rsdeploy_runtime.errors import InputError, import_extra
from rsdeploy_runtime.outputs import PathLike, new_folder


def export(
    run: PathLike, *, output: PathLike, format: str = "onnx", overwrite: bool = False
) -> dict[str, Any]:
    """Turn a run into a bundle, and check the bundle against PyTorch on the run's samples.

    Returns the model's costs and, as `agreement`, the share of pixels on which each back end gave
    PyTorch's class. If one falls short of 99.9%, nothing is written.
    """
    if format != "onnx":
        raise InputError(f"There is no format `{format}`. Choose onnx.")
    import_extra("onnxruntime", "cpu")
    trained = Run.load(Path(run))
    settings, model = trained.settings, trained.model.staged()
    description = {
        "name": settings.model,
        "preset": settings.preset,
        "precision": settings.precision,
    }
    with new_folder(Path(output), [run], overwrite, CONTENTS) as folder:
        bundle = write_bundle(folder, model, description, settings.sensors, settings.classes)
        agreement = verify_bundle(bundle, model, trained.samples, str(run))
    return {**summarise(bundle.manifest.costs), "agreement": agreement}
