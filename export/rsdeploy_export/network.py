"""The learned stages of a model, as one function that gradients pass through."""

from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from rsdeploy_export.layers import Interpolate, node_mean, node_spread
from rsdeploy_export.staged import StagedModel
from rsdeploy_runtime.model import StageGraph

_OPERATORS = {"node_mean": node_mean, "node_spread": node_spread}


class Feature(NamedTuple):
    """A tensor that the learned stages take from the fixed ones.

    Attributes:
        margin: How far it must extend beyond the scored pixels.
        spacing: How many of the scene's pixels lie from one of its values to the next.
        is_grid: Whether those are nodes, and not pixels.
        is_measured: False for masks, superpixels and adjacency, on which noise makes no sense.
    """

    channels: int
    margin: int
    spacing: int = 1
    is_grid: bool = False
    is_measured: bool = False

    def extent(self, pixels: int) -> int:
        """Count its rows or columns, margin included, over so many scored pixels."""
        return (pixels + 2 * self.margin) // self.spacing + self.is_grid


class Network:
    """Training runs the very list of stages that is exported."""

    def __init__(self, model: StagedModel) -> None:
        self._graph, self._layers = StageGraph(model.stages), model.layers
        self.stages = [stage for stage in self._graph.stages if stage.name not in model.fixed]
        learned = {s.name for s in self.stages}
        makers = self._graph.makers
        margins: dict[str, int] = {}
        for stage in self.stages:
            for name in (name for name in stage.inputs if name not in learned):
                margins[name] = max(margins.get(name, 0), self._graph.input_margin(stage))
        self.features = {name: Feature(1, margin) for name, margin in margins.items()}
        for maker in (makers[name] for name in margins.keys() & makers.keys()):
            is_of_mask = not maker.sensor and maker.inputs[0] not in makers
            is_measured = maker.operator not in ("segment", "adjacency") and not is_of_mask
            self.features[maker.name] = Feature(
                maker.channels, margins[maker.name], maker.spacing, maker.stride > 1, is_measured
            )

    def __call__(self, features: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
        """Return the class scores, from batches of each feature with its margin.

        After them come those of any branches, which a head gives after its own in training.
        """
        graph, branches = self._graph, list[Tensor]()
        tensors = {name: (features[name], f.margin) for name, f in self.features.items()}
        for stage in self.stages:
            margin = graph.input_margin(stage)
            inputs = [graph.cropped(name, *tensors[name], margin) for name in stage.inputs]
            if stage.operator == "onnx":
                output = self._layers[stage.name](*inputs)
            else:
                output = _OPERATORS[stage.operator](inputs[0], inputs[1], stage.step // stage.scale)
            if isinstance(output, tuple):
                output, *others = output
                branches += others if stage.scale == 1 else map(Interpolate(stage.channels), others)
            tensors[stage.name] = output, graph.margins[stage.name]
        return output, *branches
