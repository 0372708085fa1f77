"""The `native` back end: the C++ engine, for every model whose stages all have kernels."""

from rsdeploy_runtime.backends.onnx_runtime import OnnxRuntimeBackend
from rsdeploy_runtime.model import Bundle, PlanFile


class NativeBackend(OnnxRuntimeBackend):
    """Any other model runs as a whole in ONNX Runtime, and the report says why."""

    name = "native"

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self.plan = PlanFile(bundle)
        self.in_engine = not self.plan.foreign_stage
        if not self.in_engine:
            self.notes.append(
                f"The model ran in ONNX Runtime, as its stage `{self.plan.foreign_stage}` has no "
                "kernel in the engine."
            )
