"""What every back end provides."""

import os
from abc import ABC, abstractmethod

from rsdeploy_runtime import _native
from rsdeploy_runtime.bundle.manifest import Stage
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.stages.graph import Runner, StageGraph
from rsdeploy_runtime.stages.operators import operator_runner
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
    """Makes runners. Each has its own buffers, and serves one thread at a time."""

    name: str

    def __init__(self) -> None:
        self.variant = chosen_variant()
        self.kernels = _native.Kernels(self.variant)

    @abstractmethod
    def graph_runner(self, stage: Stage) -> Runner:
        """A runner for an ONNX stage."""

    def projector(self, stage: Stage) -> Projector:
        return chunked_projector(self.graph_runner(stage))

    def projectors(self, graph: StageGraph) -> dict[str, Projector]:
        return {sensor: self.projector(stage) for sensor, stage in graph.projections.items()}

    def runners(self, graph: StageGraph) -> dict[str, Runner]:
        return {
            stage.name: self.graph_runner(stage)
            if stage.operator == "onnx"
            else operator_runner(stage, self.kernels)
            for stage in graph.stages
        }
