"""How far each tensor must extend beyond a window."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeVar

from rsdeploy_runtime.core import round_up
from rsdeploy_runtime.model.manifest import FAMILIARITY, Stage

VALID = "valid"
"""The mask of pixels at which every sensor has data."""


class _Sliceable(Protocol):
    def __getitem__(self: "Tensor", key: Any, /) -> "Tensor": ...


Tensor = TypeVar("Tensor", bound=_Sliceable)


def mask_name(sensor: str) -> str:
    """Name one sensor's mask: a float32 plane of 1 where it has data, else 0."""
    return f"{sensor}.{VALID}"


class StageGraph:
    """The stages that some wanted tensors depend on, and the margin of each tensor.

    Attributes:
        projections: For each sensor, the stage that runs on its pixels as they are read.
        stages: The other stages, in order.
        margins: How far each tensor extends beyond the window, on each side.
        margin: How far the projected pixels must extend.
        makers: The stage that gives each tensor but the masks.
    """

    def __init__(self, stages: Sequence[Stage], wanted: Mapping[str, int] | None = None) -> None:
        """`wanted` has margins by tensor; by default 0, for the scores and any familiarity."""
        outputs = [stage for stage in stages if stage.name == FAMILIARITY or stage is stages[-1]]
        self.wanted = dict(wanted or {stage.name: 0 for stage in outputs})
        self.margins = dict(self.wanted)
        self.projections = {stage.sensor: stage for stage in stages if stage.sensor}
        self.makers = {stage.name: stage for stage in stages}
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

    def spacing(self, name: str) -> int:
        return self.makers[name].spacing if name in self.makers else 1

    def shape(self, name: str, window: Sequence[int]) -> tuple[int, int, int]:
        """Return a tensor's channels, rows and columns over so many rows and columns of pixels."""
        if maker := self.makers.get(name):
            return maker.channels, maker.extent(window[0]), maker.extent(window[1])
        return 1, window[0], window[1]

    def output_form(self, stage: Stage, window: Sequence[int]) -> tuple[tuple[int, ...], str]:
        """Return the shape and the type of a stage's output, for a window's rows and columns."""
        shape = self.shape(stage.name, [side + 2 * self.margins[stage.name] for side in window])
        return shape, "uint8" if stage.operator == "segment" else "float32"

    def cropped(self, name: str, tensor: Tensor, has: int, margin: int) -> Tensor:
        """Cut a tensor with a margin of `has` pixels down to `margin`."""
        extra = (has - margin) // self.spacing(name)
        return tensor[..., extra:-extra, extra:-extra] if extra else tensor
