"""How far each tensor must extend beyond a window."""

from collections.abc import Mapping, Sequence

from rsdeploy_runtime.bundle.manifest import Stage
from rsdeploy_runtime.scenes.windows import round_up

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
