"""Counts each layer's cost from the exported graph."""

import math
from collections.abc import Collection, Iterator

import onnx

from rsdeploy_runtime.bundle.costs import LayerCost

_KEEP_SIGNS = {"Concat", "Identity", "MaxPool", "Slice"}


def count_costs(
    model: onnx.ModelProto, sign_inputs: Collection[str], fixed: bool
) -> Iterator[LayerCost]:
    """The cost of each convolution for one output pixel.

    Args:
        model: A stage's graph.
        sign_inputs: Which of its inputs are only plus and minus one.
        fixed: Whether it computes fixed features.
    """
    graph = model.graph
    makers: dict[str, onnx.NodeProto] = {name: node for node in graph.node for name in node.output}
    stored: dict[str, onnx.TensorProto] = {tensor.name: tensor for tensor in graph.initializer}
    shapes = {name: list(tensor.dims) for name, tensor in stored.items()}
    for value in graph.value_info:
        shapes[value.name] = [axis.dim_value for axis in value.type.tensor_type.shape.dim]

    def is_signs(name: str) -> bool:
        if name not in makers:
            return name in sign_inputs
        node = makers[name]
        if node.op_type in _KEEP_SIGNS:
            return all(map(is_signs, node.input if node.op_type == "Concat" else node.input[:1]))
        return node.op_type == "Where" and makers[node.input[0]].op_type == "GreaterOrEqual"

    def origin(name: str) -> onnx.TensorProto:
        """The stored tensor behind a weight. A Gather unpacks its indices."""
        while name not in stored:
            name = makers[name].input[1 if makers[name].op_type == "Gather" else 0]
        return stored[name]

    convolutions = [node for node in graph.node if node.op_type == "Conv"]
    for index, node in enumerate(convolutions, start=1):
        weights = origin(node.input[1])
        is_binary = weights.data_type == onnx.TensorProto.UINT8
        yield LayerCost(
            name=f"{graph.name}.{index}" if len(convolutions) > 1 else graph.name,
            kind="fixed" if fixed else "binary" if is_binary else "float",
            macs_per_pixel=math.prod(shapes[node.input[1]]),
            weight_bits=1 if is_binary else 32,
            activation_bits=1 if is_signs(node.input[0]) else 32,
            weight_bytes=len(weights.raw_data),
        )
