"""The stages on superpixels, which have no ONNX graph, and their costs."""

from collections.abc import Sequence

from rsdeploy_runtime.model.manifest import Stage

NO_SEGMENT = 255
"""What stands in place of a corner, for a pixel without data."""

LINK_SIDE = 5
"""Superpixels that touch are at most two nodes apart, so a node has 5 x 5 possible links."""

OPERATOR_FILES = ("operators/cells.bin", "operators/native.bin")
"""The files of one scene's superpixels: a record for each cell, and an index of the records."""


def segment_stage(
    name: str, guides: Sequence[str], mask: str, step: int, iterations: int, compactness: float
) -> Stage:
    """Make a stage of SLIC on a lattice. It gives the corner that each pixel's seed started on."""
    settings = {"iterations": iterations, "compactness": compactness}
    return Stage(name, "segment", [*guides, mask], 1, iterations * step, step, settings=settings)


def segment_mean_stage(name: str, values: Stage, segments: Stage) -> Stage:
    """Make a stage that gives the mean of `values` over each pixel's superpixel."""
    inputs = [values.name, segments.name]
    return Stage(name, "segment_mean", inputs, values.channels, segments.step, segments.step)


def node_mean_stage(name: str, values: Stage, segments: Stage) -> Stage:
    """Make a stage that gives the mean of `values` over each superpixel, as a grid of nodes."""
    inputs, step = [values.name, segments.name], segments.step
    return Stage(name, "node_mean", inputs, values.channels, step, step, stride=step)


def adjacency_stage(name: str, segments: Stage) -> Stage:
    """Make a stage that tells which of 5 x 5 nodes each touches. The middle says it has pixels."""
    step = segments.step
    return Stage(name, "adjacency", [segments.name], LINK_SIDE**2, 2 * step, step, stride=step)


def node_spread_stage(name: str, nodes: Stage, segments: Stage) -> Stage:
    """Make a stage that gives each pixel the value of its node."""
    inputs = [nodes.name, segments.name]
    return Stage(name, "node_spread", inputs, nodes.channels, 0, segments.step, signs=nodes.signs)


def operator_macs(stage: Stage, input_channels: Sequence[int]) -> int:
    """Count an operator's multiply-accumulates for each pixel."""
    if stage.operator == "segment":
        # Each pass adds a pixel to its seed and measures it against four, position included.
        return int(stage.settings["iterations"]) * 5 * (sum(input_channels[:-1]) + 2)
    return stage.channels if stage.operator in ("segment_mean", "node_mean") else 0


def storable_stages(stages: Sequence[Stage]) -> list[Stage]:
    """Return the stages that give a scene's superpixels and graphs, which a bundle can hold."""
    return [stage for stage in stages if stage.operator in ("segment", "adjacency")]
