"""Writes a layer's graph by running its `forward` once, and noting each operator that it calls.

PyTorch's exporter takes seconds for that, as it must understand any program. Our layers have no
branch on a tensor's values, and few operators.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import onnx
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from rsdeploy_export.graph_builder import GraphBuilder, value_info
from rsdeploy_export.graphs.operators import WRITERS, Value
from rsdeploy_export.layers import Layer

InputShapes = Mapping[str, tuple[int, int, int]]
"""Each input's (channels, rows, columns), by its name."""


def record_graph(name: str, layer: Layer, shapes: InputShapes) -> onnx.ModelProto:
    """Return a layer's graph. Its buffers are stored as they are, so packed bits stay packed."""
    add = GraphBuilder()
    inputs = [Value(source, torch.zeros(1, *shape)) for source, shape in shapes.items()]
    stored = [
        Value(add.constant(tensor.detach().numpy()), tensor)
        for tensor in (*layer.parameters(), *layer.buffers())
    ]
    recorder = _Recorder(add, [*inputs, *stored])
    # In inference mode, conv2d, matmul and their like arrive whole, and not as their parts.
    with torch.inference_mode(), recorder:
        output = recorder.value_of(layer.eval()(*(value.tensor for value in inputs)))
    declared = [value_info(value, value.tensor.shape) for value in inputs]
    model = add.model(name, declared, {output: value_info(name, output.tensor.shape)})
    return onnx.shape_inference.infer_shapes(model, check_type=True, strict_mode=True)


class _Recorder(TorchDispatchMode):
    """Adds the nodes of each ATen operator that runs while it is active."""

    def __init__(self, add: GraphBuilder, known: Sequence[Value]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        # A value keeps its tensor alive, so no other tensor gets the same id.
        self._add, self._values = add, {id(value.tensor): value for value in known}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Decline PyTorch's shield against `torch.compile`, whose import takes a second."""
        return False

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        options, write = kwargs or {}, WRITERS.get(operator.overloadpacket.__name__)
        if write is None:
            with self:
                result = operator.decompose(*args, **options)
            if result is NotImplemented:
                raise NotImplementedError(f"{operator} has no writer in graphs/operators.py.")
            return result
        result = operator(*args, **options)
        first = result[0] if isinstance(result, tuple) else result
        name = write(self._add, first, *map(self._argument, args), **options)
        self._values[id(first)] = Value(name, first)
        return result

    def value_of(self, tensor: Tensor) -> Value:
        if id(tensor) not in self._values:
            raise NotImplementedError("A layer uses a tensor that is neither input nor buffer.")
        return self._values[id(tensor)]

    def _argument(self, given: Any) -> Any:
        if isinstance(given, list):
            return [*map(self._argument, given)]
        return self.value_of(given) if isinstance(given, Tensor) else given
