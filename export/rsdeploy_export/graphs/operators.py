"""The ONNX nodes for each ATen operator that a layer of ours may use.

A writer takes the builder, the operator's result and then its arguments, with a `Value` for each
tensor. It declares only the arguments that it can translate, so any other is a TypeError.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from onnx import helper
from torch import Tensor

from rsdeploy_export.graph_builder import GraphBuilder

_END = 2**31 - 1


class Value(str):
    """The name of a tensor in the graph, with that tensor as PyTorch computed it."""

    tensor: Tensor

    def __new__(cls, name: str, tensor: Tensor) -> "Value":
        value = super().__new__(cls, name)
        value.tensor = tensor
        return value


def _as_type(add: GraphBuilder, operand: Value | float, dtype: torch.dtype) -> str:
    """Return a tensor or a number in a type. Unlike PyTorch, ONNX promotes none."""
    numpy_type = torch.empty(0, dtype=dtype).numpy().dtype
    if not isinstance(operand, Value):
        return add.constant(np.array(operand, numpy_type))
    if operand.tensor.dtype == dtype:
        return operand
    return add("Cast", operand, to=helper.np_dtype_to_tensor_dtype(numpy_type))


def _elementwise(operator: str, add: GraphBuilder, result: Tensor, *operands: Value | float) -> str:
    return add(operator, *(_as_type(add, operand, result.dtype) for operand in operands))


def _compare(operator: str, add: GraphBuilder, _: Tensor, left: Value, right: Value | float) -> str:
    dtype = torch.result_type(left.tensor, right.tensor if isinstance(right, Value) else right)
    return add(operator, _as_type(add, left, dtype), _as_type(add, right, dtype))


def _where(add: GraphBuilder, result: Tensor, condition: Value, *choices: Value | float) -> str:
    return add("Where", condition, *(_as_type(add, choice, result.dtype) for choice in choices))


def _clamp(
    add: GraphBuilder,
    result: Tensor,
    values: Value,
    least: float | None = None,
    most: float | None = None,
) -> str:
    limits = (
        "" if limit is None else _as_type(add, limit, result.dtype) for limit in (least, most)
    )
    return add("Clip", _as_type(add, values, result.dtype), *limits)


def _reduce(
    operator: str,
    add: GraphBuilder,
    result: Tensor,
    values: Value,
    axes: Sequence[int],
    keeps_axes: bool = False,
) -> str:
    return add(operator, _as_type(add, values, result.dtype), axes, keepdims=int(keeps_axes))


def _argmax(
    add: GraphBuilder, _: Tensor, values: Value, axis: int, keeps_axis: bool = False
) -> str:
    return add("ArgMax", values, axis=axis, keepdims=int(keeps_axis))


def _largest(add: GraphBuilder, _: Any, values: Value, count: int, axis: int = -1) -> str:
    largest = add("TopK", values, [count], axis=axis)
    add.nodes[-1].output.append(add.new_name("indices"))  # ONNX requires this second output.
    return largest


def _reshape(add: GraphBuilder, result: Tensor, values: Value, *_: Any) -> str:
    return add("Reshape", values, result.shape)


def _permute(add: GraphBuilder, result: Tensor, values: Value, axes: Sequence[int]) -> str:
    return add("Transpose", values, perm=[axis % result.ndim for axis in axes])


def _transpose(add: GraphBuilder, result: Tensor, values: Value, first: int, second: int) -> str:
    axes = list(range(result.ndim))
    axes[first], axes[second] = axes[second], axes[first]
    return _permute(add, result, values, axes)


def _slice(
    add: GraphBuilder, _: Tensor, values: Value, axis: int, start: int = 0, end: int = _END
) -> str:
    # The bounds stay as the layer wrote them, so that -1 is the last pixel at any size.
    return add("Slice", values, [start], [min(end, _END)], [axis])


def _conv2d(
    add: GraphBuilder,
    _: Tensor,
    values: Value,
    weights: Value,
    bias: Value | None = None,
    strides: Sequence[int] = (1, 1),
    padding: Sequence[int] = (0, 0),
    dilations: Sequence[int] = (1, 1),
    groups: int = 1,
) -> str:
    sizes = {"kernel_shape": weights.tensor.shape[2:], "pads": [*padding, *padding]}
    inputs = filter(None, (values, weights, bias))
    return add("Conv", *inputs, **sizes, strides=strides, dilations=dilations, group=groups)


def _pool(
    operator: str,
    add: GraphBuilder,
    _: Tensor,
    values: Value,
    sides: Sequence[int],
    strides: Sequence[int] = (),
) -> str:
    return add(operator, values, kernel_shape=sides, strides=strides or sides)


def _repeat(add: GraphBuilder, _: Tensor, values: Value, size: None, scales: list[float]) -> str:
    modes = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
    return add("Resize", values, "", np.array([1, 1, *scales], np.float32), mode="nearest", **modes)


def _interpolate(
    add: GraphBuilder, _: Tensor, values: Value, size: None, on_corners: bool, scales: list[float]
) -> str:
    places = "align_corners" if on_corners else "half_pixel"
    modes = {"coordinate_transformation_mode": places, "mode": "linear"}
    return add("Resize", values, "", np.array([1, 1, *scales], np.float32), **modes)


_ELEMENTWISE = {
    **{name: name.title() for name in ("add", "sub", "mul", "div", "pow", "reciprocal", "sqrt")},
    **{name: name.title() for name in ("abs", "neg", "exp", "log", "round", "relu", "sigmoid")},
    "maximum": "Max",
    "minimum": "Min",
    # Only for booleans. TensorRT has no bitwise operators.
    **{f"bitwise_{name}": name.title() for name in ("and", "or", "not")},
}
_COMPARISONS = {
    "eq": "Equal",
    "ge": "GreaterOrEqual",
    "gt": "Greater",
    "le": "LessOrEqual",
    "lt": "Less",
}
_REDUCTIONS = {"amax": "ReduceMax", "amin": "ReduceMin", "mean": "ReduceMean", "sum": "ReduceSum"}

WRITERS: dict[str, Callable[..., str]] = {
    **{name: partial(_elementwise, operator) for name, operator in _ELEMENTWISE.items()},
    **{name: partial(_compare, operator) for name, operator in _COMPARISONS.items()},
    **{name: partial(_reduce, operator) for name, operator in _REDUCTIONS.items()},
    **dict.fromkeys(("flatten", "reshape", "view"), _reshape),
    **dict.fromkeys(("alias", "detach"), lambda add, _, values: values),
    "_to_copy": lambda add, result, values, **_: _as_type(add, values, result.dtype),
    "arange": lambda add, result, *_, **__: add.constant(result.numpy()),
    "argmax": _argmax,
    "avg_pool2d": partial(_pool, "AveragePool"),
    "cat": lambda add, _, parts, axis=0: add("Concat", *parts, axis=axis),
    "clamp": _clamp,
    "conv2d": _conv2d,
    "embedding": lambda add, _, table, indices: add("Gather", table, indices),
    "expand": lambda add, result, values, _: add("Expand", values, result.shape),
    "index_select": lambda add, _, values, axis, places: add("Gather", values, places, axis=axis),
    "matmul": lambda add, _, left, right: add("MatMul", left, right),
    "max_pool2d": partial(_pool, "MaxPool"),
    "ne": lambda add, *arguments: add("Not", _compare("Equal", add, *arguments)),
    "permute": _permute,
    "rsqrt": lambda add, _, values: add("Reciprocal", add("Sqrt", values)),
    "rsub": lambda add, result, right, left: _elementwise("Sub", add, result, left, right),
    "select": lambda add, _, values, axis, place: add("Gather", values, place, axis=axis),
    "slice": _slice,
    "softmax": lambda add, _, values, axis: add("Softmax", values, axis=axis),
    "topk": _largest,
    "transpose": _transpose,
    "unsqueeze": lambda add, _, values, axis: add("Unsqueeze", values, [axis]),
    "upsample_bilinear2d": _interpolate,
    "upsample_nearest2d": _repeat,
    "where": _where,
}
"""The writer of each ATen operator, by its name. It returns the operator's first result."""
