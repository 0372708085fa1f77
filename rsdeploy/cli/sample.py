"""`rsdeploy sample`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import option, output, required
from rsdeploy.cli.running import Arguments, run, takes


@takes(
    options.MAP,
    required(option("--points", "How many to draw.", "N", kind=int)),
    output("The .gpkg or .csv file for the points."),
    option(
        "--uncertain",
        "The map's confidence raster. Gives the places most worth labelling next.",
        "CONFIDENCE",
    ),
    *options.GROUND,
    option("--seed", "The same seed gives the same points.", default=0),
    options.OVERWRITE,
)
def sample(arguments: Arguments) -> None:
    """Draw points to check a map with, stratified by class; or places to label next."""
    run("sample", arguments)
