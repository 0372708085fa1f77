"""Finds the step of a graph through which a pixel depends on the whole image.

A mean, a norm or attention over the image may move the scores too little to be seen in them. But
somewhere one value must reach many pixels, and more of them in a larger image. So each node is run
alone, on made-up inputs of the right shapes, to count the outputs that a single input moves. The
count does not depend on the weights before the node or after it.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper

from rsdeploy_export.graph_builder import all_nodes, as_model, attributes_of, constants_of, opset_of
from rsdeploy_export.importing.running import runner
from rsdeploy_runtime.core import Array

# These look at their first input through a window of fixed size, which a small image may cut.
_WINDOWED = {"AveragePool", "Conv", "ConvInteger", "ConvTranspose", "LpPool", "MaxPool"}
_WINDOWED |= {"QLinearConv"}
# How many of their first inputs these take the values of. Of the others they take a shape or type.
_INPUTS_READ = {"CastLike": 1, "EyeLike": 0, "Shape": 0, "Size": 0}
_SPIKE = 1e4
_SPIKES_IN_A_TRIAL = 2

_Values = dict[str, Any]
"""Arrays, or sequences of them, by name."""

_Node = Callable[[_Values], list[Any]]


def step_over_whole_image(
    small: tuple[onnx.ModelProto, Array], large: tuple[onnx.ModelProto, Array]
) -> str | None:
    """Name the operator that spreads a value further in the larger of two images, if any does.

    Each image comes with the model's graph for its size. A RuntimeError says that one cannot run.
    """
    in_small = dict(_numbered_spreads(*small))
    for (operator, number), spread in _numbered_spreads(*large):
        if spread > max(in_small.get((operator, number), spread), _SPIKES_IN_A_TRIAL):
            return operator
    return None


def _numbered_spreads(
    model: onnx.ModelProto, image: Array
) -> Iterator[tuple[tuple[str, int], int]]:
    """Yield each spread with its operator, and the number of its node among that operator's."""
    seen: Counter[str] = Counter()
    name = model.graph.input[0].name
    for operator, spread in _spreads(model.graph, {name: image}, {name}, opset_of(model)):
        seen[operator] += 1
        yield (operator, seen[operator]), spread


def _spreads(
    graph: onnx.GraphProto, values: _Values, from_image: set[str], opset: int
) -> Iterator[tuple[str, int]]:
    """Run a graph node by node, and yield how many outputs of each a value from the image moves.

    `values` holds the graph's inputs, and `from_image` names those that the pixels' values decide.
    """
    values = values | constants_of(graph)
    from_image = set(from_image)
    taken = [[name for part in all_nodes([node]) for name in part.input] for node in graph.node]
    last_use = {name: index for index, names in enumerate(taken) for name in names}
    for index, (node, names) in enumerate(zip(graph.node, taken, strict=True)):
        inputs = {name: values[name] for name in names if name in values}
        run = _alone(node, inputs, opset)
        outputs = dict(zip(filter(None, node.output), run(inputs), strict=True))
        read = names[: _INPUTS_READ.get(node.op_type)]
        if varying := [name for name in inputs if name in from_image and name in read]:
            for body, fed, origins in _first_turn(node, inputs):
                inside = from_image | {name for name in origins if origins[name] in from_image}
                yield from _spreads(body, inputs | fed, inside, opset)
            if node.op_type == "Resize":
                yield node.op_type, outputs[node.output[0]].size // inputs[node.input[0]].size
            elif node.op_type not in _WINDOWED or varying != names[:1]:
                yield node.op_type, _spread(run, inputs, varying)
            from_image.update(outputs)
        values = {n: value for n, value in (values | outputs).items() if last_use.get(n, 0) > index}


def _first_turn(
    node: onnx.NodeProto, inputs: _Values
) -> Iterator[tuple[onnx.GraphProto, _Values, dict[str, str]]]:
    """Yield the subgraph that a node runs first, its inputs, and the outer values behind those."""
    settings = attributes_of(node) if node.op_type in ("If", "Loop", "Scan") else {}
    if node.op_type == "If":
        yield settings["then_branch" if inputs[node.input[0]].item() else "else_branch"], {}, {}
    elif settings:
        given = [inputs.get(name) for name in node.input]
        if node.op_type == "Loop":
            given[:2] = np.array(0, np.int64), np.array(True)
        else:
            count = settings["num_scan_inputs"]
            axes = settings.get("scan_input_axes", [0] * count)
            scanned = zip(node.input[-count:], axes, strict=True)
            given[-count:] = [np.asarray(inputs[name].take(0, axis)) for name, axis in scanned]
        names = [value.name for value in settings["body"].input]
        fed, origins = zip(names, given, strict=True), zip(names, node.input, strict=True)
        yield settings["body"], dict(fed), dict(origins)


def _spread(run: _Node, inputs: _Values, varying: Sequence[str]) -> int:
    """Count the most outputs that change with the first and the last value of one input."""
    arrays = {name: inputs[name] for name in varying if isinstance(inputs[name], np.ndarray)}
    most = 0
    # A maximum or a comparison shows only one of the two trials.
    for is_upward in (True, False):
        flat = {
            name: np.full_like(array, _level(array, is_upward, number))
            for number, (name, array) in enumerate(arrays.items())
        }
        try:
            before = run(inputs | flat)
            if _count_changes(before, run(inputs | flat)):  # Chance is refused for what it is.
                return 0
            for name, array in flat.items():
                after = run(inputs | flat | {name: _with_spikes(array, is_upward)})
                most = max(most, _count_changes(before, after))
        except RuntimeError:  # Such as for an index that is out of range.
            continue
    return most


def _level(array: Array, is_upward: bool, number: int) -> int:
    """Choose the value that fills an input. In one trial each input of floats has another."""
    if array.dtype == bool:
        return is_upward
    return 1 + number if is_upward and array.dtype.kind == "f" else 1


def _with_spikes(flat: Array, is_upward: bool) -> Array:
    spiked = flat.copy()
    if flat.size and flat.dtype.kind == "f":
        spiked.flat[[0, -1]] = _SPIKE if is_upward else -_SPIKE
    elif flat.size:
        spiked.flat[[0, -1]] = not flat.flat[0]
    return spiked


def _count_changes(before: Any, after: Any) -> int:
    """Count the values that differ between two arrays, or lists of them. NaN equals NaN."""
    if isinstance(before, list):
        return sum(map(_count_changes, before, after))
    if before.shape != after.shape:
        return 0
    return int(((before != after) & ((before == before) | (after == after))).sum())


def _alone(node: onnx.NodeProto, inputs: Mapping[str, Any], opset: int) -> _Node:
    """Make a function of one node, for inputs like these. It fails with a RuntimeError."""
    outputs = [helper.make_empty_tensor_value_info(name) for name in node.output if name]
    graph = helper.make_graph([node], "node", [*map(_described, inputs, inputs.values())], outputs)
    return runner(as_model(graph, opset))


def _described(name: str, value: Any) -> onnx.ValueInfoProto:
    if isinstance(value, list):
        kind = helper.np_dtype_to_tensor_dtype(value[0].dtype if value else np.dtype(np.float32))
        return helper.make_tensor_sequence_value_info(name, kind, None)
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(value.dtype), None)
