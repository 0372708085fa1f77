"""Back ends: the ways to run a bundle's ONNX stages."""

from rsdeploy_runtime.backends.base import Backend
from rsdeploy_runtime.backends.native import NativeBackend
from rsdeploy_runtime.backends.onnx_runtime import OnnxRuntimeBackend
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.errors import InputError

BACKENDS: dict[str, type[NativeBackend] | type[OnnxRuntimeBackend]] = {
    "native": NativeBackend,
    "onnxruntime": OnnxRuntimeBackend,
}
CPU_BACKENDS = ("native", "onnxruntime")


def open_backend(name: str, bundle: Bundle) -> Backend:
    """The named back end, ready to run the bundle. There is no fallback to another."""
    chosen = "native" if name == "auto" else name
    if chosen not in BACKENDS:
        raise InputError(f"There is no back end `{name}`. Choose from auto, {', '.join(BACKENDS)}.")
    return BACKENDS[chosen](bundle)
