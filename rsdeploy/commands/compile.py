"""`rsdeploy compile`."""

from functools import partial

from rsdeploy.results import CompileResult
from rsdeploy_runtime.backends import Engines, TensorRt, build_engines
from rsdeploy_runtime.core import (
    BundleError,
    MissingExtraError,
    PathLike,
    Progress,
    UnavailableError,
    checks_arguments,
    no_progress,
    spell_command,
    spell_option,
)
from rsdeploy_runtime.model import MODEL_GRAPH, Bundle, PlanFile, add_model_graph


@checks_arguments
def compile(
    bundle: PathLike,
    *,
    half: bool = False,
    gpu_only: bool = False,
    progress: Progress = no_progress,
) -> CompileResult:
    """Write the bundle's `plan.bin` for the C library, and its TensorRT engine for this machine.

    They replace any that it has. Without TensorRT or the GPU that it needs, there is no new engine,
    and `engine_note` says why. With `half`, the layers that stay exact in half precision run in it.
    A bundle that lacks `model.onnx` gets that too, if the train extra is installed.

    A bundle that the C library cannot run is refused and left as it is, unless `gpu_only` is set.
    """
    opened, note = Bundle.open(bundle), None
    if not gpu_only:
        _require_kernels(opened)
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


def _require_kernels(bundle: Bundle) -> None:
    """Refuse a bundle that the C library cannot run, and name the way to one that it can."""
    if not (stage := PlanFile(bundle).foreign_stage):
        return
    teacher = spell_command(bundle.path)
    way = f"train a 1-bit student with `rsdeploy train SCENE --teacher {teacher} -o RUN`"
    if bundle.manifest.model.get("preset") == "edge":  # An earlier release had fewer kernels.
        way = f"export its run again; or {way}"
    raise BundleError(
        f"The C library cannot run {bundle.path}, as its stage `{stage}` has no kernel. "
        f"For C, {way}, and export that. For a GPU alone, pass {spell_option('gpu_only')}."
    )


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
