"""The `tensorrt` back end: the bundle's engine, with pinned buffers."""

import math
from collections.abc import Mapping
from itertools import accumulate

import numpy as np

from rsdeploy_runtime.backends.nvidia.driver import CudaStream, Gpu
from rsdeploy_runtime.backends.nvidia.gpu_backend import GpuBackend
from rsdeploy_runtime.backends.nvidia.stored_engines import read_engine, stale_engines
from rsdeploy_runtime.core import Array, UnavailableError, round_up
from rsdeploy_runtime.model import LABELS, Bundle, TensorShapes

_ALIGNMENT = 64  # Floats: TensorRT wants each tensor to start on a multiple of 256 bytes.


class TensorRtBackend(GpuBackend):
    """Runs the engine that `compile` builds."""

    name = "tensorrt"

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        gpu = Gpu()
        tensorrt, serialized = read_engine(bundle)
        tensorrt.require_support(gpu)
        runtime, self._logger = tensorrt.api.Runtime(tensorrt.logger), tensorrt.logger
        engine = runtime.deserialize_cuda_engine(serialized)
        if engine is None:
            raise stale_engines(bundle, tensorrt.logger.last_error)
        self._stream = CudaStream(gpu)
        self._in = _Mirrored(self._stream, self.input_shapes)
        self._out = _Mirrored(self._stream, self.output_shapes)
        self._out.arrays[LABELS] = self._out.arrays[LABELS].view(np.int32)
        self.inputs, self.size = self._in.arrays, self._in.pinned.nbytes + self._out.pinned.nbytes
        self._context, settings = tensorrt.new_context(engine)
        self._owners = settings, engine, runtime  # Each must outlive the context.
        self._require(self._context is not None, "make a context for")
        for name, shape in self.input_shapes.items():
            self._require(self._context.set_input_shape(name, shape), "size")
        for name, address in (self._in.addresses | self._out.addresses).items():
            self._require(self._context.set_tensor_address(name, address), "bind")
        self.run()

    def run(self) -> Mapping[str, Array]:
        self._stream.to_device(self._in.device, self._in.pinned)
        self._require(self._context.execute_async_v3(self._stream.handle), "run")
        self._stream.to_host(self._out.pinned, self._out.device)
        return self._out.arrays

    def _require(self, succeeded: bool, action: str) -> None:
        if not succeeded:
            raise UnavailableError(
                f"TensorRT cannot {action} the engine of {self.bundle.path}: "
                f"{self._logger.last_error}. Check the GPU's free memory with nvidia-smi, or use "
                "--backend native."
            )


class _Mirrored:
    """Tensors side by side, in pinned memory and on the device, so that one copy moves all."""

    def __init__(self, stream: CudaStream, shapes: TensorShapes) -> None:
        sizes = (round_up(math.prod(shape), _ALIGNMENT) for shape in shapes.values())
        *starts, size = accumulate(sizes, initial=0)
        self.pinned, self.device = stream.pinned_floats(size), stream.device_floats(size)
        self.pinned[:] = 0
        self.arrays, self.addresses = dict[str, Array](), dict[str, int]()
        for (name, shape), start in zip(shapes.items(), starts, strict=True):
            self.arrays[name] = self.pinned[start : start + math.prod(shape)].reshape(shape)
            self.addresses[name] = self.device + 4 * start
