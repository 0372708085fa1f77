"""`rsdeploy polygons`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import output
from rsdeploy.cli.running import Arguments, run, takes, use_one_blas_thread


@takes(
    options.MAP,
    output("The .gpkg file for the polygons."),
    *options.GROUND,
    options.MAX_MEMORY,
    options.OVERWRITE,
)
def polygons(arguments: Arguments) -> None:
    """Turn a map into polygons, each with its class and its area."""
    use_one_blas_thread()
    run("polygons", arguments)
