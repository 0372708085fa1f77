"""A strict stand-in for a GPU, backed by ONNX Runtime on the CPU.

Queued work runs only when its stream is synchronized, fresh memory is NaN, and any misuse raises.
"""

import inspect
import math
import threading
from collections import Counter
from types import SimpleNamespace

import numpy as np
import onnxruntime
from cuda.bindings import driver as bindings

from rsdeploy_runtime.model import open_session

_STOCK_SESSION = onnxruntime.InferenceSession


class Driver:
    """In place of `cuda.bindings.driver`, whose types and signatures it keeps."""

    def __init__(self):
        self.name, self.calls = b"Double", Counter()
        self.capability, self.is_full = (8, 6), False
        self.device, self.pinned, self.queues = {}, {}, {}
        self._thread, self._lock, self._next = threading.local(), threading.Lock(), 1 << 40

    def __getattr__(self, name):
        real = getattr(bindings, name)
        if not name.startswith("cu"):
            return real
        implementation = object.__getattribute__(self, f"_{name}")

        def function(*arguments):
            inspect.signature(real).bind(*arguments)
            if name.startswith(("cuMem", "cuStream")):
                self.require_context()
            self.calls[name] += 1
            value = implementation(*arguments)
            return bindings.CUresult.CUDA_SUCCESS, *([] if value is None else [value])

        setattr(self, name, function)
        return function

    def require_context(self):
        assert getattr(self._thread, "context", None) == 7, "no current context on this thread"

    def _handle(self):
        with self._lock:
            self._next += 1 << 32
            return self._next

    def _cuInit(self, flags):
        assert flags == 0

    def _cuDeviceGet(self, ordinal):
        assert self.calls["cuInit"]
        return bindings.CUdevice(ordinal)

    def _cuDeviceGetName(self, size, device):
        return (self.name + b"\0").ljust(size)

    def _cuDeviceGetAttribute(self, attribute, device):
        return dict(zip((75, 76), self.capability, strict=True))[attribute.value]

    def _cuDevicePrimaryCtxRetain(self, device):
        return bindings.CUcontext(7)

    def _cuCtxSetCurrent(self, context):
        self._thread.context = int(context)

    def _cuStreamCreate(self, flags):
        assert flags == 1
        self.queues[handle := self._handle()] = []
        return bindings.CUstream(handle)

    def _cuStreamSynchronize(self, stream):
        while self.queues[stream]:
            self.queues[stream].pop(0)()

    def _cuStreamDestroy(self, stream):
        assert not self.queues.pop(stream)

    def _cuMemAlloc(self, size):
        self.device[address := self._handle()] = np.full(size // 4, np.nan, np.float32)
        return bindings.CUdeviceptr(address)

    def _cuMemFree(self, address):
        del self.device[address]

    def _cuMemAllocHost(self, size):
        array = np.full(size // 4, np.nan, np.float32)
        self.pinned[array.ctypes.data] = array
        return array.ctypes.data

    def _cuMemFreeHost(self, address):
        del self.pinned[address]

    def _cuMemcpyHtoDAsync(self, target, source, size, stream):
        self._copy(self.device[target], self.pinned[source], size, stream)

    def _cuMemcpyDtoHAsync(self, target, source, size, stream):
        self._copy(self.pinned[target], self.device[source], size, stream)

    def _copy(self, target, source, size, stream):
        assert target.nbytes == source.nbytes == size
        self.queues[stream].append(lambda: np.copyto(target, source))


def tensorrt_runtime(driver, graphs):
    """In place of `tensorrt.Runtime`. `graphs` has the ONNX graph of each real engine's bytes."""

    class Context:
        def __init__(self, session):
            self._session, self._addresses, self._stream = session, {}, None
            self._shapes = {tensor.name: tensor.shape for tensor in session.get_inputs()}
            self._outputs = [tensor.name for tensor in session.get_outputs()]

        def set_input_shape(self, name, shape):
            sizes = zip(self._shapes[name], shape, strict=True)
            assert all(own == given for own, given in sizes if isinstance(own, int))
            self._shapes[name] = shape
            return True

        def set_tensor_address(self, name, address):
            assert name in (*self._shapes, *self._outputs)
            assert address % 256 == 0
            self._addresses[name] = address
            return True

        def execute_async_v3(self, stream):
            driver.require_context()
            assert self._addresses.keys() == {*self._shapes, *self._outputs}
            assert self._stream in (None, stream), "one context on two streams"
            assert self._run not in driver.queues[stream], "one context on two threads"
            self._stream = stream
            driver.queues[stream].append(self._run)
            return True

        def _run(self):
            feeds = {name: self._tensor(name, shape) for name, shape in self._shapes.items()}
            for name, result in zip(self._outputs, self._session.run(None, feeds), strict=True):
                self._tensor(name, result.shape).view(result.dtype)[...] = result

        def _tensor(self, name, shape):
            base = max(start for start in driver.device if start <= self._addresses[name])
            start = (self._addresses[name] - base) // 4
            return driver.device[base][start : start + math.prod(shape)].reshape(shape)

    def deserialize(engine):
        driver.require_context()
        session = open_session(graphs[engine])

        def create_execution_context(settings):
            assert settings.dynamic_shapes_kernel_specialization_strategy.name == "EAGER"
            return None if driver.is_full else Context(session)

        return SimpleNamespace(
            create_runtime_config=SimpleNamespace, create_execution_context=create_execution_context
        )

    return lambda logger: SimpleNamespace(deserialize_cuda_engine=deserialize)


class CudaSession:
    """In place of an `InferenceSession` with the CUDA provider. It offers no binding."""

    def __init__(self, graph, options, providers):
        name, settings = providers[0]
        assert (name, settings["use_tf32"]) == ("CUDAExecutionProvider", 0)
        self._session, self._may_fall_back = _STOCK_SESSION(graph, options), True

    def get_providers(self):
        return ["CUDAExecutionProvider", "CPUExecutionProvider"]

    def disable_fallback(self):
        self._may_fall_back = False

    def run(self, names, feeds):
        assert not self._may_fall_back
        assert all(array.flags.c_contiguous for array in feeds.values())
        return self._session.run(names, feeds)
