"""The command line. Commands parse, call the function of the same name, and print."""

import gc
import signal
import sys
import warnings
from types import FrameType
from typing import Any

import click

from rsdeploy.cli import device, remedies, workstation

_OBJECTS_BETWEEN_COLLECTIONS = 100_000  # At Python's 700, they take a tenth of the start-up.


@click.group(
    commands=[
        *(workstation.demo, workstation.train, workstation.export, workstation.compare),
        *(device.predict, device.compile, device.evaluate, device.inspect, device.bench),
        *(remedies.propagate, remedies.adapt),
    ],
    context_settings={
        "help_option_names": ["-h", "--help"],
        "show_default": True,
        "max_content_width": 100,
    },
)
@click.version_option(package_name="rsdeploy")
def app() -> None:
    """Train 1-bit land-cover classifiers, and stream scenes of any size through them."""


def main() -> None:
    """Run the command line, and turn an error that a user can mend into one line."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    signal.signal(signal.SIGTERM, _unwind)
    warnings.showwarning = _show_warning
    try:
        app(prog_name="rsdeploy")
    except Exception as error:
        # Imported late, so that a command can set up its libraries before they load.
        from rsdeploy_runtime import RsdeployError

        if not isinstance(error, RsdeployError):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
    finally:
        gc.freeze()  # Spares the interpreter a last, useless collection.


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _unwind(number: int, frame: FrameType | None) -> None:
    """Leave by an exception, so that unfinished outputs are removed."""
    sys.exit(128 + number)
