"""`rsdeploy sample`."""

from typing import Annotated

from typer import Context, Option

import rsdeploy
from rsdeploy.cli import options
from rsdeploy.cli.running import arguments_of, run


def sample(
    context: Context,
    *,
    map: options.Map,
    points: Annotated[int, Option("--points", metavar="N", help="How many to draw.")],
    output: Annotated[str, options.output("The .gpkg or .csv file for the points.")],
    uncertain: Annotated[
        str | None,
        Option(
            "--uncertain",
            metavar="CONFIDENCE",
            help="The map's confidence raster. Gives the places most worth labelling next.",
        ),
    ] = None,
    area: options.Area = None,
    exclude: options.Exclude = None,
    seed: Annotated[int, Option("--seed", help="The same seed gives the same points.")] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Draw points to check a map with, stratified by class; or places to label next."""
    from rsdeploy.reports import print_points

    given = {"--area": area or [], "--exclude": exclude or []}
    ground = [word for flag, paths in given.items() for path in paths for word in (flag, path)]
    print_points(run(rsdeploy.sample, arguments_of(context)), map, output, ground)
