"""Runs an adapted model in ONNX Runtime, to learn what it does."""

from collections.abc import Callable
from typing import Any

import onnx
import torch
from onnx import helper
from torch import Tensor

from rsdeploy_runtime.core import Array
from rsdeploy_runtime.model import open_session

BANDS = "bands"
"""The one input of an adapted model: (batch, bands, rows, columns)."""

Function = Callable[[Tensor], Tensor]

Draw = Callable[[int], Tensor]
"""Gives a random image of a side, as (1, bands, side, side)."""


def as_function(model: onnx.ModelProto) -> Function:
    """Like a PyTorch module, it fails with a RuntimeError."""
    sessions: list[Any] = []

    def run(bands: Tensor) -> Tensor:
        try:
            if not sessions:
                sessions.append(open_session(model.SerializeToString()))
            return torch.from_numpy(sessions[0].run(None, {BANDS: bands.numpy()})[0])
        except Exception as error:  # Its errors share no other base, and start with a preamble.
            raise RuntimeError(str(error).split("Status Message: ")[-1]) from None

    return run


def inner_values(model: onnx.ModelProto, bands: Array) -> dict[str, Array]:
    """What every node gives, and every constant, by name."""
    opened = onnx.ModelProto()
    opened.CopyFrom(model)
    names = [node.output[0] for node in model.graph.node]
    del opened.graph.output[:]
    opened.graph.output.extend(map(helper.make_empty_tensor_value_info, names))
    found = open_session(opened.SerializeToString()).run(names, {BANDS: bands})
    stored = {t.name: onnx.numpy_helper.to_array(t) for t in model.graph.initializer}
    return {BANDS: bands, **stored, **dict(zip(names, found, strict=True))}
