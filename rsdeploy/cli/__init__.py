"""The command line. Commands parse, call the function of the same name, and print."""

import signal
import sys
from types import FrameType

import typer

from rsdeploy.cli import device, workstation

app = typer.Typer(
    help="Train 1-bit land-cover classifiers, and stream scenes of any size through them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    workstation.demo,
    workstation.train,
    workstation.export,
    device.predict,
    device.evaluate,
    device.inspect,
    device.bench,
):
    app.command()(command)


def main() -> None:
    """Run the command line, and turn an error that a user can mend into one line."""
    from rsdeploy_runtime import RsdeployError

    signal.signal(signal.SIGTERM, _unwind)
    try:
        app(prog_name="rsdeploy")
    except RsdeployError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)


def _unwind(number: int, frame: FrameType | None) -> None:
    """Leave by an exception, so that unfinished outputs are removed."""
    sys.exit(128 + number)
