"""What every back end provides."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence

from rsdeploy_runtime import _native
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.bundle.manifest import Stage
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.stages.operators import bind_operator
from rsdeploy_runtime.stages.program import Allocate, Bound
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

    def __init__(self, bundle: Bundle) -> None:
        self.bundle, self.variant = bundle, chosen_variant()
        self.kernels = _native.Kernels(self.variant)

    @abstractmethod
    def bind_graph(self, stage: Stage, inputs: Sequence[Array], allocate: Allocate) -> Bound:
        """Bind an ONNX stage."""

    def bind(self, stage: Stage, inputs: Sequence[Array], allocate: Allocate) -> Bound:
        if stage.operator == "onnx":
            return self.bind_graph(stage, inputs, allocate)
        return bind_operator(self.kernels, stage, inputs, allocate)

    def projector(self, stage: Stage) -> Projector:
        bands = len(self.bundle.manifest.sensors[stage.inputs[0]].used_bands)
        return chunked_projector(stage, self.bind_graph, bands)
