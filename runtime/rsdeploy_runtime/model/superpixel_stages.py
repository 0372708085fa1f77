"""The stages on superpixels, which have no ONNX graph, and their costs."""

import math
from collections.abc import Sequence
from dataclasses import replace

from rsdeploy_runtime.model.manifest import Operator, Stage

NO_SEGMENT = 255
"""What stands in place of a corner, for a pixel without data."""

LINK_SIDE = 5
"""Superpixels that touch are at most two nodes apart, so a node has 5 x 5 possible links."""

OPERATOR_FILES = ("operators/cells.bin", "operators/native.bin")
"""The files of one scene's superpixels: a record for each cell, and an index of the records."""


def segment_stage(
    name: str, guides: Sequence[Stage], mask: str, step: int, iterations: int, compactness: float
) -> Stage:
    """Make a stage of SLIC on a lattice. It gives the corner that each pixel's seed started on."""
    settings = {"iterations": iterations, "compactness": compactness}
    inputs, reach = [*(guide.name for guide in guides), mask], iterations * step
    return Stage(name, "segment", inputs, 1, reach, step, settings=settings, scale=guides[0].scale)


def segment_mean_stage(name: str, values: Stage, segments: Stage) -> Stage:
    """Make a stage that gives the mean of `values` over each pixel's superpixel."""
    return _on_segments(name, "segment_mean", [values, segments], values.channels, blocks=1)


def node_mean_stage(name: str, values: Stage, segments: Stage) -> Stage:
    """Make a stage that gives the mean of `values` over each superpixel, as a grid of nodes."""
    stage = _on_segments(name, "node_mean", [values, segments], values.channels, blocks=1)
    return replace(stage, stride=stage.step)


def adjacency_stage(name: str, segments: Stage) -> Stage:
    """Make a stage that tells which of 5 x 5 nodes each touches. The middle says it has pixels."""
    stage = _on_segments(name, "adjacency", [segments], LINK_SIDE**2, blocks=2)
    return replace(stage, stride=stage.step)


def node_spread_stage(name: str, nodes: Stage, segments: Stage) -> Stage:
    """Make a stage that gives each pixel the value of its node."""
    stage = _on_segments(name, "node_spread", [nodes, segments], nodes.channels, blocks=0)
    return replace(stage, signs=nodes.signs)


def _on_segments(
    name: str, operator: Operator, inputs: Sequence[Stage], channels: int, blocks: int
) -> Stage:
    """Make a stage whose last input is the superpixels, and which reaches so many blocks."""
    names, step = [stage.name for stage in inputs], inputs[-1].step
    return Stage(name, operator, names, channels, blocks * step, step, scale=inputs[-1].scale)


def operator_macs(stage: Stage, input_channels: Sequence[int]) -> int:
    """Count an operator's multiply-accumulates for each of the scene's pixels."""
    macs = stage.channels if stage.operator in ("segment_mean", "node_mean") else 0
    if stage.operator == "segment":
        # Each pass adds a pixel to its seed and measures it against four, position included.
        macs = int(stage.settings["iterations"]) * 5 * (sum(input_channels[:-1]) + 2)
    return math.ceil(macs / stage.scale**2)


def storable_stages(stages: Sequence[Stage]) -> list[Stage]:
    """Return the stages that give a scene's superpixels and graphs, which a bundle can hold."""
    return [stage for stage in stages if stage.operator in ("segment", "adjacency")]
