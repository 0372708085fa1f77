"""The back ends, by name. They have three ways to run a model: the engine, ONNX Runtime, a GPU."""

from rsdeploy_runtime.backends.base import Backend, BackendDescription
from rsdeploy_runtime.backends.cuda import import_provider
from rsdeploy_runtime.backends.native import NativeBackend
from rsdeploy_runtime.backends.native_projection import NativeProjector
from rsdeploy_runtime.backends.nvidia.driver import Gpu
from rsdeploy_runtime.backends.nvidia.engine_builder import TensorRt
from rsdeploy_runtime.backends.nvidia.gpu_backend import GpuBackend
from rsdeploy_runtime.backends.nvidia.stored_engines import Engines, build_engines, describe_engines
from rsdeploy_runtime.backends.onnx_runtime import OnnxRuntimeBackend
from rsdeploy_runtime.backends.program import Allocate, Bind, Call, Program, bind_steps
from rsdeploy_runtime.backends.projection import (
    LARGEST_COMPONENT,
    Projector,
    chunked_projector,
    stage_input_shapes,
)
from rsdeploy_runtime.backends.registry import BACKENDS, CPU_BACKENDS, open_backend
