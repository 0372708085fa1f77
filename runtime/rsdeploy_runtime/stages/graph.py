"""How far each tensor must extend beyond a window, and running stages in order."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from rsdeploy_runtime.arrays import Array
from rsdeploy_runtime.bundle.manifest import Stage
from rsdeploy_runtime.scenes.windows import round_up

Runner = Callable[[Sequence[Array]], Array]
"""Runs one stage. Its result may be overwritten by its next call."""

VALID = "valid"
"""The mask of pixels at which every sensor has data."""


def mask_name(sensor: str) -> str:
    """The name of one sensor's mask: a float32 plane of 1 where it has data, else 0."""
    return f"{sensor}.{VALID}"


class StageGraph:
    """The stages that some wanted tensors depend on, and the margin of each tensor.

    Attributes:
        projections: For each sensor, the stage that runs on its pixels as they are read.
        stages: The other stages, in order.
        margins: How far each tensor extends beyond the window, on each side.
        margin: How far the projected pixels must extend.
    """

    def __init__(self, stages: Sequence[Stage], wanted: Mapping[str, int] | None = None) -> None:
        """`wanted` gives the margins that the caller needs; by default, none, of the last stage."""
        self.wanted = dict(wanted or {stages[-1].name: 0})
        self.margins = dict(self.wanted)
        self.projections = {stage.sensor: stage for stage in stages if stage.sensor}
        self.stages: list[Stage] = []
        for stage in reversed(stages):
            if stage.sensor or stage.name not in self.margins:
                continue
            self.stages.insert(0, stage)
            self.margins[stage.name] = round_up(self.margins[stage.name], stage.step)
            for name in stage.inputs:
                self.margins[name] = max(self.margins.get(name, 0), self.input_margin(stage))
        self.margin = max(self.margins.values())

    def input_margin(self, stage: Stage) -> int:
        return self.margins[stage.name] + stage.reach

    def run(
        self,
        runners: Mapping[str, Runner],
        projected: Mapping[str, Array],
        seconds: defaultdict[str, float] | None = None,
    ) -> dict[str, Array]:
        """Compute the wanted tensors, and `VALID` with no margin.

        Args:
            runners: A runner for each of `stages`.
            projected: Each sensor's components and, in the last plane, its mask, with `margin`.
            seconds: Where to add each stage's time.
        """
        tensors: dict[str, tuple[Array, int]] = {}
        valid = None
        for sensor, planes in projected.items():
            tensors[self.projections[sensor].name] = planes[:-1], self.margin
            tensors[mask_name(sensor)] = planes[-1:], self.margin
            valid = planes[-1:] if valid is None else valid * planes[-1:]
        assert valid is not None
        tensors[VALID] = valid, self.margin

        def cropped(name: str, margin: int) -> Array:
            tensor, has = tensors[name]
            extra = has - margin
            return tensor[:, extra:-extra, extra:-extra] if extra else tensor

        for stage in self.stages:
            start, margin = time.perf_counter(), self.input_margin(stage)
            output = runners[stage.name]([cropped(name, margin) for name in stage.inputs])
            tensors[stage.name] = output, self.margins[stage.name]
            if seconds is not None:
                seconds[stage.name] += time.perf_counter() - start
        return {name: cropped(name, margin) for name, margin in {VALID: 0, **self.wanted}.items()}
