"""The `cuda` back end: ONNX Runtime's CUDA provider."""

import math
import re
from collections.abc import Mapping
from contextlib import redirect_stdout
from io import StringIO
from typing import Any

import numpy as np

from rsdeploy_runtime.backends.nvidia.driver import Gpu
from rsdeploy_runtime.backends.nvidia.gpu_backend import GpuBackend
from rsdeploy_runtime.core import Array, UnavailableError, install_command, one_line
from rsdeploy_runtime.model import Bundle, import_onnxruntime, open_session

PROVIDER = "CUDAExecutionProvider"
# A search by timing could choose another algorithm, and so another rounding, in each run.
_OPTIONS = {"device_id": 0, "use_tf32": 0, "cudnn_conv_algo_search": "HEURISTIC"}
_FIRST_WITH_USE_TF32 = [1, 18]


class CudaBackend(GpuBackend):
    """Nothing is bound: ONNX Runtime may copy a bound input once, and miss later changes to it."""

    name = "cuda"

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        import_provider()
        # Written now, so that the memory plan sees them.
        self.inputs = {name: np.full(shape, 0, "f") for name, shape in self.input_shapes.items()}
        self.size = 4 * sum(map(math.prod, (self.input_shapes | self.output_shapes).values()))
        self._session = _open_on_gpu(bundle.read(self.whole.file))
        self._outputs: dict[str, Array] = {}
        self.run()

    def run(self) -> Mapping[str, Array]:
        self._outputs.clear()
        try:
            results = self._session.run([*self.output_shapes], self.inputs)
        except Exception as error:
            raise UnavailableError(
                f"ONNX Runtime failed to run {self.bundle.path / self.whole.file} on the GPU: "
                f"{one_line(error)[:300]}. Check the GPU's free memory with nvidia-smi, or use "
                "--backend native."
            ) from error
        self._outputs.update(zip(self.output_shapes, results, strict=True))
        return self._outputs


def import_provider() -> Any:
    """Import ONNX Runtime, if there is a GPU and it was built for one."""
    Gpu()
    onnxruntime = import_onnxruntime()
    if PROVIDER not in onnxruntime.get_available_providers():
        raise UnavailableError(
            f"This onnxruntime has no CUDA provider. Run {install_command('gpu')}, and then "
            "pip install --force-reinstall --no-deps onnxruntime-gpu"
        )
    if [*map(int, re.findall(r"\d+", onnxruntime.__version__))] < _FIRST_WITH_USE_TF32:
        raise UnavailableError(
            f"onnxruntime {onnxruntime.__version__} cannot turn TF32 off, which would change the "
            "map. Install 1.18 or later."
        )
    return onnxruntime


def _open_on_gpu(graph: bytes) -> Any:
    """Open a session, and refuse it if ONNX Runtime quietly uses the CPU in the GPU's place."""
    onnxruntime = import_onnxruntime()
    onnxruntime.set_default_logger_severity(4)
    try:
        with redirect_stdout(StringIO()) as printed:  # It prints what it cannot load.
            # pip puts CUDA and cuDNN where only this finds them. A Jetson's are on the path.
            if hasattr(onnxruntime, "preload_dlls"):
                onnxruntime.preload_dlls()
            session = open_session(graph, [(PROVIDER, _OPTIONS), "CPUExecutionProvider"])
        failures = re.findall(r"Failed to load.*", printed.getvalue())
        reason = failures[0][:300] if failures else "it fell back to the CPU"
        cause = "" if session.get_providers()[0] == PROVIDER else reason
    except Exception as error:  # Its errors share no other base.
        cause = one_line(error)[:300]
    if cause:
        raise UnavailableError(
            f"ONNX Runtime cannot use the GPU: {cause}. Install its CUDA and cuDNN with "
            f"{install_command('gpu')} (CUDA 13 needs driver 580), or use --backend native."
        )
    session.disable_fallback()
    return session
