"""What every back end provides."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from rsdeploy_runtime import _native
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.bundle.manifest import Stage
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.stages.operators import bind_operator
from rsdeploy_runtime.stages.program import Allocate, Bind, Bound
from rsdeploy_runtime.stages.projection import Projector, chunked_projector


def chosen_variant() -> str:
    """The fastest kernels that this CPU runs, unless `RSDEPLOY_KERNELS` names others."""
    supported = [name for name, runs in _native.variants().items() if runs]
    variant = os.environ.get("RSDEPLOY_KERNELS") or supported[-1]
    if variant not in supported:
        raise InputError(
            f"RSDEPLOY_KERNELS is `{variant}`, but this CPU runs only {', '.join(supported)}. "
            "Set it to one of those, or unset it."
        )
    return variant


class Backend(ABC):
    """Binds stages to arrays. What it returns serves one thread at a time."""

    name: str
    is_gpu = False
    note: str | None = None

    def __init__(self, bundle: Bundle) -> None:
        self.bundle, self.variant = bundle, chosen_variant()
        self.kernels = _native.Kernels(self.variant)

    @abstractmethod
    def graph_binder(self) -> Bind:
        """What binds one worker's ONNX stages, in their order."""

    def binder(self) -> Bind:
        """What binds one worker's stages of any kind."""
        bind_graph = self.graph_binder()

        def bind(stage: Stage, inputs: Sequence[Array], allocate: Allocate) -> Bound:
            if stage.operator == "onnx":
                return bind_graph(stage, inputs, allocate)
            return bind_operator(self.kernels, stage, inputs, allocate)

        return bind

    def projector(self, stage: Stage) -> Projector:
        bands = len(self.bundle.manifest.sensors[stage.inputs[0]].used_bands)
        return chunked_projector(stage, self.graph_binder(), bands)

    def describe(self) -> dict[str, Any]:
        """The report's keys on what ran. Only native kernels have 1-bit arithmetic."""
        manifest = self.bundle.manifest
        binary = {cost.name for cost in manifest.costs if cost.kind == "binary"}
        stages = [s for s in manifest.stages if {s.name, f"{s.name}.1", f"{s.name}.2"} & binary]
        is_packed = self.name == "native" and any(stage.kernels for stage in stages)
        return {
            "backend": self.name,
            "backend_note": self.note,
            "kernels": self.variant,
            "binary_arithmetic": "packed" if is_packed else "float" if binary else "none",
        }
