"""Gives each kind of layer its way to a graph."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np
import onnx

from rsdeploy_export.costs import COUNTED_OPERATORS
from rsdeploy_export.graph_builder import GraphBuilder, value_info
from rsdeploy_export.graphs.recording import InputShapes, record_graph
from rsdeploy_export.graphs.torch_exporter import export_together
from rsdeploy_export.layers import Layer
from rsdeploy_runtime.model import open_session


class UserModuleLayer(Layer):
    """A layer that runs a user's module, and so needs PyTorch's exporter."""


class GraphLayer(Layer):
    """A layer that writes its own graph. `forward` is only what that is checked against."""

    def __init__(self, channels: int, reach: int, opset: int) -> None:
        super().__init__(channels, reach)
        self.opset = opset

    @abstractmethod
    def add_to(self, add: GraphBuilder, bands: str) -> str:
        """Add its nodes on an image, and return their output."""


def export_graphs(
    layers: Mapping[str, Layer], shapes: Mapping[str, InputShapes]
) -> dict[str, onnx.ModelProto]:
    """Export a graph for each layer. Its output has that name, and its inputs those in `shapes`."""
    modules = {name: layer for name, layer in layers.items() if isinstance(layer, UserModuleLayer)}
    graphs = export_together(modules, shapes) if modules else {}
    for name, layer in layers.items():
        if isinstance(layer, GraphLayer):
            graphs[name] = _write_graph(name, layer, shapes[name])
        elif name not in modules:
            graphs[name] = record_graph(name, layer, shapes[name])
    return graphs


def _write_graph(name: str, layer: GraphLayer, shapes: InputShapes) -> onnx.ModelProto:
    ((source, shape),) = shapes.items()
    add, sides = GraphBuilder(layer.opset), (side - 2 * layer.reach for side in shape[1:])
    outputs = {layer.add_to(add, source): value_info(name, [1, layer.channels, *sides])}
    model = add.model(name, [value_info(source, [1, *shape])], outputs)
    # Costs are counted from shapes. Inference misses those that a graph computes, so it is run.
    counted = [node for node in model.graph.node if node.op_type in COUNTED_OPERATORS]
    values = {value for node in counted for value in (*node.input[:2], *node.output)}
    wanted = {add("Shape", value): value for value in sorted(values - {source})}
    if wanted:
        outputs = {n: value_info(f"shape{n}", [None], onnx.TensorProto.INT64) for n in wanted}
        probe = open_session(add.model(name, model.graph.input, outputs).SerializeToString())
        probed = probe.run(None, {source: np.zeros((1, *shape), np.float32)})
        for value, sizes in zip(wanted.values(), probed, strict=True):
            model.graph.value_info.append(value_info(value, sizes.tolist()))
    return model
