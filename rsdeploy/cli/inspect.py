"""`rsdeploy inspect`."""

import rsdeploy
from rsdeploy.cli import options
from rsdeploy.cli.options import argument, option
from rsdeploy.cli.running import Arguments, print_json, run, takes


@takes(
    argument("path", "What to describe.", "[BUNDLE|PATH]", default=None),
    option(
        "--system", "List what works on this machine, and why the rest does not.", default=False
    ),
    options.JSON,
)
def inspect(arguments: Arguments) -> None:
    """Describe a bundle and its costs, a scene or product, a folder of them, or shapes."""
    from rsdeploy.reports import print_description

    result = run(rsdeploy.inspect, arguments)
    (print_json if arguments["json"] else print_description)(result)
