"""Users' own modules, which may hold any operator, go through PyTorch's exporter."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import onnx
import torch
from onnx.utils import Extractor
from torch import Tensor, nn

from rsdeploy_export.graph_builder import IR_VERSION, OPSET, PRODUCER
from rsdeploy_export.graphs.recording import InputShapes
from rsdeploy_export.layers import Layer
from rsdeploy_runtime.core import import_extra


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


def export_together(
    layers: Mapping[str, Layer], shapes: Mapping[str, InputShapes]
) -> dict[str, onnx.ModelProto]:
    """Return each layer's graph, from one call of the exporter."""
    inputs = {name: {f"{name}/{source}": source for source in shapes[name]} for name in layers}
    extractor = Extractor(
        export_onnx(
            _SideBySide(list(layers.values()), [len(shapes[name]) for name in layers]).eval(),
            tuple(torch.zeros(1, *shape) for name in layers for shape in shapes[name].values()),
            input_names=[unique for name in layers for unique in inputs[name]],
            output_names=[f"{name}/" for name in layers],
        )
    )
    return {
        name: _tidy(extractor.extract_model(list(inputs[name]), [f"{name}/"]), name, inputs[name])
        for name in layers
    }


def export_onnx(module: nn.Module, examples: tuple[Tensor, ...], **names: Any) -> onnx.ModelProto:
    """Return PyTorch's graph of a module, for the examples' shapes."""
    import_extra("onnxscript", "train")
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
