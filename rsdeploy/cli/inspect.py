"""`rsdeploy inspect`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import argument, option
from rsdeploy.cli.running import Arguments, run, takes


@takes(
    argument("path", "What to describe.", "[BUNDLE|PATH]", default=None),
    option(
        "--system", "List what works on this machine, and why the rest does not.", default=False
    ),
    options.JSON,
)
def inspect(arguments: Arguments) -> None:
    """Describe a bundle and its costs, a scene or product, a folder of them, or shapes."""
    run("inspect", arguments)
