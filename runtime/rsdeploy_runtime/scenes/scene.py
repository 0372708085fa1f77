"""A scene: one or more sensors on one grid."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np

from rsdeploy_runtime.bundle.manifest import SENSORS, Sensor
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.scenes.bands import match_bands
from rsdeploy_runtime.scenes.rasters import Grid
from rsdeploy_runtime.scenes.sources import ArraySource, RasterSource, Source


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


@contextmanager
def open_scene(paths: Mapping[str, PathLike | None]) -> Iterator[Scene]:
    """Open a file for each sensor that has a path."""
    with ExitStack() as stack:
        yield Scene(
            {
                name: stack.enter_context(closing(RasterSource(path)))
                for name, path in paths.items()
                if path is not None
            }
        )


def require_same_grid(name: str, grid: Grid, reference_name: str, reference: Grid) -> None:
    """Refuse a raster of another size or, where both say where they lie, in another place."""
    fix = "Resample it onto that grid, for example with `rio warp --like`."
    if grid.shape != reference.shape:
        sizes = [
            f"{rows} rows and {columns} columns" for rows, columns in (grid.shape, reference.shape)
        ]
        raise InputError(f"{name} has {sizes[0]}, but {reference_name} has {sizes[1]}. {fix}")
    if grid.crs and reference.crs and grid.crs != reference.crs:
        raise InputError(f"{name} has another coordinate system than {reference_name}. {fix}")
    if grid.transform and reference.transform:
        rows, columns = grid.shape
        to_ground, from_ground = (np.reshape(tuple(g.transform), (3, 3)) for g in (grid, reference))
        corners = np.array([[0, columns, 0], [0, 0, rows], [1, 1, 1]])
        shift = np.abs(np.linalg.solve(from_ground, to_ground @ corners) - corners).max()
        if shift > 0.5:
            raise InputError(f"{name} lies {shift:.1f} pixels off {reference_name}. {fix}")
