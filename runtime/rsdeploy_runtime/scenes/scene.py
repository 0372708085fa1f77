"""A scene: one or more sensors on one grid."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np

from rsdeploy_runtime.bundle.manifest import SENSORS, Sensor
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.outputs import PathLike
from rsdeploy_runtime.scenes.rasters import Grid
from rsdeploy_runtime.scenes.sources import ArraySource, RasterSource, Source

_NANOMETRES = {"nanometers": 1, "nm": 1, "micrometers": 1000, "um": 1000}
_SPELLINGS = {"metre": "m", "meter": "m", "foot": "ft", "feet": "ft", "decibel": "db"}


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

    def require_sensors(self, expected: Mapping[str, Sensor], model: str) -> None:
        """Refuse a scene that is not what `model` was trained on."""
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
            if source.sensor.bands != expected[name].bands:
                raise InputError(
                    f"{source.name} has {source.sensor.bands} bands, but {model} needs "
                    f"{expected[name].bands} {name} bands. Use the bands that it was trained on."
                )
            _require_wavelengths(source, expected[name], model)
            _require_units(source, expected[name], model)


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


def _require_wavelengths(source: Source, expected: Sensor, model: str) -> None:
    found, wanted = _nanometres(source.sensor), _nanometres(expected)
    if not found or not wanted:
        return
    # Calibration moves a sensor's bands a little from one flight to the next.
    tolerance = max(5.0, (max(wanted) - min(wanted)) / len(wanted))
    for band, (has, needs) in enumerate(zip(found, wanted, strict=True), start=1):
        if not math.isclose(has, needs, abs_tol=tolerance):
            raise InputError(
                f"Band {band} of {source.name} is at {has:g} nm, but {model} needs {needs:g} nm "
                "there. Use the bands that it was trained on, in the same order."
            )


def _require_units(source: Source, expected: Sensor, model: str) -> None:
    pairs = zip(source.sensor.units or [], expected.units or [], strict=False)
    for band, (has, needs) in enumerate(pairs, start=1):
        if has and needs and _unit(has) != _unit(needs):
            raise InputError(
                f"Band {band} of {source.name} is in {has}, but {model} needs {needs}. "
                "Convert it, or correct the file's unit."
            )


def _unit(spelling: str) -> str:
    word = spelling.strip().lower().removesuffix("s")
    return _SPELLINGS.get(word, word)


def _nanometres(sensor: Sensor) -> list[float]:
    factor = _NANOMETRES.get((sensor.wavelength_units or "").lower())
    return [value * factor for value in sensor.wavelengths or []] if factor else []
