"""The operators that ONNX cannot express for TensorRT. Training and every back end share them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rsdeploy_runtime._native import Kernels
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.manifest import Stage
from rsdeploy_runtime.stages.program import Allocate, Bound, output_shape

LINK_SIDE = 5
"""Superpixels that touch are at most two nodes apart, so a node has 5 x 5 possible links."""


def segment_stage(
    name: str, guides: Sequence[str], mask: str, step: int, iterations: int, compactness: float
) -> Stage:
    """Lattice SLIC. The output says which corner of its block each pixel's seed started on."""
    settings = {"iterations": iterations, "compactness": compactness}
    return Stage(name, "segment", [*guides, mask], 1, iterations * step, step, settings=settings)


def segment_mean_stage(name: str, values: Stage, segments: Stage) -> Stage:
    """The mean of `values` over each pixel's superpixel."""
    inputs = [values.name, segments.name]
    return Stage(name, "segment_mean", inputs, values.channels, segments.step, segments.step)


def node_mean_stage(name: str, values: Stage, segments: Stage) -> Stage:
    """The mean of `values` over each superpixel, as a grid of nodes."""
    inputs, step = [values.name, segments.name], segments.step
    return Stage(name, "node_mean", inputs, values.channels, step, step, stride=step)


def adjacency_stage(name: str, segments: Stage) -> Stage:
    """For each node, which of the 5 x 5 around it it touches; the middle says it has pixels."""
    step = segments.step
    return Stage(name, "adjacency", [segments.name], LINK_SIDE**2, 2 * step, step, stride=step)


def node_spread_stage(name: str, nodes: Stage, segments: Stage) -> Stage:
    """Each pixel's node."""
    inputs = [nodes.name, segments.name]
    return Stage(name, "node_spread", inputs, nodes.channels, 0, segments.step, signs=nodes.signs)


def operator_macs(stage: Stage, input_channels: Sequence[int]) -> int:
    """An operator's multiply-accumulates for each pixel."""
    if stage.operator == "segment":
        # Each pass adds a pixel to its seed and measures it against four, position included.
        return int(stage.settings["iterations"]) * 5 * (sum(input_channels[:-1]) + 2)
    return stage.channels if stage.operator in ("segment_mean", "node_mean") else 0


def bind_operator(
    kernels: Kernels, stage: Stage, inputs: Sequence[Array], allocate: Allocate
) -> Bound:
    """Bind a stage that is no ONNX graph."""
    return _BINDERS[stage.operator](kernels, stage, inputs, allocate)


def _segment(kernels: Kernels, stage: Stage, inputs: Sequence[Array], allocate: Allocate) -> Bound:
    *guides, valid = inputs
    corners = allocate(output_shape(stage, inputs), np.uint8)
    settings = stage.step, stage.settings["iterations"], float(stage.settings["compactness"])
    if len(guides) == 1:
        return Bound(corners, [partial(kernels.segment, guides[0], valid, *settings, corners)])
    guide = allocate((sum(map(len, guides)), *valid.shape[1:]))
    parts = np.split(guide, np.cumsum([len(own) for own in guides[:-1]]))
    join = [
        partial(kernels.paste, [(own, 0, 0)], to) for own, to in zip(guides, parts, strict=True)
    ]
    return Bound(corners, [*join, partial(kernels.segment, guide, valid, *settings, corners)])


def _segment_mean(
    kernels: Kernels, stage: Stage, inputs: Sequence[Array], allocate: Allocate
) -> Bound:
    means = allocate(output_shape(stage, inputs))
    return Bound(means, [partial(kernels.segment_mean, inputs[0], inputs[1], stage.step, means)])


def _node_mean(
    kernels: Kernels, stage: Stage, inputs: Sequence[Array], allocate: Allocate
) -> Bound:
    values, corners = inputs
    calls = []
    if values.dtype == np.uint8:
        signs = [(values, stage.channels)]
        values = allocate((stage.channels, *values.shape[1:]))
        identity = np.eye(stage.channels, dtype="f")
        zeros = np.zeros(stage.channels, "f")
        calls.append(partial(kernels.pointwise, signs, identity, zeros, False, values))
    means = allocate(_grid_shape(stage, corners))
    return Bound(means, [*calls, partial(kernels.node_mean, values, corners, stage.step, means)])


def _adjacency(
    kernels: Kernels, stage: Stage, inputs: Sequence[Array], allocate: Allocate
) -> Bound:
    links = allocate(_grid_shape(stage, inputs[0]))
    return Bound(links, [partial(kernels.adjacency, inputs[0], stage.step, links)])


def _node_spread(
    kernels: Kernels, stage: Stage, inputs: Sequence[Array], allocate: Allocate
) -> Bound:
    nodes, corners = inputs
    pixels = allocate((len(nodes), *corners.shape[1:]), nodes.dtype)
    spread = kernels.node_spread_signs if nodes.dtype == np.uint8 else kernels.node_spread
    return Bound(pixels, [partial(spread, nodes, corners, stage.step, pixels)])


def _grid_shape(stage: Stage, corners: Array) -> tuple[int, ...]:
    return stage.channels, *(stage.extent(size - 2 * stage.reach) for size in corners.shape[1:])


_BINDERS = {
    "segment": _segment,
    "segment_mean": _segment_mean,
    "node_mean": _node_mean,
    "adjacency": _adjacency,
    "node_spread": _node_spread,
}
