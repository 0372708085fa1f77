"""The operators that ONNX cannot express for TensorRT. Training and every back end share them."""

from collections.abc import Sequence

import numpy as np

from rsdeploy_runtime._native import Kernels
from rsdeploy_runtime.arrays import Array, Buffer
from rsdeploy_runtime.bundle.manifest import Stage
from rsdeploy_runtime.stages.graph import Runner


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


def operator_macs(stage: Stage, input_channels: Sequence[int]) -> int:
    """An operator's multiply-accumulates for each pixel."""
    if stage.operator == "segment":
        # Each pass adds a pixel to its seed and measures it against four, position included.
        return int(stage.settings["iterations"]) * 5 * (sum(input_channels[:-1]) + 2)
    return stage.channels


def operator_runner(stage: Stage, kernels: Kernels) -> Runner:
    """A runner for a stage that is no ONNX graph."""
    output, joined = Buffer(), Buffer()

    def shape(inputs: Sequence[Array]) -> tuple[int, ...]:
        return stage.channels, *(size - 2 * stage.reach for size in inputs[0].shape[1:])

    def segment(inputs: Sequence[Array]) -> Array:
        *guides, valid = inputs
        guide = joined.shaped((sum(len(part) for part in guides), *valid.shape[1:]))
        np.concatenate(guides, out=guide)
        corners = output.shaped(shape(inputs), np.uint8)
        iterations, compactness = stage.settings["iterations"], stage.settings["compactness"]
        kernels.segment(guide, valid, stage.step, iterations, float(compactness), corners)
        return corners

    def segment_mean(inputs: Sequence[Array]) -> Array:
        means = output.shaped(shape(inputs))
        kernels.segment_mean(inputs[0], inputs[1], stage.step, means)
        return means

    return {"segment": segment, "segment_mean": segment_mean}[stage.operator]
