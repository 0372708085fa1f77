"""Which of the three ways to run a model a back end takes."""

from rsdeploy_runtime.backends import Backend, GpuBackend, NativeBackend, OnnxRuntimeBackend
from rsdeploy_runtime.core import Tile
from rsdeploy_runtime.pipeline.cell_worker import ClassifyingWorker
from rsdeploy_runtime.pipeline.engine_worker import EngineWorker
from rsdeploy_runtime.pipeline.gpu_worker import GpuWorker
from rsdeploy_runtime.pipeline.model_worker import BundleWorker


def classifying_worker(backend: Backend) -> BundleWorker[Tile]:
    """Make a worker for the engine, for ONNX Runtime or for a GPU."""
    if isinstance(backend, NativeBackend) and backend.in_engine:
        return EngineWorker(backend)
    if isinstance(backend, OnnxRuntimeBackend):
        return ClassifyingWorker(backend)
    assert isinstance(backend, GpuBackend)
    return GpuWorker(backend)
