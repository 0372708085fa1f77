"""The operators that ONNX cannot express for TensorRT. Training and every back end share them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rsdeploy_runtime._native import Kernels
from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.manifest import Stage
from rsdeploy_runtime.stages.program import Allocate, Bound, output_shape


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


def bind_operator(
    kernels: Kernels, stage: Stage, inputs: Sequence[Array], allocate: Allocate
) -> Bound:
    """Bind a stage that is no ONNX graph."""
    bind = {"segment": _bind_segment, "segment_mean": _bind_segment_mean}[stage.operator]
    return bind(kernels, stage, inputs, allocate)


def _bind_segment(
    kernels: Kernels, stage: Stage, inputs: Sequence[Array], allocate: Allocate
) -> Bound:
    *guides, valid = inputs
    guide = allocate((sum(map(len, guides)), *valid.shape[1:]))
    corners = allocate(output_shape(stage, inputs), np.uint8)
    settings = stage.step, stage.settings["iterations"], float(stage.settings["compactness"])
    join = partial(np.concatenate, guides, out=guide)
    return Bound(corners, [join, partial(kernels.segment, guide, valid, *settings, corners)])


def _bind_segment_mean(
    kernels: Kernels, stage: Stage, inputs: Sequence[Array], allocate: Allocate
) -> Bound:
    means = allocate(output_shape(stage, inputs))
    return Bound(means, [partial(kernels.segment_mean, inputs[0], inputs[1], stage.step, means)])
