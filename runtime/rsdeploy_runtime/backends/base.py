"""What every back end provides."""

from typing import TypedDict

from rsdeploy_runtime.core import Kernels, chosen_variant
from rsdeploy_runtime.model import Bundle


class BackendDescription(TypedDict):
    """What ran.

    Attributes:
        backend: Its name, never `auto`.
        backend_note: Why it is not the fastest way: the bundle's TensorRT engine was passed over,
            or a stage has no kernel.
        kernels: The instruction set of the C++ kernels.
        binary_arithmetic: How 1-bit layers ran: `packed`, as `float`, or `none` without any.
    """

    backend: str
    backend_note: str | None
    kernels: str
    binary_arithmetic: str


class Backend:
    """A bundle, ready to run. Threads share it."""

    name: str
    in_engine = False

    def __init__(self, bundle: Bundle) -> None:
        self.bundle, self.variant = bundle, chosen_variant()
        self.kernels, self.notes = Kernels(self.variant), list[str]()

    def describe(self) -> BackendDescription:
        """Return the report's keys on what ran. Only the engine has 1-bit arithmetic."""
        is_binary = any(cost.kind == "binary" for cost in self.bundle.manifest.costs)
        arithmetic = "packed" if self.in_engine else "float"
        return {
            "backend": self.name,
            "backend_note": " ".join(self.notes) or None,
            "kernels": self.variant,
            "binary_arithmetic": arithmetic if is_binary else "none",
        }
