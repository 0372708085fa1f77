"""The runtime's operators on superpixels, in standard ONNX operators that TensorRT takes.

A pixel joins one of its block's four corners, so nothing is scattered. The four choices lie along
the batch axis, and a sum over a seed's pixels is four pools, shifted against each other.
"""

from collections.abc import Sequence

import numpy as np
from onnx import TensorProto

from rsdeploy_export.graph_builder import GraphBuilder
from rsdeploy_runtime.model import LINK_SIDE, NO_SEGMENT, Stage

_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))  # Down and across, in the order of their numbers.
_NUMBERS = np.arange(4, dtype=np.float32).reshape(4, 1, 1, 1)
_FAR = 1e15  # Where an empty seed lies, so that no pixel joins it.


def add_operator(add: GraphBuilder, stage: Stage, inputs: Sequence[str], channels: int) -> str:
    """Add a stage that is no ONNX graph. `channels` counts those of all its inputs."""
    lattice = _Lattice(add, stage.step // stage.scale)
    match stage.operator:
        case "segment":
            return _segment(add, lattice, stage, inputs, channels - 1)
        case "segment_mean":
            return lattice.spread(lattice.means(*inputs), add.crop(inputs[1], lattice.step))
        case "node_mean":
            return lattice.means(*inputs)
        case "node_spread":
            return lattice.spread(*inputs)
        case _:
            return _adjacency(add, lattice, *inputs)


class _Lattice:
    """Blocks of `step` pixels. `corners` has the number of each pixel's corner, as a float."""

    def __init__(self, add: GraphBuilder, step: int) -> None:
        self._add, self.step = add, step

    def lines(self, image: str) -> list[str]:
        """Return the numbers of its rows, as (rows, 1), and of its columns."""
        add = self._add
        rows, columns = map(add.count_to, add.sizes(image))
        return [add("Unsqueeze", rows, [1]), columns]

    def pool(self, values: str, corners: str) -> str:
        """Return the sum over each inner seed's pixels, divided by a block's area."""
        add, window = self._add, [self.step] * 2
        chosen = add("Mul", values, add.floats(add("Equal", corners, _NUMBERS)))
        blocks = add("AveragePool", chosen, kernel_shape=window, strides=window)
        parts = [
            add.cut(add("Gather", blocks, [number]), 1 - down, 1 - across, down, across)
            for number, (down, across) in enumerate(_CORNERS)
        ]
        return add("Sum", *parts)

    def means(self, values: str, corners: str) -> str:
        """Average each inner seed's pixels; 0 without any."""
        add = self._add
        counts = self.pool(add.constant(1.0), corners)
        return add("Div", self.pool(values, corners), add("Max", counts, 0.5 / self.step**2))

    def at_corners(self, nodes: str) -> str:
        """Give each pixel the nodes on its block's four corners."""
        add = self._add
        parts = [add.cut(nodes, down, across, 1 - down, 1 - across) for down, across in _CORNERS]
        scales = np.array([1, 1, self.step, self.step], np.float32)
        return add("Resize", add("Concat", *parts, axis=0), "", scales, mode="nearest")

    def node_numbers(self, corners: str, width: str) -> str:
        """Return each pixel's node in a grid of this width, as (rows, columns)."""
        add = self._add
        rows, columns = (add("Div", line, self.step) for line in self.lines(corners))
        corner = add("Squeeze", add("Min", corners, 3.0), [0, 1])
        corner = add("Cast", corner, to=TensorProto.INT64)
        rows = add("Add", rows, add("Div", corner, 2))
        return add("Add", add("Mul", rows, width), add("Add", columns, add.remainder(corner, 2)))

    def spread(self, nodes: str, corners: str) -> str:
        """Return each pixel's node; 0 without one."""
        add = self._add
        pixels = add.pick(nodes, self.node_numbers(corners, add.sizes(nodes)[1]))
        return add("Where", add("Less", corners, 4.0), pixels, 0.0)


def _segment(
    add: GraphBuilder, lattice: _Lattice, stage: Stage, inputs: Sequence[str], channels: int
) -> str:
    *guides, valid = inputs
    step = lattice.step
    ones = add("Expand", 1.0, add("Shape", valid))
    down, across = (
        add("Mul", ones, add("Add", add.floats(add.remainder(line, step)), 0.5))
        for line in lattice.lines(valid)
    )
    is_lower, is_right = (add.floats(add("Greater", place, step / 2)) for place in (down, across))
    corners = add("Sum", is_lower, is_lower, is_right)
    # A pixel's features: its guides, its offset from each corner, and a 1 that counts it.
    origins = np.zeros((4, channels + 3, 1, 1), np.float32)
    origins[:, channels:-1, 0, 0] = step * np.array(_CORNERS)
    features = add("Sub", add("Concat", *guides, down, across, ones, axis=1), origins)
    weights = np.ones((channels + 3, 1, 1), np.float32)
    weights[channels:-1] = (stage.settings["compactness"] / step) ** 2
    has_data = add("Greater", valid, 0.0)
    corners = add("Where", has_data, corners, float(NO_SEGMENT))
    for _ in range(stage.settings["iterations"]):
        sums = lattice.pool(features, corners)
        counts = add("Gather", sums, [channels + 2], axis=1)
        means = add("Div", sums, add("Max", counts, 0.5 / step**2))
        seeds = add("Where", add("Greater", counts, 0.0), means, _FAR)
        features, valid = add.crop(features, step), add.crop(valid, step)
        gaps = add("Sub", features, lattice.at_corners(seeds))
        distances = add("ReduceSum", add("Mul", add("Mul", gaps, gaps), weights), [1])
        corners = first_least(add, distances, _NUMBERS, axis=0)
        corners = add("Where", add("Greater", valid, 0.0), corners, float(NO_SEGMENT))
    return corners


def first_least(add: GraphBuilder, values: str, numbers: np.ndarray, axis: int) -> str:
    """Find the first of `numbers` at which values are least. TensorRT's ArgMin may take any."""
    is_least = add("Equal", values, add("ReduceMin", values, [axis]))
    return add("ReduceMin", add("Where", is_least, numbers, float(numbers.max())), [axis])


def _adjacency(add: GraphBuilder, lattice: _Lattice, corners: str) -> str:
    step, middle = lattice.step, LINK_SIDE**2 // 2
    # Numbered so that the difference between two pixels' nodes is their link's plane.
    numbers = add.floats(lattice.node_numbers(corners, add.constant(LINK_SIDE)))
    numbers = add("Where", add("Less", corners, 4.0), numbers, -1000.0)
    planes = np.arange(-middle, middle + 1, dtype=np.float32).reshape(1, -1, 1, 1)
    centre, touches = add.crop(numbers, step), add.constant(planes == 0)
    for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
        other = add.cut(numbers, step + down, step + across, step - down, step - across)
        touches = add("Or", touches, add("Equal", add("Sub", other, centre), planes))
    links = lattice.pool(add.floats(touches), add.crop(corners, step))
    return add.floats(add("Greater", links, 0.0))
