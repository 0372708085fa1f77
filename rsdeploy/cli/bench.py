"""`rsdeploy bench`."""

import sys

from rsdeploy.cli import options
from rsdeploy.cli.options import option
from rsdeploy.cli.running import Arguments, run, takes


@takes(
    options.BUNDLE,
    *options.SCENE,
    options.THREADS,
    option("--verify", "Compare each back end's map with the native one.", default=False),
    options.REPORT,
    options.JSON,
    options.OVERWRITE,
)
def bench(arguments: Arguments) -> None:
    """Measure each back end on this machine, on your scene or a simulated one."""
    result = run("bench", arguments)
    if names := ", ".join(result["disagreeing"]):
        sys.exit(
            f"Error: on {names}, the map of {arguments['bundle']} differs from that on native in "
            "more than 0.1% of the pixels. Use --backend native, and please report this."
        )
