"""A scene: one or more sensors on one grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from rsdeploy_runtime.core.band_matching import match_bands, with_gaps_filled
from rsdeploy_runtime.core.errors import InputError
from rsdeploy_runtime.core.sensor_arguments import (
    SensorInputs,
    no_sensor_error,
    require_sensors,
    sensor_inputs,
)
from rsdeploy_runtime.core.sensors import OTHER, Sensor
from rsdeploy_runtime.core.sources import ArraySource, Source
from rsdeploy_runtime.core.values.conventions import Conversion, converted
from rsdeploy_runtime.core.values.stated import Scalings


@dataclass(eq=False)
class Scene:
    """Sensors that cover the same pixels. The first sets the grid.

    Attributes:
        clouds: The layers, as in `Source.clouds`, whose clouds the sources hide.
        stated: The scale or offset that the user gave, by sensor.
        conversions: What `matched` does to bring each sensor into a model's unit.
    """

    sources: dict[str, Source]
    clouds: Sequence[Source] = ()
    stated: Scalings = field(default_factory=dict)
    conversions: Mapping[str, Conversion] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.sources:
            raise no_sensor_error()
        first, *others = self.sources.values()
        self.name, self.grid = first.name, first.grid
        for other in others:
            if cause := other.grid.size_difference(self.grid, self.name):
                raise InputError(f"{other.name} {cause}. Give all sensors the same pixels.")

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Scene":
        """Make a scene of arrays, whose keys are `NAME` or `NAME:KIND`."""
        return cls.from_inputs(sensor_inputs(sensor=arrays))

    @classmethod
    def from_inputs(cls, arrays: SensorInputs) -> "Scene":
        return cls({n: ArraySource(a.data, n, a.kind or OTHER) for n, a in arrays.items()})

    def with_sources(
        self, sources: Mapping[str, Source], clouds: Sequence[Source] | None = None
    ) -> "Scene":
        """Return the scene with these sources in place of those of the same names."""
        clouds = self.clouds if clouds is None else clouds
        return replace(self, sources={**self.sources, **sources}, clouds=clouds)

    @property
    def names(self) -> dict[str, str]:
        """What to call each sensor's data in a message."""
        return {sensor: source.name for sensor, source in self.sources.items()}

    @property
    def files(self) -> list[str]:
        return [file for source in self.sources.values() for file in source.files]

    def require_sensors(self, expected: Mapping[str, Sensor], model: str) -> None:
        """Refuse other sensors, or other kinds, than `model` takes."""
        require_sensors(self.names, expected, model)
        for name, source in self.sources.items():
            if len({source.sensor.kind, expected[name].kind} - {OTHER}) > 1:
                raise InputError(
                    f"{source.name} is given as {source.sensor.kind}, but {model} takes {name} as "
                    f"{expected[name].kind}. Leave the kind out, or train again."
                )

    def matched(
        self, expected: Mapping[str, Sensor], model: str, resample: bool = False
    ) -> "Scene":
        """Return the scene with just the bands that `model` uses. One that lacks any is refused."""
        self.require_sensors(expected, model)
        sources = {}
        for name, trained in expected.items():
            source = match_bands(self.sources[name], trained, model, resample)
            if conversion := self.conversions.get(name):
                source = converted(source, conversion, trained.used_bands)
            sources[name] = with_gaps_filled(source, trained)
        return Scene(sources, self.clouds, self.stated)

    def reserve(self, size: int) -> None:
        """Make the scene's memory plan leave so many bytes for other work."""
        next(iter(self.sources.values())).held_bytes += size

    def close(self) -> None:
        """Release the files, until the next read."""
        for source in self.sources.values():
            source.close()
