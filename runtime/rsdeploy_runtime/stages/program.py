"""Stages bound to their arrays. Shapes never change, so a cell costs only the calls themselves."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from rsdeploy_runtime.arrays import Array, aligned_empty
from rsdeploy_runtime.bundle.manifest import Stage
from rsdeploy_runtime.stages.graph import VALID, StageGraph, mask_name

Call = Callable[[], object]


class Allocate(Protocol):
    """Gives an uninitialised array."""

    def __call__(self, shape: tuple[int, ...], dtype: DTypeLike = ...) -> Array: ...


class Bound(NamedTuple):
    """A stage's output, and the calls that fill it from the inputs that it was bound to."""

    output: Array
    calls: list[Call]


Bind = Callable[[Stage, Sequence[Array], Allocate], Bound]


def output_shape(stage: Stage, inputs: Sequence[Array]) -> tuple[int, ...]:
    """The shape of the stage's output, unpacked."""
    return stage.channels, *(size - 2 * stage.reach for size in inputs[0].shape[1:])


class Program:
    """Computes a graph's wanted tensors from whatever the projected arrays hold at the time.

    Attributes:
        outputs: The wanted tensors, and `VALID` with no margin. Each run overwrites them.
        seconds: The time spent in each stage so far.
    """

    def __init__(
        self,
        graph: StageGraph,
        bind: Bind,
        projected: Mapping[str, Array],
        allocate: Allocate = aligned_empty,
    ) -> None:
        """`projected` has each sensor's components and then its mask, with the graph's margin."""
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._steps: list[tuple[str, list[Call]]] = []
        tensors: dict[str, tuple[Array, int]] = {}
        for sensor, planes in projected.items():
            tensors[graph.projections[sensor].name] = planes[:-1], graph.margin
            tensors[mask_name(sensor)] = planes[-1:], graph.margin
        valid, *others = (planes[-1:] for planes in projected.values())
        for other in others:
            both = allocate(valid.shape)
            self._steps.append((VALID, [partial(np.multiply, valid, other, both)]))
            valid = both
        tensors[VALID] = valid, graph.margin

        def cropped(name: str, margin: int) -> Array:
            tensor, has = tensors[name]
            extra = has - margin
            return tensor[:, extra:-extra, extra:-extra] if extra else tensor

        last_use = {name: stage.name for stage in graph.stages for name in stage.inputs}
        memory = _Recycler(allocate)
        for stage in graph.stages:
            inputs = [cropped(name, graph.input_margin(stage)) for name in stage.inputs]
            output, calls = bind(stage, inputs, memory)
            tensors[stage.name] = output, graph.margins[stage.name]
            self._steps.append((stage.name, calls))
            for name in stage.inputs:
                if last_use[name] == stage.name and name not in {VALID, *graph.wanted}:
                    del tensors[name]
            memory.keep_only([tensor for tensor, _ in tensors.values()])
        self.outputs = {name: cropped(name, by) for name, by in {VALID: 0, **graph.wanted}.items()}

    def run(self) -> dict[str, Array]:
        start = time.perf_counter()
        for name, calls in self._steps:
            for call in calls:
                call()
            end = time.perf_counter()
            self.seconds[name] += end - start
            start = end
        return self.outputs


class _Recycler:
    """Hands out the memory of finished tensors again, so that a cell stays in the CPU's cache."""

    def __init__(self, allocate: Allocate) -> None:
        self._allocate = allocate
        self._used: list[Array] = []
        self._free: list[Array] = []

    def __call__(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        fits = [(len(part), index) for index, part in enumerate(self._free) if len(part) >= size]
        memory = self._free.pop(min(fits)[1]) if fits else self._allocate((size,), np.uint8)
        self._used.append(memory)
        return memory[:size].view(dtype).reshape(shape)

    def keep_only(self, tensors: Sequence[Array]) -> None:
        parts, self._used = self._used, []
        for part in parts:
            is_used = any(np.may_share_memory(part, tensor) for tensor in tensors)
            (self._used if is_used else self._free).append(part)
