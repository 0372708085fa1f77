"""Counts each layer's cost from the exported graph."""

import math
from collections.abc import Collection, Iterator

import onnx

from rsdeploy_export.graph_builder import attributes_of, shape_of
from rsdeploy_runtime.model import LayerCost

COUNTED_OPERATORS = {"AveragePool", "Conv", "ConvTranspose", "Gemm", "MatMul"}
_KEEP_SIGNS = {"Identity", "MaxPool", "Reshape", "Slice", "Transpose"}
_COMBINE_SIGNS = {"Concat", "Mul"}
_WEIGHTS = {
    int(onnx.TensorProto.UINT8): ("binary", 1),
    int(onnx.TensorProto.INT8): ("integer", 8),
    int(onnx.TensorProto.INT16): ("integer", 16),
}


def count_costs(
    model: onnx.ModelProto, sign_inputs: Collection[str], fixed: bool, spacing: int = 1
) -> Iterator[LayerCost]:
    """Yield the cost of each convolution, matrix product and mean pool, for one pixel.

    Args:
        model: A stage's graph.
        sign_inputs: Which of its inputs are only plus and minus one.
        fixed: Whether it computes fixed features.
        spacing: The pixels from one of its outputs to the next.
    """
    graph = onnx.shape_inference.infer_shapes(model).graph
    makers: dict[str, onnx.NodeProto] = {name: node for node in graph.node for name in node.output}
    stored: dict[str, onnx.TensorProto] = {tensor.name: tensor for tensor in graph.initializer}
    shapes: dict[str, list[int]] = {name: list(tensor.dims) for name, tensor in stored.items()}
    shapes |= {v.name: shape_of(v) for v in (*graph.input, *graph.value_info, *graph.output)}
    places = math.prod(shapes[graph.output[0].name][2:])

    def made_by(name: str) -> str:
        return str(makers[name].op_type) if name in makers else ""

    def is_signs(name: str) -> bool:
        if name not in makers:
            return name in sign_inputs
        node = makers[name]
        if node.op_type in _KEEP_SIGNS | _COMBINE_SIGNS:
            return all(map(is_signs, node.input[: None if node.op_type in _COMBINE_SIGNS else 1]))
        return node.op_type == "Where" and made_by(node.input[0]) == "GreaterOrEqual"

    def bits(name: str) -> int:
        """Return the bits of a layer's input. Rounded signs still say one of two things."""
        if made_by(name) != "Round":
            return 1 if is_signs(name) else 32
        while made_by(name) in ("Round", "Clip", "Max", "Min", "Mul"):
            name = makers[name].input[0]
        return 1 if is_signs(name) else 8

    def origin(name: str) -> onnx.TensorProto | None:
        """Return the stored tensor behind a weight. A Gather unpacks its indices."""
        while name in makers and makers[name].input:
            name = makers[name].input[1 if makers[name].op_type == "Gather" else 0]
        return stored.get(name)

    def macs(node: onnx.NodeProto) -> float:
        output = shapes[node.output[0]]
        if node.op_type == "MatMul":
            return math.prod(output) * shapes[node.input[0]][-1] / places
        if node.op_type == "Gemm":
            return output[0] * math.prod(shapes[node.input[1]]) / places
        # Behind strides there is one place for several pixels. Margins are not counted.
        image = shapes[node.input[0]] if node.op_type == "ConvTranspose" else output
        coarser = 4 ** max(0, math.floor(math.log(places / math.prod(image[-2:]), 4) + 0.9))
        if node.op_type != "AveragePool":  # Its batch is the positions of a 3-D convolution.
            depth = math.prod(image[2:-2])
            return float(output[0] * depth * math.prod(shapes[node.input[1]]) / coarser)
        return float(output[1] * math.prod(attributes_of(node)["kernel_shape"]) / coarser)

    counted = [node for node in graph.node if node.op_type in COUNTED_OPERATORS]
    for index, node in enumerate(counted, start=1):
        weights = origin(node.input[1]) if len(node.input) > 1 else None
        if node.op_type == "MatMul":
            weights = next((stored[name] for name in node.input if name in stored), None)
        kind, weight_bits = _WEIGHTS.get(weights.data_type if weights else 0, ("float", 32))
        is_fixed = fixed or node.op_type == "AveragePool"
        yield LayerCost(
            name=f"{graph.name}.{index}" if len(counted) > 1 else graph.name,
            kind="fixed" if is_fixed else kind,
            macs_per_pixel=math.ceil(macs(node) / spacing**2),
            weight_bits=weight_bits,
            activation_bits=16 if weight_bits == 16 else bits(node.input[0]),
            weight_bytes=0 if weights is None else len(weights.raw_data),
        )
