"""A scene: one or more sensors on one grid."""

from collections.abc import Mapping
from typing import Any

from rsdeploy_runtime.bundle.manifest import SENSORS, Sensor
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.scenes.bands import match_bands
from rsdeploy_runtime.scenes.grids import require_same_grid
from rsdeploy_runtime.scenes.sources import ArraySource, Source


class Scene:
    """Sensors that cover the same pixels. The first sets the grid."""

    def __init__(self, sources: Mapping[str, Source]) -> None:
        self.sources = {name: sources[name] for name in SENSORS if name in sources}
        if not self.sources:
            raise InputError("No scene was given. Pass at least one of --hsi, --lidar and --sar.")
        first, *others = self.sources.values()
        self.name, self.grid = first.name, first.grid
        for other in others:
            require_same_grid(other.name, other.grid, self.name, self.grid)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Scene":
        return cls({name: ArraySource(a, name) for name, a in arrays.items() if a is not None})

    @property
    def files(self) -> list[str]:
        return [file for source in self.sources.values() for file in source.files]

    def matched(
        self, expected: Mapping[str, Sensor], model: str, resample: bool = False
    ) -> "Scene":
        """The scene with just the bands that `model` uses. One that lacks any is refused."""
        for name in expected.keys() - self.sources.keys():
            raise InputError(
                f"No {name} data was given, but {model} needs {' and '.join(expected)}. "
                f"Add --{name}."
            )
        for name, source in self.sources.items():
            if name not in expected:
                raise InputError(
                    f"{source.name} is {name} data, which {model} was trained without. "
                    f"Leave out --{name}, or train with it."
                )
        return Scene(
            {n: match_bands(s, expected[n], model, resample) for n, s in self.sources.items()}
        )

    def close(self) -> None:
        """Release the files, until the next read."""
        for source in self.sources.values():
            source.close()
