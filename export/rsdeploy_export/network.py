"""The learned stages of a model, as one function that gradients pass through."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from rsdeploy_export.layers import node_mean, node_spread
from rsdeploy_export.staged import StagedModel
from rsdeploy_runtime.model import StageGraph

_OPERATORS = {"node_mean": node_mean, "node_spread": node_spread}


class Feature(NamedTuple):
    """A tensor that the learned stages take from the fixed ones.

    Attributes:
        margin: How far it must extend beyond the scored pixels.
        stride: Above 1 for a grid of nodes.
        is_measured: False for masks, superpixels and adjacency, on which noise makes no sense.
    """

    channels: int
    margin: int
    stride: int
    is_measured: bool


class Network:
    """Training runs the very list of stages that is exported."""

    def __init__(self, model: StagedModel) -> None:
        self._graph, self._layers = StageGraph(model.stages), model.layers
        self.stages = [stage for stage in self._graph.stages if stage.name not in model.fixed]
        learned = {s.name for s in self.stages}
        makers = {s.name: s for s in model.stages}
        margins: dict[str, int] = {}
        for stage in self.stages:
            for name in (name for name in stage.inputs if name not in learned):
                margins[name] = max(margins.get(name, 0), self._graph.input_margin(stage))
        self.features = {name: Feature(1, margin, 1, False) for name, margin in margins.items()}
        for name in margins.keys() & makers.keys():
            maker = makers[name]
            is_measured = maker.operator not in ("segment", "adjacency")
            self.features[name] = Feature(maker.channels, margins[name], maker.stride, is_measured)

    def __call__(self, features: Mapping[str, Tensor]) -> Any:
        """Return what the last stage gives, from batches of each feature with its margin."""
        graph = self._graph
        tensors = {name: (features[name], f.margin) for name, f in self.features.items()}
        for stage in self.stages:
            margin = graph.input_margin(stage)
            inputs = [graph.cropped(name, *tensors[name], margin) for name in stage.inputs]
            if stage.operator == "onnx":
                output = self._layers[stage.name](*inputs)
            else:
                output = _OPERATORS[stage.operator](inputs[0], inputs[1], stage.step)
            tensors[stage.name] = output, graph.margins[stage.name]
        return output
