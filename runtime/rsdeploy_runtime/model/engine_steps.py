"""Turns stages into the steps of the native engine, as `native/engine/plan.cpp` reads them.

A kernel whose name is an operation in `native/kernels.inc` becomes one step, with the settings and
arrays that are listed there. Only convolutions, superpixels and two more need code here.
"""

import math
import struct
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from rsdeploy_runtime.core import OPERATIONS, Array, Element, StagePlan
from rsdeploy_runtime.model.manifest import COARSE, Stage
from rsdeploy_runtime.model.superpixel_stages import storable_stages

STEPS_IN_ONE, LARGEST_STEP, LARGEST_WEIGHT = 16, 127, 63
"""An `integer_conv` rounds its inputs to sixteenths in 8 bits. Its weights take 7."""

PACKED_CONVOLUTIONS = ("xnor_conv", "xnor_sums", "sign_conv")
"""The kernels with 1-bit weights."""

MOST_FLOAT_TAPS = 256
"""The limit on a `float_conv`'s taps times its inputs."""

_INPUT_SCALES = {"coarsen": 1, "repeat": COARSE, "interpolate": COARSE}

KernelCall = Mapping[str, Any]
"""An entry of a stage's `kernels`, with its arrays by their names."""


class NoKernelError(Exception):
    """The stage that it names exists only as an ONNX graph."""


class Operand(NamedTuple):
    """Some channels of a tensor. The inputs' tensors come first, and then each step's."""

    tensor: int
    first: int
    channels: int
    element: Element = Element.FLOATS


class _Output(NamedTuple):
    """What a step gives. `reach` counts pixels, a grid's nodes, or an operator's blocks."""

    channels: int
    element: Element = Element.FLOATS
    reach: int = 0


class _Step(NamedTuple):
    """One operation's work. `stride` and `lattice` are in pixels, as for a stage."""

    operation: str
    inputs: Sequence[Operand]
    output: _Output
    values: KernelCall
    stage: int
    stride: int
    lattice: int
    is_storable: bool = False

    def to_bytes(self) -> bytes:
        number, setting_names, array_names = OPERATIONS[self.operation]
        settings = [self.values[name] for name in setting_names.split()]
        arrays = [self.values[name] for name in array_names.split() if name in self.values]
        return b"".join(
            [
                words(number, self.output.element, self.output.channels, self.stride, self.stage),
                words(self.is_storable, self.output.reach * self.lattice, self.lattice),
                words(len(self.inputs), *(word for operand in self.inputs for word in operand[:3])),
                words(len(settings), *settings, len(arrays)),
                *(counted(array.tobytes()) for array in arrays),
            ]
        )


class StepWriter:
    """Collects the steps of stages, on so many input tensors."""

    def __init__(self, inputs: int) -> None:
        self._inputs, self._steps = inputs, list[_Step]()
        self._quantised: dict[Operand, Operand] = {}
        self._stage_number, self._stride, self._lattice, self._scale = 0, 1, 1, 1

    def to_bytes(self) -> bytes:
        return words(len(self._steps)) + b"".join(step.to_bytes() for step in self._steps)

    def add_stage(
        self, number: int, stage: Stage, calls: Sequence[KernelCall], inputs: Sequence[Operand]
    ) -> Operand:
        """Add a stage's steps, whose time counts under `number`, and return its output."""
        self._stage_number, self._stride = number, stage.stride
        self._lattice, self._scale = stage.step, stage.scale
        if stage.operator != "onnx":
            output = self._operator(stage, inputs)
            self._steps[-1] = self._steps[-1]._replace(is_storable=bool(storable_stages([stage])))
            return output
        if not calls:
            raise NoKernelError(stage.name)
        if stage.step * sum(call["reach"] for call in calls) != stage.reach:
            raise ValueError(f"the kernels of {stage.name} do not reach as far as it does")
        for call in calls:
            inputs = [self._kernel(call, inputs)]
        return inputs[0]

    def add_product(self, factors: Sequence[Operand]) -> Operand:
        output = _Output(factors[0].channels, factors[0].element)
        return reduce(lambda first, second: self._add("product", [first, second], output), factors)

    def _add(
        self,
        operation: str,
        inputs: Sequence[Operand],
        output: _Output,
        values: KernelCall | None = None,
        **place: int,
    ) -> Operand:
        """Add one step. `place` may give it another `stride` or `lattice` than its stage has."""
        stride, lattice = place.get("stride", self._stride), place.get("lattice", self._lattice)
        step = _Step(operation, inputs, output, values or {}, self._stage_number, stride, lattice)
        self._steps.append(step)
        return Operand(self._inputs + len(self._steps) - 1, 0, output.channels, output.element)

    def _operator(self, stage: Stage, inputs: Sequence[Operand]) -> Operand:
        if stage.operator == "segment":
            return self._segment(stage, inputs[:-1], inputs[-1])
        if stage.operator == "adjacency":
            return self._add("adjacency", inputs, _Output(stage.channels, reach=2))
        values, superpixels = inputs
        if stage.operator != "node_spread":
            values = self._node_mean([self._as_floats(values), superpixels], values.channels)
        if stage.operator == "node_mean":
            return values
        output = _Output(values.channels, values.element)
        return self._add("node_spread", [superpixels, values], output)

    def _segment(self, stage: Stage, guides: Sequence[Operand], mask: Operand) -> Operand:
        output = _Output(1, Element.SUPERPIXELS)
        settings = {"compactness": float(stage.settings["compactness"])}
        superpixels = self._add("nearest_corners", [mask], output)
        for _ in range(stage.reach // stage.step):
            seeds = self._node_mean([*guides, superpixels], _channels(guides) + 2)
            superpixels = self._add("nearest_seeds", [*guides, mask, seeds], output, settings)
        return superpixels

    def _node_mean(self, inputs: Sequence[Operand], channels: int) -> Operand:
        return self._add("node_mean", inputs, _Output(channels, reach=1), stride=self._lattice)

    def _as_floats(self, values: Operand) -> Operand:
        if values.element != Element.SIGNS:
            return values
        count = values.channels
        identity = {"weights": np.eye(count, dtype="f"), "bias": np.zeros(count, "f")}
        call = _convolution({**identity, "dilation": 1}, 1, values)
        return self._add(
            "float_conv", [values], _Output(count), call, stride=1, lattice=self._scale
        )

    def _joined(self, inputs: Sequence[Operand]) -> Operand:
        output = _Output(_channels(inputs), inputs[0].element)
        return inputs[0] if len(inputs) == 1 else self._add("join", inputs, output)

    def _kernel(self, call: KernelCall, inputs: Sequence[Operand]) -> Operand:
        name, element = call["kernel"], Element.SIGNS if call["signs"] else Element.FLOATS
        output = _Output(call["channels"], element, call["reach"])
        if name == "join":
            return self._joined(inputs)
        if name == "product":
            return self.add_product(inputs)
        if name == "fourier_hog":
            planes = _Output(2 * output.channels, reach=1)
            harmonics = self._add("gradient_harmonics", inputs, planes)
            pooled = output._replace(reach=output.reach - 1)
            return self._add("pool_harmonics", [harmonics], pooled, call)
        if name == "integer_conv":
            return self._integer_conv(call, inputs, output)
        if name == "float_conv":
            return self._float_conv(call, inputs, output)
        if name in PACKED_CONVOLUTIONS:
            inputs = [self._joined(inputs)]
            call = _convolution(call, call["weights"].shape[1], inputs[0])
        return self._add(name, inputs, output, call)

    def _float_conv(self, call: KernelCall, inputs: Sequence[Operand], output: _Output) -> Operand:
        weights = call["weights"].transpose(0, 2, 3, 1)
        size = weights.shape[1]
        if size**2 * len(inputs) > MOST_FLOAT_TAPS:
            inputs = [self._joined(inputs)]
        call = _convolution({**call, "weights": weights}, size, inputs[0])
        return self._add("float_conv", inputs, output, call)

    def _quantise(self, values: Operand) -> Operand:
        """Round floats to 8 bits. A superpixel's mean is rounded once, and then spread."""
        output, index = _Output(values.channels, Element.INT8), values.tensor - self._inputs
        maker = self._steps[index] if index >= 0 else None
        if not maker or maker.operation != "node_spread" or values.element != Element.FLOATS:
            return self._add("quantise", [values], output)
        superpixels, nodes = maker.inputs
        nodes = self._add("quantise", [nodes], output, stride=maker.lattice, lattice=maker.lattice)
        self._steps.append(maker._replace(inputs=[superpixels, nodes], output=output))
        return nodes._replace(tensor=nodes.tensor + 1)

    def _integer_conv(
        self, call: KernelCall, inputs: Sequence[Operand], output: _Output
    ) -> Operand:
        weights, bias, scale = call["weights"], call["bias"], call.get("scale", np.ones(1, "f"))
        if "scale" in call and all(operand.element == Element.SIGNS for operand in inputs):
            # Looking up sums of weights is faster, and as exact: the scales are powers of two.
            weights = weights * np.float32(STEPS_IN_ONE) * scale.reshape(-1, 1, 1, 1)
            return self._float_conv(
                {**call, "weights": weights, "bias": bias * scale}, inputs, output
            )
        if "slide" in call:
            weights, bias, scale = _without_sliding(call, scale, inputs[0].channels)
        parts = np.split(weights, np.cumsum([operand.channels for operand in inputs[:-1]]), axis=1)
        in_fours = [np.pad(p, [(0, 0), (0, -p.shape[1] % 4), (0, 0), (0, 0)]) for p in parts]
        values = {
            "size": weights.shape[2],
            "dilation": call["dilation"],
            "weights": np.concatenate(in_fours, axis=1).transpose(0, 2, 3, 1),
            "bias": bias.astype(np.int32),
            "scale": scale,
        }
        for operand in inputs:
            self._quantised[operand] = self._quantised.get(operand) or self._quantise(operand)
        return self._add("integer_conv", [self._quantised[each] for each in inputs], output, values)


def kernel_calls(stage: Stage, files: Mapping[str, bytes]) -> list[KernelCall]:
    """Return a stage's kernels with their weights, which mostly lie inside its ONNX file."""
    calls: list[KernelCall] = []
    for entry in stage.kernels:
        content, arrays = files[entry.get("file", stage.graph)], {}
        for name, place in entry["arrays"].items():
            flat = np.frombuffer(
                content, place["dtype"], math.prod(place["shape"]), place["offset"]
            )
            arrays[name] = flat.reshape(place["shape"]).copy()
        calls.append(entry | arrays)
    return calls


def stage_plan(
    stage: Stage, calls: Sequence[KernelCall], inputs: Sequence[tuple[Element, int, int]]
) -> StagePlan:
    """Plan one stage alone, for whole arrays. Each input is its element, channels and stride."""
    writer = StepWriter(len(inputs))
    operands = [Operand(i, 0, channels, element) for i, (element, channels, _) in enumerate(inputs)]
    writer.add_stage(0, stage, calls, operands)
    scale = _INPUT_SCALES.get(calls[0]["kernel"], stage.scale) if calls else stage.scale
    return StagePlan(inputs, scale, writer.to_bytes())


def words(*numbers: int | float) -> bytes:
    """Write each number as a little-endian int32, or float32."""
    return b"".join(struct.pack("<f" if isinstance(n, float) else "<i", n) for n in numbers)


def counted(content: bytes) -> bytes:
    """Write bytes after their count, and pad them to whole words."""
    return words(len(content)) + content + bytes(-len(content) % 4)


def _channels(operands: Sequence[Operand]) -> int:
    return sum(operand.channels for operand in operands)


def _convolution(call: KernelCall, size: int, first: Operand) -> KernelCall:
    """Add the settings that `native/engine/convolution.hpp` reads."""
    slide = call.get("slide", {"count": 1, "window": first.channels, "stride": 0})
    return {"relu": False, **call, **slide, "size": size, "slides": slide["count"]}


def _without_sliding(call: KernelCall, scale: Array, inputs: int) -> tuple[Array, Array, Array]:
    """Make one layer with the outputs of every position. Its kernel passes over the zeros."""
    count, window, stride = (call["slide"][key] for key in ("count", "window", "stride"))
    starts = (position * stride for position in range(count))
    pads = ([(0, 0), (start, inputs - start - window), (0, 0), (0, 0)] for start in starts)
    weights = np.concatenate([np.pad(call["weights"], pad) for pad in pads])
    return weights, np.tile(call["bias"], count), np.tile(scale, count)
