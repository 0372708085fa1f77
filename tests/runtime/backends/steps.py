"""Runs one kernel, or one stage on superpixels, on whole arrays."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.backends import bind_steps
from rsdeploy_runtime.core import Element, aligned_empty
from rsdeploy_runtime.model import Stage, stage_plan


class Signs(NamedTuple):
    """So many channels, packed at a bit each."""

    packed: np.ndarray
    channels: int

    @classmethod
    def of(cls, values):
        return cls(np.packbits(values >= 0, axis=0, bitorder="little").copy(), len(values))

    def unpacked(self):
        bits = np.unpackbits(self.packed, axis=0, count=self.channels, bitorder="little")
        return bits * np.float32(2) - 1


def bind_kernel(kernels, name, inputs, channels, reach=0, signs=False, **values):
    """Return the call and its output. `values` are the kernel's settings and arrays."""
    arrays = [each.packed if isinstance(each, Signs) else each for each in inputs]
    tensors = [
        (Element.SIGNS, each.channels, 1)
        if isinstance(each, Signs)
        else (Element.FLOATS, len(each), 1)
        for each in inputs
    ]
    call = {"kernel": name, "channels": channels, "reach": reach, "signs": signs, **values}
    plan = stage_plan(Stage("a", "onnx", [], channels, reach), [call], tensors)
    sides = [side - 2 * reach for side in arrays[0].shape[1:]]
    out = (
        aligned_empty((-(-channels // 8), *sides), "u1")
        if signs
        else aligned_empty((channels, *sides))
    )
    out[...] = 255
    return partial(plan.run, kernels, arrays, out), out


def run_kernel(*arguments, **values):
    call, out = bind_kernel(*arguments, **values)
    call()
    return out


def run_kernel_of(kernels, layer, *inputs):
    """Run the kernel that a layer names. Signs come back as floats."""
    kernel = layer.kernel()
    arrays = {name: tensor.detach().numpy() for name, tensor in kernel.arrays.items()}
    output = layer.channels, layer.reach, layer.signs
    out = run_kernel(kernels, kernel.name, inputs, *output, **kernel.settings, **arrays)
    return Signs(out, layer.channels).unpacked() if layer.signs else out


def run_operator(kernels, operator, step, *inputs, iterations=1, compactness=1.0):
    """The inputs are those of a stage with this `operator`."""
    blocks = {"segment": iterations, "adjacency": 2, "node_spread": 0}.get(operator, 1)
    stride = step if operator in ("node_mean", "adjacency") else 1
    channels = {"segment": 1, "adjacency": 25}.get(operator, len(inputs[0]))
    settings = {"compactness": compactness}
    stage = Stage("a", operator, [], channels, blocks * step, step, stride, settings=settings)
    return run_stage(kernels, stage, inputs)


def run_stage(kernels, stage, inputs):
    sides = (stage.extent(side - 2 * stage.reach) for side in inputs[-1].shape[1:])
    out = np.empty((stage.channels, *sides), "u1" if stage.operator == "segment" else "f4")
    bind_steps(kernels, stage, inputs, out)()
    return out
