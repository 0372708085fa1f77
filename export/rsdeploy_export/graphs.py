"""From layers to ONNX graphs of fixed shape."""

import logging
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import onnx
import torch
from onnx.utils import Extractor
from torch import Tensor, nn

from rsdeploy_export.costs import COUNTED_OPERATORS
from rsdeploy_export.graph_builder import IR_VERSION, OPSET, PRODUCER, GraphBuilder, value_info
from rsdeploy_export.layers import Layer
from rsdeploy_runtime.model import open_session

InputShapes = Mapping[str, tuple[int, int, int]]
"""Each input's (channels, rows, columns), by its name."""


class _SideBySide(nn.Module):
    """Unconnected layers as one module. The exporter's cost is mostly per call, not per layer."""

    def __init__(self, layers: Sequence[Layer], arities: Sequence[int]) -> None:
        super().__init__()
        self.stages, self.arities = nn.ModuleList(layers), arities

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        remaining = iter(inputs)
        return tuple(
            layer(*(next(remaining) for _ in range(arity)))
            for layer, arity in zip(self.stages, self.arities, strict=True)
        )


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
    graphs = {
        n: _write_graph(n, e, shapes[n]) for n, e in layers.items() if isinstance(e, GraphLayer)
    }
    traced = {name: layer for name, layer in layers.items() if name not in graphs}
    if not traced:
        return graphs
    inputs = {name: {f"{name}/{source}": source for source in shapes[name]} for name in traced}
    extractor = Extractor(
        export_onnx(
            _SideBySide(list(traced.values()), [len(shapes[name]) for name in traced]).eval(),
            tuple(torch.zeros(1, *shape) for name in traced for shape in shapes[name].values()),
            input_names=[unique for name in traced for unique in inputs[name]],
            output_names=[f"{name}/" for name in traced],
        )
    )
    return graphs | {
        name: _tidy(extractor.extract_model(list(inputs[name]), [f"{name}/"]), name, inputs[name])
        for name in traced
    }


def export_onnx(module: nn.Module, examples: tuple[Tensor, ...], **names: Any) -> onnx.ModelProto:
    """Return PyTorch's graph of a module, for the examples' shapes."""
    with _quiet_exporter():
        program = torch.onnx.export(
            module,
            examples,
            opset_version=OPSET,
            dynamo=True,
            optimize=False,  # It would unpack the 1-bit weights into floats.
            verbose=False,
            **names,
        )
    assert program is not None
    return program.model_proto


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


def _tidy(model: onnx.ModelProto, name: str, renamed: Mapping[str, str]) -> onnx.ModelProto:
    """Give the inputs and the output their plain names, and drop all traces of this machine."""
    graph, renamed = model.graph, {**renamed, f"{name}/": name, "": ""}

    def rename(value: str) -> str:
        # The exporter names inner values after operators, which a stage may be named after too.
        return renamed.get(value, f"_{value}")

    graph.name, model.producer_name, model.ir_version = name, PRODUCER, IR_VERSION
    for value in (*graph.input, *graph.output, *graph.value_info, *graph.initializer):
        value.name = rename(value.name)
        del value.metadata_props[:]
    for node in graph.node:
        node.input[:] = [*map(rename, node.input)]
        node.output[:] = [*map(rename, node.output)]
        del node.metadata_props[:]
    onnx.checker.check_model(model, full_check=True)
    return model


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """Hide the exporter's notes on packages that we do not use, and on its deprecations."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    finally:
        logger.setLevel(level)
