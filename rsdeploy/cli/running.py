"""What every command does around its function: arguments in, progress, and the result out."""

import functools
import json
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from inspect import Parameter, Signature, signature
from typing import Any

import typer
from typer.core import TyperCommand

import rsdeploy
from rsdeploy.cli.progress import show_progress

Arguments = dict[str, Any]


class Command(TyperCommand):
    """A command that drops no option in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        for option, count in given.items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                raise typer.BadParameter(f"it is given {count} times. Give it once.", ctx, option)
        return super().parse_args(ctx, args)


def takes(*options: Parameter) -> Callable[[Callable[[Arguments], None]], Callable[..., None]]:
    """Give a command its options. It gets their values as its Python function takes them."""

    def decorate(command: Callable[[Arguments], None]) -> Callable[..., None]:
        @functools.wraps(command)
        def parse(**values: Any) -> None:
            command({name: _as_argument(name, value) for name, value in values.items()})

        parse.__signature__ = Signature(options)  # type: ignore[attr-defined]  # Typer reads it.
        return parse

    return decorate


def run(command: str, arguments: Arguments) -> Any:
    """Call the function of this name, with errors that speak of options, and print its result."""
    from rsdeploy.reports import print_result
    from rsdeploy_runtime.core import on_command_line

    function, as_json = getattr(rsdeploy, command), arguments.pop("json", False)
    try:
        with on_command_line(), show_progress() as progress:
            if "progress" in signature(function).parameters:
                function = functools.partial(function, progress=progress)
            result = function(**arguments)
    except KeyboardInterrupt as error:
        raise typer.Abort from error
    if as_json:
        print(json.dumps(result, indent=1))
    else:
        print_result(command, result, arguments)
    return result


def use_one_blas_thread() -> None:
    """Keep NumPy from starting a spinning thread on each core. Call it before NumPy loads."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def exit_if_any_failed(failed: Mapping[str, str]) -> None:
    """Report each scene of a folder that was left out, and exit with status 1 if there is one."""
    for name, error in failed.items():
        print(f"Error: {name} was left out. {error}", file=sys.stderr)
    if failed:
        sys.exit(1)


def _as_argument(name: str, value: Any) -> Any:
    if name == "sensor":
        return _named_paths(value or ())
    if name in ("scale", "offset"):
        return _numbers_by_sensor(f"--{name}", value or ())
    if isinstance(value, list) and len(value) < 2:
        return value[0] if value else None
    return value


def _numbers_by_sensor(option: str, values: Sequence[str]) -> float | dict[str, float] | None:
    pairs = [value.rpartition("=") for value in values]
    try:
        numbers = {name.strip().lower(): float(number) for name, _, number in pairs}
    except ValueError:
        raise typer.BadParameter(
            "it must be a number like 0.0001, or NAME=NUMBER like lidar=0.3048.", param_hint=option
        ) from None
    if len(numbers) < len(values) or ("" in numbers and len(numbers) > 1):
        raise typer.BadParameter(
            "to give it several times, name another sensor each time, like hsi=0.0001.",
            param_hint=option,
        )
    return numbers.get("", numbers or None)


def _named_paths(values: Iterable[str]) -> dict[str, str]:
    paths = {}
    for value in values:
        name, _, path = value.partition("=")
        if not name or not path:
            raise typer.BadParameter(
                f"`{value}` must be NAME=PATH, like thermal=heat.tif.", param_hint="--sensor"
            )
        if name in paths:
            raise typer.BadParameter(
                f"`{name}` is given twice. Give each its own name.", param_hint="--sensor"
            )
        paths[name] = path
    return paths
