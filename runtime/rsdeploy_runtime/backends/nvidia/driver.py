"""The few calls of CUDA's driver API that streaming needs, through NVIDIA's `cuda-bindings`."""

import ctypes
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from rsdeploy_runtime.core import Array, UnavailableError, import_extra, one_line


def load_driver() -> Any:
    """Import the bindings. They look for the driver's library on their first call."""
    return import_extra("cuda.bindings.driver", "gpu")


class Gpu:
    """The first visible GPU, in its primary context, which TensorRT uses too.

    Attributes:
        api: The bindings. Pass what a call returns to `checked`.
        capability: Its compute capability, such as (8, 6).
        name: Its model and that capability.
    """

    def __init__(self) -> None:
        self.api = api = load_driver()
        try:
            started = api.cuInit(0)
        except Exception as error:  # Its class differs from one release to the next.
            raise UnavailableError(
                f"This machine has no usable NVIDIA driver ({one_line(error)[:150]}). Install "
                "driver 580 or later, or use --backend native."
            ) from error
        self.checked(started)
        device = self.checked(api.cuDeviceGet(0))
        model = self.checked(api.cuDeviceGetName(256, device)).partition(b"\0")[0].decode()
        major, minor = (
            self.checked(api.cuDeviceGetAttribute(attribute, device))
            for attribute in (
                api.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR,
                api.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR,
            )
        )
        self.capability = major, minor
        self.name = f"{model}, compute capability {major}.{minor}"
        self._context = self.checked(api.cuDevicePrimaryCtxRetain(device))
        self.enter()

    def enter(self) -> None:
        """Make the context this thread's. A worker moves from thread to thread."""
        self.checked(self.api.cuCtxSetCurrent(self._context))

    def checked(self, returned: tuple[Any, ...]) -> Any:
        """Check a call's status, and return the value after it, if there is one."""
        status, *values = returned
        if status != self.api.CUresult.CUDA_SUCCESS:
            raise UnavailableError(
                f"CUDA failed with {status.name}. Check the GPU with nvidia-smi, or use "
                "--backend native."
            )
        return values[0] if values else None


class CudaStream:
    """A queue of asynchronous work, and the memory that it works on, which is freed with it."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu, self._api = gpu, gpu.api
        gpu.enter()
        flags = gpu.api.CUstream_flags.CU_STREAM_NON_BLOCKING.value
        self.handle = int(gpu.checked(gpu.api.cuStreamCreate(flags)))
        self._releases = [partial(gpu.api.cuStreamDestroy, self.handle)]
        weakref.finalize(self, _release, gpu, self.handle, self._releases).atexit = False

    def device_floats(self, count: int) -> int:
        address = int(self.gpu.checked(self._api.cuMemAlloc(4 * count)))
        self._releases.append(partial(self._api.cuMemFree, address))
        return address

    def pinned_floats(self, count: int) -> Array:
        address = int(self.gpu.checked(self._api.cuMemAllocHost(4 * count)))
        self._releases.append(partial(self._api.cuMemFreeHost, address))
        return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(ctypes.c_float)), (count,))

    def to_device(self, address: int, pinned: Array) -> None:
        self.gpu.enter()
        self.gpu.checked(
            self._api.cuMemcpyHtoDAsync(address, pinned.ctypes.data, pinned.nbytes, self.handle)
        )

    def to_host(self, pinned: Array, address: int) -> None:
        """Copy, and wait for all that was queued."""
        self.gpu.checked(
            self._api.cuMemcpyDtoHAsync(pinned.ctypes.data, address, pinned.nbytes, self.handle)
        )
        self.gpu.checked(self._api.cuStreamSynchronize(self.handle))


def _release(gpu: Gpu, stream: int, releases: Sequence[Callable[[], Any]]) -> None:
    gpu.enter()
    gpu.checked(gpu.api.cuStreamSynchronize(stream))
    for release in reversed(releases):
        gpu.checked(release())
