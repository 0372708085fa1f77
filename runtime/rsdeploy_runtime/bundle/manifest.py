"""The contents of `manifest.json`. docs/formats.md describes each field."""

import colorsys
from dataclasses import asdict, dataclass, field
from typing import Any

from rsdeploy_runtime.bundle.costs import LayerCost

FORMAT_VERSION = 2
SENSORS = ("hsi", "lidar", "sar")
FAMILIARITY = "familiarity"
"""The stage, if there is one, that says how near a pixel lies to the training labels."""

_GOLDEN_TURN = 0.381966  # Successive hues stay far apart, however many there are.


def extent(pixels: int, stride: int) -> int:
    """A tensor's rows or columns over so many pixels: a grid has nodes on both edges."""
    return pixels if stride == 1 else pixels // stride + 1


@dataclass(frozen=True)
class Sensor:
    """One sensor's bands, in a file or as a model was trained on them.

    Attributes:
        bands: How many the file has. `wavelengths` and `units` describe them all.
        used: The indices of the good ones; None for all.
        mean: With `deviation`, the training values of each used band.
    """

    bands: int
    wavelengths: list[float] | None = None
    wavelength_units: str | None = None
    units: list[str | None] | None = None
    used: list[int] | None = None
    mean: list[float] | None = None
    deviation: list[float] | None = None

    @property
    def used_bands(self) -> list[int]:
        return list(range(self.bands)) if self.used is None else self.used


@dataclass(frozen=True)
class LandClass:
    """A class: its number in the labels and the map, its name and its colour."""

    id: int
    name: str
    color: str

    @property
    def rgb(self) -> tuple[int, ...]:
        return tuple(bytes.fromhex(self.color.removeprefix("#")))


def default_color(number: int) -> str:
    """A class's colour, where the user names none."""
    hue, shade = (number - 1) * _GOLDEN_TURN + 0.33, (number - 1) % 3
    rgb = colorsys.hsv_to_rgb(hue % 1, (0.8, 0.45, 0.9)[shade], (0.65, 0.95, 0.95)[shade])
    return "#" + bytes(round(255 * part) for part in rgb).hex()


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
    """

    name: str
    operator: str
    inputs: list[str]
    channels: int
    reach: int = 0
    step: int = 1
    stride: int = 1
    signs: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    kernels: list[dict[str, Any]] = field(default_factory=list)

    def extent(self, pixels: int) -> int:
        """The output's rows or columns, for a window of so many pixels."""
        return extent(pixels, self.stride)

    @property
    def graph(self) -> str:
        """The ONNX file's place in the bundle."""
        return f"stages/{self.name}.onnx"

    @property
    def sensor(self) -> str | None:
        """The sensor whose raw bands this stage projects, if it does."""
        return self.inputs[0] if self.inputs[0] in SENSORS else None


@dataclass(frozen=True)
class Manifest:
    """Everything about a bundle but its graphs. The last stage gives the class scores."""

    model: dict[str, str]
    sensors: dict[str, Sensor]
    classes: list[LandClass]
    cell: tuple[int, int]
    stages: list[Stage]
    costs: list[LayerCost]
    checksums: dict[str, str]
    temperature: float = 1.0
    operators: dict[str, Any] | None = None
    calibrated: bool = False

    @property
    def has_familiarity(self) -> bool:
        return any(stage.name == FAMILIARITY for stage in self.stages)

    def to_json(self) -> dict[str, Any]:
        """In the oldest version that holds it, so that a stored bundle keeps its digest."""
        data = {"format_version": FORMAT_VERSION, **asdict(self)}
        if not self.calibrated and not self.has_familiarity:
            data["format_version"] = 1
            del data["calibrated"]
        return data

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Manifest":
        rows, columns = data["cell"]
        return cls(
            model=data["model"],
            sensors={name: Sensor(**sensor) for name, sensor in data["sensors"].items()},
            classes=[LandClass(**entry) for entry in data["classes"]],
            cell=(rows, columns),
            stages=[Stage(**entry) for entry in data["stages"]],
            costs=[LayerCost(**entry) for entry in data["costs"]],
            checksums=data["checksums"],
            temperature=float(data["temperature"]),
            operators=data["operators"],
            calibrated=data["format_version"] > 1 and bool(data["calibrated"]),
        )
