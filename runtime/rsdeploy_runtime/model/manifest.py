"""The contents of `manifest.json`. docs/formats.md describes each field."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, TypedDict

from msgspec import Meta

from rsdeploy_runtime.core import LandClass, Sensor
from rsdeploy_runtime.model.costs import LayerCost
from rsdeploy_runtime.model.provenance import Provenance

MANIFEST, FORMAT_VERSION = "manifest.json", 7
FAMILIARITY = "familiarity"
"""The stage, if there is one, that says how near a pixel lies to the training labels."""
COARSE = 2
"""The side of a coarse pixel, in the scene's pixels."""

Positive = Annotated[int, Meta(gt=0)]
Count = Annotated[int, Meta(ge=0)]
Operator = Literal["onnx", "segment", "segment_mean", "node_mean", "adjacency", "node_spread"]


@dataclass(frozen=True)
class Stage:
    """One step of a model, from tensors of (channels, rows, columns) to another.

    Attributes:
        name: The stage's name, which is also its output's.
        operator: `onnx`, or the name of a runtime operator.
        inputs: Earlier stages, validity masks, or one sensor's raw bands.
        channels: The output's channels.
        reach: How many pixels the inputs extend beyond the output, on each side.
        step: The lattice that the output's window must lie on, in pixels.
        stride: 1 for an output of pixels. A grid of nodes has one every so many pixels, on the
            corners of its blocks.
        signs: Whether the output is only plus and minus one.
        settings: A runtime operator's settings.
        kernels: Native kernel calls that together equal the ONNX graph, if there are any.
        sensor: The sensor whose raw bands this stage projects, if it does.
        scale: `COARSE` if the output has coarse pixels, or nodes made of them. `reach`, `step`
            and `stride` count the scene's pixels all the same.
    """

    name: Annotated[str, Meta(pattern=r"\A[A-Za-z0-9_.-]{1,200}\Z")]
    operator: Operator
    inputs: list[str]
    channels: Positive
    reach: Count = 0
    step: Positive = 1
    stride: Positive = 1
    signs: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    kernels: list[dict[str, Any]] = field(default_factory=list)
    sensor: str | None = None
    scale: Annotated[int, Meta(ge=1, le=COARSE)] = 1

    @property
    def spacing(self) -> int:
        """How many of the scene's pixels lie from one of the output's values to the next."""
        return max(self.stride, self.scale)

    def extent(self, pixels: int) -> int:
        """Count the output's rows or columns, for so many pixels. Nodes lie on both edges."""
        return pixels // self.spacing + (self.stride > 1)

    @property
    def graph(self) -> str:
        """The ONNX file's place in the bundle."""
        return f"stages/{self.name}.onnx"


class StoredOperators(TypedDict):
    """The size of the scene whose superpixels and graphs a bundle holds, and their stages."""

    rows: Positive
    columns: Positive
    stages: list[str]


@dataclass(frozen=True)
class Manifest:
    """Everything about a bundle but its graphs. The last stage gives the class scores.

    Attributes:
        sensor_sets: The sets of sensors from which a pixel gets a class. With none, it takes all.
    """

    model: dict[str, str]
    sensors: dict[str, Sensor]
    classes: list[LandClass]
    cell: tuple[Positive, Positive]
    stages: list[Stage]
    costs: list[LayerCost]
    checksums: dict[str, str]
    temperature: Annotated[float, Meta(gt=1e-6, lt=1e6)] = 1.0
    operators: StoredOperators | None = None
    calibrated: bool = False
    provenance: Provenance | None = None
    sensor_sets: list[list[str]] = field(default_factory=list)

    def can_do_with(self, sensors: Iterable[str]) -> bool:
        """Tell whether a pixel that has data in these sensors gets a class."""
        present = set(sensors)
        return any(map(present.issuperset, [self.sensors, *self.sensor_sets]))

    @property
    def has_familiarity(self) -> bool:
        return any(stage.name == FAMILIARITY for stage in self.stages)
