"""Runs an adapted model in ONNX Runtime, to learn what it does."""

from collections.abc import Callable
from functools import cache
from typing import Any

import onnx
import torch
from onnx import helper

from rsdeploy_export.graph_builder import constants_of
from rsdeploy_export.reach import Function
from rsdeploy_runtime.core import Array
from rsdeploy_runtime.model import open_session

BANDS = "bands"
"""The one input of an adapted model: (batch, bands, rows, columns)."""


def runner(model: onnx.ModelProto) -> Callable[[dict[str, Any]], list[Any]]:
    """Make a function from a model's inputs to its outputs, which fails with a RuntimeError."""
    session = cache(lambda: open_session(model.SerializeToString()))

    def run(inputs: dict[str, Any]) -> list[Any]:
        try:
            return list(session().run(None, inputs))
        except Exception as error:  # Its errors share no other base, and start with a preamble.
            raise RuntimeError(str(error).split("Status Message: ")[-1]) from None

    return run


def as_function(model: onnx.ModelProto) -> Function:
    """Make an adapted model callable as a PyTorch module is."""
    run = runner(model)
    return lambda bands: torch.from_numpy(run({BANDS: bands.numpy()})[0])


def inner_values(model: onnx.ModelProto, bands: Array) -> dict[str, Array]:
    """Return what every node gives, and every constant, by name."""
    opened = onnx.ModelProto()
    opened.CopyFrom(model)
    names = [node.output[0] for node in model.graph.node]
    del opened.graph.output[:]
    opened.graph.output.extend(map(helper.make_empty_tensor_value_info, names))
    outputs = open_session(opened.SerializeToString()).run(names, {BANDS: bands})
    return {BANDS: bands, **constants_of(model.graph), **dict(zip(names, outputs, strict=True))}
