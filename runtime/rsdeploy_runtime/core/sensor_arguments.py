"""Ties the paths or arrays that a caller passes to sensors, by name."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from rsdeploy_runtime.core.errors import InputError
from rsdeploy_runtime.core.paths import path_list
from rsdeploy_runtime.core.sensors import KNOWN_SENSORS, SENSOR_KINDS, Sensor
from rsdeploy_runtime.core.spelling import spell_sensor

_DEVICE_NAME = re.compile(r"aux|con|nul|prn|(com|lpt)\d")
SENSOR_NAME = re.compile(r"(?!valid$)[a-z0-9][a-z0-9_-]{0,39}")
"""A sensor's name, which is part of stages' and files' names. `valid` names the data mask."""

Value = TypeVar("Value")


class SensorInput(NamedTuple):
    """A sensor's array, path or paths, and its kind if the name or the caller gives one."""

    data: Any
    kind: str | None = None


SensorInputs = Mapping[str, SensorInput]


def as_sensor_argument(paths: SensorInputs) -> dict[str, list[str]]:
    """Return the argument `sensor` that gives these paths again."""
    return {f"{n}:{kind}" if kind else n: path_list(path) for n, (path, kind) in paths.items()}


def all_paths(paths: SensorInputs) -> list[str]:
    """List the paths of all sensors."""
    return [path for files, _ in paths.values() for path in path_list(files)]


def no_sensor_error() -> InputError:
    """Make the error for a scene without any sensor."""
    known = ", ".join(map(spell_sensor, KNOWN_SENSORS))
    return InputError(
        f"No scene was given. Pass at least one of {known} and {spell_sensor('NAME')}."
    )


def sensor_inputs(
    hsi: Any = None, lidar: Any = None, sar: Any = None, sensor: Mapping[str, Any] | None = None
) -> dict[str, SensorInput]:
    """Return the given sensors: those with known names first, and the others in their order.

    The keys of `sensor` are `NAME` or `NAME:KIND`, in any letter case.
    """
    pairs = [*zip(KNOWN_SENSORS, (hsi, lidar, sar), strict=True), *(sensor or {}).items()]
    given = {}
    for key, data in pairs:
        name, kind = _parse_key(key)
        if data is not None and name in given:
            raise InputError(f"The sensor `{name}` is given twice. Give each one its own name.")
        if data is not None:
            given[name] = SensorInput(data, kind)
    return in_order(given, KNOWN_SENSORS)


def in_order(sensors: Mapping[str, Value], first: Iterable[str]) -> dict[str, Value]:
    """Sort the sensors, starting with those of these names."""
    return {name: sensors[name] for name in (*first, *sensors) if name in sensors}


def require_sensors(given: Mapping[str, Any], trained: Mapping[str, Sensor], model: str) -> None:
    """Refuse a scene that has other sensors than `model`. `given` has what to call each one."""
    for name in trained:
        if name not in given:
            raise InputError(
                f"No {name} data was given, but {model} needs {' and '.join(trained)}. "
                f"Add {spell_sensor(name)}."
            )
    for name, data in given.items():
        if name not in trained:
            raise InputError(
                f"{data} is {name} data, which {model} was trained without. "
                f"Leave out {spell_sensor(name)}, or train with it."
            )


def _parse_key(key: str) -> tuple[str, str | None]:
    name, _, kind = (part.strip() for part in key.lower().partition(":"))
    if not SENSOR_NAME.fullmatch(name):
        raise InputError(
            f"`{name}` cannot name a sensor. Choose another name, of up to 40 letters from a to z, "
            "digits, dashes and underscores."
        )
    if os.name == "nt" and _DEVICE_NAME.fullmatch(name):  # A bundle's files start with the name.
        raise InputError(f"Windows keeps the name `{name}` for a device. Choose another name.")
    if kind and kind not in SENSOR_KINDS:
        raise InputError(
            f"There is no kind of sensor `{kind}`. Choose from {', '.join(SENSOR_KINDS)}."
        )
    if kind and KNOWN_SENSORS.get(name, kind) != kind:
        raise InputError(
            f"The sensor `{name}` always holds {KNOWN_SENSORS[name]}. Choose another name."
        )
    return name, KNOWN_SENSORS.get(name, kind or None)
