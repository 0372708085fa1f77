"""The back ends, by name. A new one needs a file beside this one, and a line in `BACKENDS`."""

from collections.abc import Callable

from rsdeploy_runtime.backends.base import Backend
from rsdeploy_runtime.backends.cuda import CudaBackend
from rsdeploy_runtime.backends.native import NativeBackend
from rsdeploy_runtime.backends.nvidia.stored_engines import has_engines
from rsdeploy_runtime.backends.onnx_runtime import OnnxRuntimeBackend
from rsdeploy_runtime.backends.tensorrt import TensorRtBackend
from rsdeploy_runtime.core import InputError, UnavailableError
from rsdeploy_runtime.model import Bundle

BACKENDS: dict[str, Callable[[Bundle], Backend]] = {
    "native": NativeBackend,
    "onnxruntime": OnnxRuntimeBackend,
    "cuda": CudaBackend,
    "tensorrt": TensorRtBackend,
}
CPU_BACKENDS = ("native", "onnxruntime")


def open_backend(name: str, bundle: Bundle) -> Backend:
    """Open the named back end on the bundle. Only `auto` ever tries a second one."""
    if name == "auto":
        try:
            return TensorRtBackend(bundle) if has_engines(bundle) else NativeBackend(bundle)
        except UnavailableError as error:
            backend = NativeBackend(bundle)
            backend.notes.insert(0, f"The bundle's TensorRT engines were not used. {error}")
            return backend
    if name not in BACKENDS:
        raise InputError(f"There is no back end `{name}`. Choose from auto, {', '.join(BACKENDS)}.")
    return BACKENDS[name](bundle)
