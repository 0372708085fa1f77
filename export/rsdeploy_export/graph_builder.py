"""Writes ONNX graphs node by node, for images of any size."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from rsdeploy_runtime.core import Array, Shape

OPSET, PRODUCER = 18, "rsdeploy"
IR_VERSION = 8  # The oldest that has this opset, so that a device's older runtime reads it.

Operand = str | float | Sequence[int] | Array
"""A value's name, or a constant. Python's integers become int64, and its floats float32."""

_END = 2**31 - 1
_MOST_FOLDED = 64  # Elements. Larger constants stay as they are stored, so that bits stay packed.

# PyTorch's exporter spells every number as a chain of these.
_FOLDS: dict[str, Callable[..., Any]] = {
    "Cast": lambda x, to, **_: x.astype(helper.tensor_dtype_to_np_dtype(to)),
    "CastLike": lambda x, like, **_: x.astype(like.dtype),
    "Concat": lambda *parts, axis: np.concatenate(parts, axis),
    "Identity": lambda x: x,
    "Reshape": lambda x, to, **_: x.reshape([n or x.shape[i] for i, n in enumerate(to)]),
}


class GraphBuilder:
    """Collects nodes. Images are float32 of (1, channels, rows, columns); sizes int64 of (1,).

    Attributes:
        scope: What the names of new nodes start with.
    """

    def __init__(self, opset: int = OPSET) -> None:
        self.opset, self.scope = opset, ""
        self.nodes: list[onnx.NodeProto] = []
        self._constants: dict[str, Array] = {}
        self._by_content: dict[tuple[Any, ...], str] = {}
        self._numbers = itertools.count()

    def __call__(self, operator: str, *inputs: Operand, **attributes: Any) -> str:
        """Add a node, and return its output."""
        name = self.new_name(operator)
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        self.nodes.append(helper.make_node(operator, names, [name], name, **attributes))
        return name

    def new_name(self, kind: str) -> str:
        return f"{self.scope}/{kind}{next(self._numbers)}"

    def constant(self, value: Any) -> str:
        """Add a constant, and return its name. Equal ones are stored once."""
        array = np.asarray(value)
        if array.dtype == np.float64 and not isinstance(value, np.ndarray):
            array = array.astype(np.float32)
        key = array.dtype.str, array.shape, array.tobytes()
        if key not in self._by_content:
            self._by_content[key] = self.new_name("constant")
            self._constants[self._by_content[key]] = array
        return self._by_content[key]

    def floats(self, value: str) -> str:
        return self("Cast", value, to=TensorProto.FLOAT)

    def cut(self, image: str, top: int, left: int, bottom: int, right: int) -> str:
        """Cut so many pixels off each side of an image."""
        if not (top or left or bottom or right):
            return image
        return self("Slice", image, [top, left], [-bottom or _END, -right or _END], [2, 3])

    def crop(self, image: str, by: int) -> str:
        return self.cut(image, by, by, by, by)

    def sizes(self, image: str) -> list[str]:
        """Return an image's rows and its columns."""
        shape = self("Shape", image)
        return [self("Gather", shape, [axis]) for axis in (2, 3)]

    def count_to(self, size: str) -> str:
        """Return the whole numbers below a size."""
        return self("Range", 0, self("Squeeze", size, [0]), 1)

    def remainder(self, numbers: str, divisor: Operand) -> str:
        """Return the remainders of whole numbers that are not negative."""
        return self("Sub", numbers, self("Mul", self("Div", numbers, divisor), divisor))

    def pick(self, image: str, places: str) -> str:
        """Return an image's pixels at (rows, columns) of places, which count them row by row."""
        return self("Gather", self("Reshape", image, [0, 0, -1]), places, axis=2)

    def inline(self, model: onnx.ModelProto, inputs: Mapping[str, str], output: str = "") -> str:
        """Add a model's nodes on values for its inputs. Return that output, or else its first."""
        if opset_of(model) != self.opset:
            model = onnx.version_converter.convert_version(model, self.opset)
        names = {"": "", **inputs}
        self._copy_nodes(model.graph, names)
        return names[output or model.graph.output[0].name]

    def in_windows(
        self,
        body: Callable[["GraphBuilder", list[str]], str],
        images: Sequence[str],
        taken: Shape,
        given: tuple[int, int, int],
    ) -> str:
        """Apply a function of one fixed size to images of any size, in a loop over windows.

        Args:
            body: Adds the function's nodes, on a window of each image.
            images: The inputs, all of one size.
            taken: The rows and columns of a window.
            given: The channels, rows and columns that the function makes of one.
        """
        channels, *strides = given
        sizes = self.sizes(images[0])
        results = [self("Sub", n, [t - s]) for n, t, s in zip(sizes, taken, strides, strict=True)]
        counts = [
            self("Div", self("Add", size, [stride - 1]), [stride])
            for size, stride in zip(results, strides, strict=True)
        ]
        inner, turn, going = self.subgraph(), self.new_name("turn"), self.new_name("going")
        corner = inner("Div", turn, counts[1]), inner.remainder(turn, counts[1])
        # The last windows overhang. They repeat the edge, and that part of the result is dropped.
        lines = []
        for index, stride, side, size in zip(corner, strides, taken, sizes, strict=True):
            line = inner("Add", inner("Mul", index, [stride]), np.arange(side))
            lines.append(inner("Min", line, self("Sub", size, [1])))
        places = inner("Add", inner("Unsqueeze", inner("Mul", lines[0], sizes[1]), [1]), lines[1])
        flat = [self("Reshape", image, [0, 0, -1]) for image in images]
        result = body(inner, [inner("Gather", image, places, axis=2) for image in flat])
        outputs = [
            value_info(inner("Identity", np.array(True)), [], TensorProto.BOOL),
            value_info(inner("Reshape", result, given), given),
        ]
        inputs = [value_info(turn, [], TensorProto.INT64), value_info(going, [], TensorProto.BOOL)]
        loop = helper.make_graph(inner.nodes, self.new_name("window"), inputs, outputs)
        stacked = self("Loop", self("Squeeze", self("Mul", *counts), [0]), "", body=loop)
        stacked = self("Reshape", stacked, self("Concat", *counts, given, axis=0))
        covered = [self("Mul", n, [stride]) for n, stride in zip(counts, strides, strict=True)]
        in_order = self("Transpose", stacked, perm=[2, 0, 3, 1, 4])
        joined = self("Reshape", in_order, self("Concat", [1, channels], *covered, axis=0))
        return self("Slice", joined, [0, 0], self("Concat", *results, axis=0), [2, 3])

    def subgraph(self) -> "GraphBuilder":
        """Make a builder for a branch or a loop's body, which sees this one's values."""
        inner = copy.copy(self)
        inner.nodes = []
        return inner

    def model(
        self,
        name: str,
        inputs: Sequence[onnx.ValueInfoProto],
        outputs: Mapping[str, onnx.ValueInfoProto],
    ) -> onnx.ModelProto:
        """Make the model that gives these values under new names, with only what they need."""
        ends = [helper.make_node("Identity", [value], [to.name]) for value, to in outputs.items()]
        nodes, needed = needed_for([*self.nodes, *ends], {to.name for to in outputs.values()})
        stored = [numpy_helper.from_array(a, n) for n, a in self._constants.items() if n in needed]
        graph = helper.make_graph(nodes, name, inputs, list(outputs.values()), stored)
        return as_model(graph, self.opset)

    def _copy_nodes(self, graph: onnx.GraphProto, names: dict[str, str]) -> None:
        names |= {name: self.constant(array) for name, array in constants_of(graph).items()}
        for node in graph.node:
            inputs, attributes = [names[name] for name in node.input], attributes_of(node)
            known = [self._constants.get(name) for name in inputs]
            if node.op_type == "Constant":
                (value,) = attributes.values()
                is_tensor = isinstance(value, TensorProto)
                value = numpy_helper.to_array(value) if is_tensor else value
                names[node.output[0]] = self.constant(value)
            elif node.op_type in _FOLDS and all(map(_is_foldable, known)):
                names[node.output[0]] = self.constant(_FOLDS[node.op_type](*known, **attributes))
            else:
                outputs = [name and self.new_name(node.op_type) for name in node.output]
                copied = helper.make_node(node.op_type, inputs, outputs, outputs[0])
                for attribute in node.attribute:
                    if attribute.type == onnx.AttributeProto.GRAPH:
                        body = self._copy_graph(attribute.g, names)
                        attribute = helper.make_attribute(attribute.name, body)
                    copied.attribute.append(attribute)
                names.update(zip(node.output, outputs, strict=True))
                self.nodes.append(copied)

    def _copy_graph(self, graph: onnx.GraphProto, outer: Mapping[str, str]) -> onnx.GraphProto:
        inner = self.subgraph()
        inputs, outputs = copy.deepcopy([*graph.input]), copy.deepcopy([*graph.output])
        names = {**outer, **{value.name: self.new_name("input") for value in inputs}}
        inner._copy_nodes(graph, names)
        for value in inputs:
            value.name = names[value.name]
        for value in outputs:
            value.name = inner("Identity", names[value.name])
        return helper.make_graph(inner.nodes, self.new_name("graph"), inputs, outputs)


def _is_foldable(constant: Array | None) -> bool:
    """Tell whether a constant is small, or 8- or 16-bit weights, which TensorRT wants as floats."""
    if constant is None:
        return False
    return 0 < constant.size <= _MOST_FOLDED or constant.dtype in (np.int8, np.int16)


def value_info(
    name: str, shape: Sequence[int | str | None], kind: int = TensorProto.FLOAT
) -> onnx.ValueInfoProto:
    """Describe an input or an output. A size that varies has a name, or is None."""
    return helper.make_tensor_value_info(name, kind, list(shape))


def shape_of(value: onnx.ValueInfoProto) -> list[int]:
    """Return a value's shape, with 0 for a size that varies."""
    return [max(axis.dim_value, 0) for axis in value.type.tensor_type.shape.dim]


def attributes_of(node: onnx.NodeProto) -> dict[str, Any]:
    """Return a node's attributes by name."""
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def constants_of(graph: onnx.GraphProto) -> dict[str, Array]:
    """Return a graph's stored tensors by name."""
    return {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}


def as_model(graph: onnx.GraphProto, opset: int) -> onnx.ModelProto:
    """Wrap a graph of standard operators as a model."""
    opsets = [helper.make_opsetid("", opset)]
    oldest = max(IR_VERSION, helper.find_min_ir_version_for(opsets))
    return helper.make_model(graph, opset_imports=opsets, ir_version=oldest, producer_name=PRODUCER)


def needed_for(
    nodes: Sequence[onnx.NodeProto], outputs: set[str]
) -> tuple[list[onnx.NodeProto], set[str]]:
    """Return the nodes that make these values, in order, and every value that they take."""
    kept, needed = [], set(outputs)
    for node in reversed(nodes):
        if needed.intersection(node.output):
            kept.append(node)
            needed.update(value for inner in all_nodes([node]) for value in inner.input)
    return kept[::-1], needed


def opset_of(model: onnx.ModelProto) -> int:
    """Return the version of a model's standard operators; 0 if it names none."""
    return max((o.version for o in model.opset_import if o.domain in ("", "ai.onnx")), default=0)


def all_nodes(nodes: Sequence[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    """Yield these nodes, and those in their branches and loops."""
    for node in nodes:
        yield node
        for attribute in node.attribute:
            for graph in (attribute.g, *attribute.graphs):
                yield from all_nodes(graph.node)
