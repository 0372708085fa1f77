"""The command line. Each command has a file, which declares its options and runs its function.

Nothing here imports NumPy before a command runs, so that `--help` and completion stay quick.
"""

import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterable
from importlib import import_module
from types import FrameType
from typing import Annotated, Any

import typer

from rsdeploy.cli.running import Command

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # At 700, collections take a tenth of the start-up.
_COMMANDS = (  # In the order of the help.
    *("map", "demo", "train", "export", "predict", "sample", "evaluate", "polygons", "change"),
    *("inspect", "bench", "compile", "compare", "propagate", "adapt"),
)


def build_app(commands: Iterable[str] = _COMMANDS) -> typer.Typer:
    """Return the command line, with all commands or just these."""
    app = typer.Typer(
        callback=_rsdeploy,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for name in commands:
        app.command(cls=Command)(getattr(import_module(f"rsdeploy.cli.{name}"), name))
    return app


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib import metadata

        print(f"rsdeploy, version {metadata.version('rsdeploy')}")
        raise typer.Exit


def _rsdeploy(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Train 1-bit land-cover classifiers, and stream scenes of any size through them."""


def main() -> None:
    """Run the command line, and turn an error that a user can mend into one line."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    signal.signal(signal.SIGTERM, _unwind)
    warnings.showwarning = _show_warning
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its code page may lack a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Typer builds every command that it has, so it gets only the one that is named.
        named = set(sys.argv[1:2]).intersection(_COMMANDS)
        build_app(named or _COMMANDS)(_arguments(), prog_name="rsdeploy")
    except Exception as error:
        # Imported late, so that a command can set up its libraries before they load.
        from rsdeploy_runtime import RsdeployError

        if not isinstance(error, RsdeployError):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
    finally:
        gc.freeze()  # Spares the interpreter a last, useless collection.


def _arguments() -> list[str]:
    """Return the arguments with `~/` expanded, which Windows' shells leave to the program.

    Left to itself, Typer would also expand patterns there, and take `plot[1].tif` for `plot1.tif`.
    """
    in_home = ("~/", f"~{os.sep}")
    return [os.path.expanduser(w) if w.startswith(in_home) else w for w in sys.argv[1:]]  # noqa: PTH111


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _unwind(number: int, frame: FrameType | None) -> None:
    """Exit by an exception, so that unfinished outputs are removed."""
    sys.exit(128 + number)
