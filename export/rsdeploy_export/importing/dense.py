"""Rewrites a patch network so that it runs once over an image, and neighbours share their work.

A stride becomes a dilation of all later layers, and a linear layer a convolution. That is exact
unless a layer pads the patch, or treats its places differently in some other way.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import onnx
from onnx import helper
from onnx.reference import ReferenceEvaluator

from rsdeploy_export.graph_builder import (
    GraphBuilder,
    as_model,
    attributes_of,
    needed_for,
    opset_of,
)
from rsdeploy_export.importing.running import BANDS
from rsdeploy_runtime.core import Array

_MOVES = {"Flatten", "Gather", "Reshape", "Slice", "Squeeze", "Transpose", "Unsqueeze"}
_UNARY = {
    *("Abs", "Celu", "Clip", "Elu", "Erf", "Exp", "Gelu", "HardSigmoid", "HardSwish", "LeakyRelu"),
    *("Log", "Mish", "Neg", "Reciprocal", "Relu", "Selu", "Sigmoid", "Softplus", "Sqrt", "Tanh"),
}
_ELEMENTWISE = {"Add", "Div", "GreaterOrEqual", "Max", "Min", "Mul", "PRelu", "Pow", "Sub", "Where"}
_POOLS = {"AveragePool": "Mean", "MaxPool": "Max"}
_REDUCTIONS = {
    "GlobalAveragePool": "Mean",
    "GlobalMaxPool": "Max",
    "ReduceMean": "Mean",
    "ReduceMax": "Max",
}


class NotDenseError(Exception):
    """Says which layer has no dense form."""


@dataclass(frozen=True)
class _Map:
    """One tensor of the patch network, for every pixel's patch at once.

    Attributes:
        image: Holds a patch's tensor as `grid`, (channels, rows, columns), from its pixel onwards.
        spacing: The pixels from one of the grid's rows, and columns, to the next.
        extra: How many more rows and columns the image has than the final map.
        order: In the tensor's own shape, where each element lies in the grid. Reshaping,
            transposing and slicing change only this.
    """

    image: str
    grid: tuple[int, int, int]
    spacing: Array
    extra: Array
    order: Array

    @classmethod
    def plain(cls, image: str, shape: tuple[int, ...], spacing: Array, extra: Array) -> "_Map":
        """Describe a tensor whose last two axes are rows and columns, or a vector."""
        rows, columns = shape[-2:] if len(shape) > 3 else (1, 1)
        grid = math.prod(shape) // (rows * columns), rows, columns
        return cls(image, grid, spacing, extra, np.arange(math.prod(shape)).reshape(shape))


class DenseNetwork:
    """The dense form of an adapted model, found from its `inner_values` on one patch.

    Attributes:
        widest: After `add_to`, the most channels of any image.
    """

    def __init__(self, model: onnx.ModelProto, values: Mapping[str, Array]) -> None:
        self._model, self._values, self.widest = model, values, 1

    def add_to(self, add: GraphBuilder, bands: str) -> str:
        """Add the image of scores, which is smaller by a patch's side less one."""
        self._add, shape = add, self._values[BANDS].shape
        self._maps = {BANDS: _Map.plain(bands, shape, np.ones(2, int), np.array(shape[2:]) - 1)}
        for node in self._model.graph.node:
            if any(attribute.g.node for attribute in node.attribute):
                raise NotDenseError(f"it has a {node.op_type}")
            if self._maps.keys() & {*node.input} and node.op_type not in ("Shape", "Size"):
                made = self._maps[node.output[0]] = self._rewritten(node)
                self.widest = max(self.widest, made.grid[0])
        if self._model.graph.output[0].name not in self._maps:
            raise NotDenseError("its scores come from a second output of a layer")
        scores = self._arranged(self._maps[self._model.graph.output[0].name])
        return self._cut_to(scores, np.zeros(2, int))

    def _rewritten(self, node: onnx.NodeProto) -> _Map:
        kind, first = node.op_type, self._maps.get(node.input[0])
        if not all(name in self._values for name in node.input if name):
            raise NotDenseError(f"its {kind} takes a second output of a layer")
        if kind in _ELEMENTWISE:
            return self._elementwise(kind, [self._maps.get(n, self._values[n]) for n in node.input])
        if kind == "Concat":
            return self._concat(node)
        if first and not self._maps.keys() & {*node.input[1:]}:
            constants = [name and self._add.constant(self._values[name]) for name in node.input[1:]]
            if kind in ("Identity", "Dropout"):
                return first
            if kind in _MOVES:
                return replace(first, order=self._moved(node, first.order))
            if kind in _UNARY:
                image = self._add(kind, first.image, *constants, **attributes_of(node))
                return replace(first, image=image)
            if kind == "BatchNormalization":
                return self._batch_norm(node, first)
            if kind == "Conv" or kind in _POOLS:
                return self._sliding(node, first)
            if kind in _REDUCTIONS:
                return self._reduction(node, first)
            if kind in ("Gemm", "MatMul"):
                return self._linear(node, first)
            if kind.endswith("Softmax") and first.order.shape[:-1] == (1,):
                vector = self._arranged(first)
                return replace(vector, image=self._add(kind, vector.image, axis=1))
        raise NotDenseError(f"its {kind} has no dense form")

    def _moved(self, node: onnx.NodeProto, order: Array) -> Array:
        feeds = {name: self._values[name] for name in node.input if name} | {node.input[0]: order}
        evaluator: Any = ReferenceEvaluator(node, opsets={"": opset_of(self._model)})
        return np.asarray(evaluator.run(None, feeds)[0])

    def _arranged(self, tensor: _Map) -> _Map:
        """Return the same tensor, with an image that holds just it, and in its order."""
        shape = tensor.order.shape
        rows, columns = shape[-2:] if len(shape) > 3 else (1, 1)
        order = tensor.order.reshape(-1, rows, columns)
        channel, down, across = np.unravel_index(order, tensor.grid)
        start, channels = np.array([down.flat[0], across.flat[0]]), channel[:, 0, 0]
        if (
            shape[0] != 1
            or (channel != channels[:, None, None]).any()
            or (down != start[0] + np.arange(rows)[:, None]).any()
            or (across != start[1] + np.arange(columns)).any()
        ):
            raise NotDenseError("it mixes a patch's rows and columns with its other axes")
        top, left = skipped = start * tensor.spacing
        image = self._add.cut(tensor.image, int(top), int(left), 0, 0)
        if channels.tolist() != list(range(tensor.grid[0])):
            image = self._add("Gather", image, channels, axis=1)
        return _Map.plain(image, shape, tensor.spacing, tensor.extra - skipped)

    def _cut_to(self, tensor: _Map, extra: Array) -> str:
        return self._add.cut(tensor.image, 0, 0, *(tensor.extra - extra).tolist())

    def _aligned(self, kind: str, tensors: list[_Map]) -> list[_Map]:
        """Cut several branches' tensors to images of one size."""
        tensors = [self._arranged(tensor) for tensor in tensors]
        lattices = {(*t.grid[1:], *(t.spacing * (np.array(t.grid[1:]) > 1))) for t in tensors}
        if len(lattices) > 1:
            raise NotDenseError(f"its {kind} joins maps of different sizes")
        extra = np.min([tensor.extra for tensor in tensors], axis=0)
        return [
            replace(tensor, image=self._cut_to(tensor, extra), extra=extra) for tensor in tensors
        ]

    def _elementwise(self, kind: str, operands: list[_Map | Array]) -> _Map:
        tensors = [part for part in operands if isinstance(part, _Map)]
        shapes = [part.order.shape if isinstance(part, _Map) else part.shape for part in operands]
        if any(part.order.shape != np.broadcast_shapes(*shapes) for part in tensors):
            raise NotDenseError(f"its {kind} joins maps of different sizes")
        tensors = self._aligned(kind, tensors) if len(tensors) > 1 else tensors
        first, images = tensors[0], (part.image for part in tensors)
        channel = first.order // math.prod(first.grid[1:])

        def by_channel(constant: Array) -> Array:
            if constant.size == 1:
                return constant.reshape(())
            table = np.ones(first.grid[0], constant.dtype)
            table[channel] = constant
            if (table[channel] != constant).any():
                raise NotDenseError(f"its {kind} differs from place to place in the patch")
            return table.reshape(-1, 1, 1)

        inputs = [next(images) if isinstance(e, _Map) else by_channel(e) for e in operands]
        return replace(first, image=self._add(kind, *inputs))

    def _batch_norm(self, node: onnx.NodeProto, tensor: _Map) -> _Map:
        shape = -1, *[1] * (tensor.order.ndim - 2)
        scale, bias, mean, variance = (self._values[n].reshape(shape) for n in node.input[1:])
        scale = scale / np.sqrt(variance + np.float32(attributes_of(node).get("epsilon", 1e-5)))
        scaled = self._elementwise("Mul", [self._elementwise("Sub", [tensor, mean]), scale])
        return self._elementwise("Add", [scaled, bias])

    def _concat(self, node: onnx.NodeProto) -> _Map:
        shape = self._values[node.output[0]].shape
        if attributes_of(node)["axis"] % len(shape) != 1 or {*node.input} - self._maps.keys():
            raise NotDenseError("its Concat is not along the channels")
        parts = self._aligned("Concat", [self._maps[name] for name in node.input])
        image = self._add("Concat", *(part.image for part in parts), axis=1)
        return _Map.plain(image, shape, parts[0].spacing, parts[0].extra)

    def _sliding(self, node: onnx.NodeProto, tensor: _Map) -> _Map:
        """Add a convolution or a pool. The bands may be a third dimension, first or last."""
        rank = tensor.order.ndim - 2
        if rank < 2 or rank > 3:
            raise NotDenseError(f"its {node.op_type} has {rank} dimension{'s' * (rank > 1)}")
        places = tensor.order % math.prod(tensor.grid[1:])
        is_last = rank == 3 and bool(np.ptp(places[0, 0, :, 0, 0]))
        axes = [2, 0, 1] if is_last else list(range(rank))
        turn = [0, 1, *(2 + axis for axis in axes)]
        tensor = self._arranged(replace(tensor, order=tensor.order.transpose(turn)))
        given, is_conv = attributes_of(node), node.op_type == "Conv"
        kernel = self._values[node.input[1]].shape[2:] if is_conv else given["kernel_shape"]
        sizes = np.array(kernel)[axes]
        strides = np.array(given.get("strides", [1] * rank))[axes]
        dilations = np.array(given.get("dilations", [1] * rank))[axes]
        pads = np.reshape(given.get("pads", [0] * 2 * rank), (2, rank))[:, axes]
        shape = self._values[node.output[0]].transpose(turn).shape
        unpadded = (tensor.order.shape[2:] - (sizes - 1) * dilations - 1) // strides + 1
        is_same = given.get("auto_pad", b"").startswith(b"SAME") and (sizes > 1).any()
        if is_same or pads[:, -2:].any() or tuple(unpadded[-2:]) != shape[-2:]:
            raise NotDenseError(f"its {node.op_type} pads the patch")
        gaps = dilations[-2:] * tensor.spacing
        settings = {"strides": [*strides[:-2], 1, 1], "pads": pads.ravel()}
        if is_conv:
            if is_last:
                weights = self._add.constant(self._values[node.input[1]].transpose(turn))
            else:
                weights = self._weights(node.input[1])
            inputs = [weights, *(self._add.constant(self._values[n]) for n in node.input[2:] if n)]
            settings |= {"dilations": [*dilations[:-2], *gaps], "group": given.get("group", 1)}
            image = self._in_depth("Conv", tensor, inputs, settings)
        else:
            image = tensor.image
            if rank == 3:
                settings |= {k: given[k] for k in ("ceil_mode", "count_include_pad") if k in given}
                settings |= {"kernel_shape": [sizes[0], 1, 1]}
                settings |= {"dilations": [dilations[0], 1, 1]} if dilations[0] > 1 else {}
                image = self._in_depth(node.op_type, tensor, [], settings)
            image = self._window(_POOLS[node.op_type], image, sizes[-2:], gaps)
        extra = tensor.extra - (sizes[-2:] - 1) * gaps
        result = _Map.plain(image, shape, tensor.spacing * strides[-2:], extra)
        return replace(result, order=result.order.transpose(np.argsort(turn)))

    def _in_depth(
        self, kind: str, tensor: _Map, inputs: list[str], settings: dict[str, Any]
    ) -> str:
        """Add a layer that may have a third dimension, which an image keeps among its channels."""
        add, plain = self._add, {key: np.array(value).tolist() for key, value in settings.items()}
        if tensor.order.ndim == 4:
            return add(kind, tensor.image, *inputs, **plain)
        cube = add("Reshape", add("Unsqueeze", tensor.image, [1]), [*tensor.order.shape[:3], 0, 0])
        cube = add("Reshape", add(kind, cube, *inputs, **plain), [1, 1, -1, 0, 0])
        return add("Squeeze", cube, [1])

    def _weights(self, name: str) -> str:
        """Add weights with the nodes that make them, so that 1-bit weights stay packed."""
        graph = self._model.graph
        nodes, needed = needed_for(graph.node, {name})
        if BANDS in needed:  # They take only the input's shape, or they would not be constant.
            return self._add.constant(self._values[name])
        stored = [tensor for tensor in graph.initializer if tensor.name in needed]
        output = helper.make_empty_tensor_value_info(name)
        part = helper.make_graph(nodes, name, [], [output], stored)
        return self._add.inline(as_model(part, opset_of(self._model)), {})

    def _window(self, kind: str, image: str, sizes: Array, gaps: Array) -> str:
        """Add the Mean or the Max of shifted copies, as TensorRT has no dilated pools."""
        for axis in (0, 1):
            shifts = [int(gaps[axis]) * index for index in range(sizes[axis])]
            sides = [((s, 0, shifts[-1] - s, 0), (0, s, 0, shifts[-1] - s))[axis] for s in shifts]
            if len(shifts) > 1:
                image = self._add(kind, *(self._add.cut(image, *cuts) for cuts in sides))
        return image

    def _reduction(self, node: onnx.NodeProto, tensor: _Map) -> _Map:
        """Add a mean or a maximum over rows and columns, and maybe over a 3-D layer's bands."""
        rank, kind = tensor.order.ndim, _REDUCTIONS[node.op_type]
        axes = list(range(2 if node.op_type.startswith("Global") else 0, rank))
        if len(node.input) > 1 and node.input[1]:
            axes = sorted((self._values[node.input[1]] % rank).ravel().tolist())
        if len(axes) < 2 or not axes[0] > 0 or rank < 4:
            raise NotDenseError(f"its {node.op_type} is not over the rows and columns")
        order = np.moveaxis(tensor.order, axes, range(-len(axes), 0))
        order = order.reshape(1, -1, math.prod(order.shape[-len(axes) : -2]), *order.shape[-2:])
        tensor = self._arranged(replace(tensor, order=order))
        image, sizes = tensor.image, np.array(order.shape[-2:])
        if order.shape[2] > 1:
            pool = "AveragePool" if kind == "Mean" else "MaxPool"
            image = self._in_depth(pool, tensor, [], {"kernel_shape": [order.shape[2], 1, 1]})
        image = self._window(kind, image, sizes, tensor.spacing)
        extra = tensor.extra - (sizes - 1) * tensor.spacing
        vector = _Map.plain(image, order.shape[:2], tensor.spacing, extra)
        return replace(vector, order=vector.order.reshape(self._values[node.output[0]].shape))

    def _linear(self, node: onnx.NodeProto, tensor: _Map) -> _Map:
        given, weights = attributes_of(node), self._values[node.input[1]]
        if weights.ndim != 2 or tensor.order.size != tensor.order.shape[-1] or given.get("transA"):
            raise NotDenseError(f"its {node.op_type} is not on the whole patch")
        weights = weights if given.get("transB") else weights.T
        weights = weights * np.float32(given.get("alpha", 1))
        channel, down, across = np.unravel_index(tensor.order.ravel(), tensor.grid)
        start = np.array([down.min(), across.min()])
        sizes = np.array([down.max(), across.max()]) - start + 1
        kernel = np.zeros((len(weights), tensor.grid[0], *sizes), np.float32)
        places = channel, down - start[0], across - start[1]
        np.add.at(np.moveaxis(kernel, 0, 3), places, weights.T)
        bias = np.zeros(len(weights), np.float32)
        if len(node.input) > 2 and node.input[2]:
            bias += self._values[node.input[2]].ravel() * given.get("beta", 1)
        top, left = (start * tensor.spacing).tolist()
        image = self._add.cut(tensor.image, top, left, 0, 0)
        image = self._add("Conv", image, kernel, bias, dilations=tensor.spacing.tolist())
        extra = tensor.extra - (start + sizes - 1) * tensor.spacing
        vector = _Map.plain(image, (1, len(weights)), tensor.spacing, extra)
        return replace(vector, order=vector.order.reshape(self._values[node.output[0]].shape))
