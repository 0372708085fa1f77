"""Stages bound to their arrays. Shapes never change, so a cell costs only the calls themselves."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from rsdeploy_runtime.core import Array, Element, Kernels, aligned_empty
from rsdeploy_runtime.model import VALID, KernelCall, Stage, StageGraph, mask_name, stage_plan


class Allocate(Protocol):
    """Gives an uninitialised array."""

    def __call__(self, shape: tuple[int, ...], dtype: DTypeLike = ...) -> Array: ...


Call = Callable[[], object]

Bind = Callable[[Stage, Sequence[Array], Array, Allocate], Call]
"""Takes a stage with a graph, its inputs and its output, and returns what fills that output."""


def bind_steps(
    kernels: Kernels,
    stage: Stage,
    inputs: Sequence[Array],
    output: Array,
    calls: Sequence[KernelCall] = (),
) -> Call:
    """Bind a stage to the engine's steps, so that every way to run has the same superpixels."""
    tensors = [
        (Element.SUPERPIXELS if array.dtype == np.uint8 else Element.FLOATS, len(array), 1)
        for array in inputs
    ]
    if stage.operator == "node_spread":
        tensors[0] = Element.FLOATS, stage.channels, stage.step
    return partial(stage_plan(stage, calls, tensors).run, kernels, inputs, output)


class Program:
    """Computes a graph's wanted tensors from whatever the projected arrays hold at the time.

    Attributes:
        outputs: The wanted tensors, and `VALID` with no margin. Each run overwrites them.
        seconds: The time spent in each stage so far.
        size: The bytes of its arrays.
    """

    def __init__(
        self,
        graph: StageGraph,
        kernels: Kernels,
        bind: Bind,
        projected: Mapping[str, Array],
    ) -> None:
        """`projected` has each sensor's components and then its mask, with the graph's margin."""
        self.seconds: defaultdict[str, float] = defaultdict(float)
        tensors: dict[str, tuple[Array, int]] = {}
        for sensor, planes in projected.items():
            tensors[graph.projections[sensor].name] = planes[:-1], graph.margin
            tensors[mask_name(sensor)] = planes[-1:], graph.margin
        masks = [planes[-1:] for planes in projected.values()]
        memory = _Recycler()
        valid = memory(masks[0].shape)
        tensors[VALID] = valid, graph.margin
        self._calls: dict[str, Call] = {VALID: partial(np.min, masks, axis=0, out=valid)}

        def cropped(name: str, margin: int) -> Array:
            return graph.cropped(name, *tensors[name], margin)

        last_use = {name: stage.name for stage in graph.stages for name in stage.inputs}
        window = [side - 2 * graph.margin for side in valid.shape[1:]]
        for stage in graph.stages:
            inputs = [cropped(name, graph.input_margin(stage)) for name in stage.inputs]
            output = memory(*graph.output_form(stage, window))
            if stage.operator == "onnx":
                self._calls[stage.name] = bind(stage, inputs, output, memory)
            else:
                self._calls[stage.name] = bind_steps(kernels, stage, inputs, output)
            tensors[stage.name] = output, graph.margins[stage.name]
            for name in set(stage.inputs):
                if last_use[name] == stage.name and name not in {VALID, *graph.wanted}:
                    del tensors[name]
            memory.keep_only([tensor for tensor, _ in tensors.values()])
        self.size = memory.size
        self.outputs = {name: cropped(name, by) for name, by in {VALID: 0, **graph.wanted}.items()}

    def run(self) -> dict[str, Array]:
        for name, call in self._calls.items():
            start = time.perf_counter()
            call()
            self.seconds[name] += time.perf_counter() - start
        return self.outputs


class _Recycler:
    """Hands out the memory of finished tensors again, so that a cell stays in the CPU's cache."""

    def __init__(self) -> None:
        self._used: list[Array] = []
        self._free: list[Array] = []

    def __call__(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        fits = [(len(part), index) for index, part in enumerate(self._free) if len(part) >= size]
        memory = self._free.pop(min(fits)[1]) if fits else aligned_empty((size,), np.uint8)
        self._used.append(memory)
        return memory[:size].view(dtype).reshape(shape)

    @property
    def size(self) -> int:
        return sum(map(len, self._used + self._free))

    def keep_only(self, tensors: Sequence[Array]) -> None:
        parts, self._used = self._used, []
        for part in parts:
            is_used = any(np.may_share_memory(part, tensor) for tensor in tensors)
            (self._used if is_used else self._free).append(part)
