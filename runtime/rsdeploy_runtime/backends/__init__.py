"""The ways to run a model: native, onnxruntime, cuda and tensorrt."""

from rsdeploy_runtime.backends.base import Backend, BackendDescription
from rsdeploy_runtime.backends.cuda import import_provider
from rsdeploy_runtime.backends.native_projection import NativeProjector
from rsdeploy_runtime.backends.nvidia.driver import Gpu
from rsdeploy_runtime.backends.nvidia.engine_builder import TensorRt
from rsdeploy_runtime.backends.nvidia.gpu_backend import GpuBackend
from rsdeploy_runtime.backends.nvidia.gpu_graphs import WHOLE
from rsdeploy_runtime.backends.nvidia.stored_engines import Engines, build_engines, describe_engines
from rsdeploy_runtime.backends.onnx_runtime import open_session
from rsdeploy_runtime.backends.program import Allocate, BoundStage, Program, output_shape
from rsdeploy_runtime.backends.projection import (
    LARGEST_COMPONENT,
    chunked_projector,
    project_window,
    stage_input_shapes,
)
from rsdeploy_runtime.backends.registry import BACKENDS, CPU_BACKENDS, open_backend
from rsdeploy_runtime.backends.superpixel_calls import bind_operator
