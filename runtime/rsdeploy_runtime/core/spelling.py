"""Words an error as its caller would type: with options on the command line, else arguments."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rsdeploy_runtime.core.sensors import KNOWN_SENSORS

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


@contextmanager
def on_command_line() -> Iterator[None]:
    """Make errors name options, and not Python's arguments."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def is_on_command_line() -> bool:
    """Tell whether this is inside `on_command_line`."""
    return _ON_COMMAND_LINE.get()


def spell_option(argument: str) -> str:
    """Spell how the caller passes the argument with this name."""
    return (
        f"--{argument.rstrip('_').replace('_', '-')}" if is_on_command_line() else f"`{argument}`"
    )


def spell_sensor(name: str) -> str:
    """Spell how the caller passes the sensor with this name."""
    if name in KNOWN_SENSORS:
        return f"--{name}" if is_on_command_line() else f"`{name}=`"
    return f"--sensor {name}=PATH" if is_on_command_line() else f'`sensor={{"{name}": ...}}`'
