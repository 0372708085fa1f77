"""Reads a user's ONNX file, and nothing outside its folder."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import onnx
from onnx import TensorProto, inliner
from onnx.external_data_helper import load_external_data_for_tensor

from rsdeploy_export.graph_builder import OPSET, all_nodes, opset_of
from rsdeploy_runtime.core import InputError, one_line

_AFTER_ARGMAX = {"Cast", "Identity", "Squeeze", "Transpose", "Unsqueeze"}


def read_onnx(path: Path) -> onnx.ModelProto:
    """Read and check a model, with its weights inside it, in standard operators of a new opset."""
    try:
        model = onnx.load_from_string(path.read_bytes())
        for tensor in _tensors(model):
            if tensor.data_location == TensorProto.EXTERNAL:
                _load_weights(tensor, path)
        onnx.checker.check_model(model)
        model = inliner.inline_local_functions(model) if model.functions else model
        for node in all_nodes(model.graph.node):
            if node.domain not in ("", "ai.onnx"):
                raise InputError(
                    f"{path} uses the operator {node.domain}.{node.op_type}, which is not a "
                    "standard one. Export it with standard operators, and without optimising it."
                )
        if opset_of(model) < OPSET:
            model = onnx.version_converter.convert_version(model, OPSET)
    except InputError:
        raise
    except Exception as error:  # Those of protobuf and onnx share no other base.
        raise InputError(
            f"Cannot read {path} as an ONNX model: {one_line(error)[:200]}. Check the name, or "
            "export the model again."
        ) from error
    return model


def without_argmax(model: onnx.ModelProto) -> onnx.ModelProto:
    """Make a model that ends in an ArgMax give the scores before it, which hold its confidence.

    Its shapes must have been inferred.
    """
    graph = model.graph
    makers = {name: node for node in graph.node for name in node.output}
    node = makers.get(graph.output[0].name) if len(graph.output) == 1 else None
    while node and node.op_type in _AFTER_ARGMAX:
        node = makers.get(node.input[0])
    if node and node.op_type == "ArgMax":
        for value in (*graph.input, *graph.value_info):
            if value.name == node.input[0] and value.type.tensor_type.HasField("shape"):
                graph.output[0].CopyFrom(value)
    return model


def _tensors(message: Any) -> Iterator[TensorProto]:
    """Yield all tensors, also those in constants, branches, functions and sparse tensors."""
    if isinstance(message, TensorProto):
        yield message
        return
    for field, value in message.ListFields():
        if field.message_type:
            for part in [value] if hasattr(value, "ListFields") else value:
                yield from _tensors(part)


def _load_weights(tensor: TensorProto, path: Path) -> None:
    folder = path.parent.resolve()
    for location in (entry.value for entry in tensor.external_data if entry.key == "location"):
        if folder not in (folder / location).resolve().parents:
            raise InputError(
                f"{path} refers to {location}, which lies outside its folder. Save the model "
                "with its weights beside it, or inside it."
            )
        if not (folder / location).is_file():
            raise InputError(f"{path} keeps its weights in {location}. Copy that file beside it.")
    load_external_data_for_tensor(tensor, str(folder))
    tensor.data_location = TensorProto.DEFAULT
    del tensor.external_data[:]
