"""The few calls of CUDA's driver API that streaming needs. Every GPU system has that library."""

import ctypes
import math
import weakref
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint, c_uint64, c_void_p
from typing import Any

import numpy as np

from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.errors import UnavailableError

# As in cuda.h, whose macros add the `_v2`.
SIGNATURES: dict[str, tuple[Any, ...]] = {
    "cuGetErrorString": (c_int, POINTER(c_char_p)),
    "cuInit": (c_uint,),
    "cuDeviceGet": (POINTER(c_int), c_int),
    "cuDeviceGetName": (c_void_p, c_int, c_int),
    "cuDeviceGetAttribute": (POINTER(c_int), c_int, c_int),
    "cuDevicePrimaryCtxRetain": (POINTER(c_void_p), c_int),
    "cuCtxSetCurrent": (c_void_p,),
    "cuStreamCreate": (POINTER(c_void_p), c_uint),
    "cuStreamSynchronize": (c_void_p,),
    "cuStreamDestroy_v2": (c_void_p,),
    "cuMemAlloc_v2": (POINTER(c_uint64), c_size_t),
    "cuMemFree_v2": (c_uint64,),
    "cuMemAllocHost_v2": (POINTER(c_void_p), c_size_t),
    "cuMemFreeHost": (c_void_p,),
    "cuMemcpyHtoDAsync_v2": (c_uint64, c_void_p, c_size_t, c_void_p),
    "cuMemcpyDtoHAsync_v2": (c_void_p, c_uint64, c_size_t, c_void_p),
}
_CAPABILITY = 75, 76
_NON_BLOCKING = 1


def load_library() -> Any:
    """The driver's shared library."""
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError as error:
        raise UnavailableError(
            "This machine has no NVIDIA driver (libcuda.so.1). Install one, or use "
            "--backend native."
        ) from error


class Gpu:
    """The first visible GPU, in its primary context, which TensorRT uses too.

    Attributes:
        name: With its compute capability.
    """

    def __init__(self) -> None:
        self._library = load_library()
        for name, arguments in SIGNATURES.items():
            getattr(self._library, name).argtypes = arguments
        device = c_int()
        self._context = c_void_p()
        text = ctypes.create_string_buffer(256)
        self.call("cuInit", 0)
        self.call("cuDeviceGet", byref(device), 0)
        self.call("cuDeviceGetName", text, len(text), device)
        major, minor = c_int(), c_int()
        for value, attribute in zip((major, minor), _CAPABILITY, strict=True):
            self.call("cuDeviceGetAttribute", byref(value), attribute, device)
        self.name = f"{text.value.decode()}, compute capability {major.value}.{minor.value}"
        self.call("cuDevicePrimaryCtxRetain", byref(self._context), device)
        self.enter()

    def enter(self) -> None:
        """Make the context this thread's. A worker moves from thread to thread."""
        self.call("cuCtxSetCurrent", self._context)

    def call(self, name: str, *arguments: Any) -> None:
        if status := getattr(self._library, name)(*arguments):
            text = c_char_p()
            self._library.cuGetErrorString(status, byref(text))
            raise UnavailableError(
                f"CUDA failed in {name}: {(text.value or b'unknown error').decode()}. "
                "Check the GPU with nvidia-smi, or use --backend native."
            )


class Stream:
    """A queue of asynchronous work, and the memory that it works on, which is freed with it."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu, handle = gpu, c_void_p()
        gpu.enter()
        gpu.call("cuStreamCreate", byref(handle), _NON_BLOCKING)
        self.handle = handle.value or 0
        self._releases = [("cuStreamDestroy_v2", self.handle)]
        weakref.finalize(self, _release, gpu, self.handle, self._releases).atexit = False

    def device_floats(self, shape: tuple[int, ...]) -> int:
        address = c_uint64()
        self.gpu.call("cuMemAlloc_v2", byref(address), 4 * math.prod(shape))
        self._releases.append(("cuMemFree_v2", address.value))
        return address.value

    def pinned_floats(self, shape: tuple[int, ...]) -> Array:
        address = c_void_p()
        self.gpu.call("cuMemAllocHost_v2", byref(address), 4 * math.prod(shape))
        self._releases.append(("cuMemFreeHost", address.value or 0))
        return np.ctypeslib.as_array(ctypes.cast(address, POINTER(ctypes.c_float)), shape)

    def to_device(self, address: int, pinned: Array) -> None:
        self.gpu.enter()
        self.gpu.call(
            "cuMemcpyHtoDAsync_v2", address, pinned.ctypes.data, pinned.nbytes, self.handle
        )

    def to_host(self, pinned: Array, address: int) -> None:
        """Copy, and wait for all that was queued."""
        self.gpu.call(
            "cuMemcpyDtoHAsync_v2", pinned.ctypes.data, address, pinned.nbytes, self.handle
        )
        self.gpu.call("cuStreamSynchronize", self.handle)


def _release(gpu: Gpu, stream: int, releases: list[tuple[str, int]]) -> None:
    gpu.enter()
    gpu.call("cuStreamSynchronize", stream)
    for name, handle in reversed(releases):
        gpu.call(name, handle)
