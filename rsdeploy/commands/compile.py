"""`rsdeploy compile`."""

from functools import partial

from rsdeploy.results import CompileResult
from rsdeploy_runtime.backends import Engines, TensorRt, build_engines
from rsdeploy_runtime.core import (
    MissingExtraError,
    PathLike,
    Progress,
    UnavailableError,
    checks_arguments,
    no_progress,
)
from rsdeploy_runtime.model import MODEL_GRAPH, Bundle, PlanFile, add_model_graph


@checks_arguments
def compile(
    bundle: PathLike, *, half: bool = False, progress: Progress = no_progress
) -> CompileResult:
    """Write the bundle's `plan.bin` for the C library, and its TensorRT engine for this machine.

    They replace any that it has. Without TensorRT or the GPU that it needs, there is no new engine,
    and `engine_note` says why. With `half`, the layers that stay exact in half precision run in it.
    A bundle that lacks `model.onnx` gets that too, if the train extra is installed.
    """
    opened, note = Bundle.open(bundle), None
    if MODEL_GRAPH not in opened.manifest.checksums:
        try:
            from rsdeploy_export.whole_graph import Composer
        except MissingExtraError as error:
            note = f"The bundle has no {MODEL_GRAPH}, which a GPU needs. {error}"
        else:
            add_model_graph(opened.path, Composer(opened).compose().SerializeToString())
            opened = Bundle.open(bundle)
    plan = PlanFile(opened)
    plan.save()
    note = None if half else note or _why_no_engine()
    building = partial(progress, "Building engines")
    none = Engines(builder="", version="", target="", half=[], count=0, bytes=0)
    engines = none if note else build_engines(opened, half, building)
    return {**engines, "engine_note": note, "foreign_stage": plan.foreign_stage}


def _why_no_engine() -> str | None:
    """Tell what an engine lacks here. A TensorRT that is installed but broken is an error."""
    try:
        tensorrt = TensorRt()
    except MissingExtraError as error:
        return str(error)
    try:
        tensorrt.describe()
    except UnavailableError as error:
        return str(error)
    return None
