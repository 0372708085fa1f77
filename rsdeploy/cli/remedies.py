"""The commands for too few labels, and for shadows."""

from typing import Any

from click import command, option

import rsdeploy
from rsdeploy.cli import options
from rsdeploy.cli.progress import show_progress
from rsdeploy.reports import text


@command()
@options.scene
@options.labels()
@options.classes
@options.output("The GeoTIFF for the map.")
@options.confidence
@option("--compatibility", metavar="estimated|identity", default="estimated")
@option("--epsilon", default=0.9, help="The strength of an edge, below 1.")
@option("--sigma-spectral", default=1.0, help="In squared distances of adjacent pixels.")
@option("--sigma-spatial", default=36.0, help="In square pixels.")
@option("--radius", default=6.0, help="The longest edge, in pixels.")
@option("--reach", default=40, help="Pixels farther from every label get no class.")
@options.tile
@options.threads
@options.max_memory()
@options.overwrite
def propagate(**arguments: Any) -> None:
    """Spread a few labels over a scene, with no training."""
    options.use_one_blas_thread()
    with show_progress() as progress:
        summary = rsdeploy.propagate(**arguments, progress=progress)
    text.print_propagation(summary, arguments["output"])
    options.exit_if_any_failed(summary)


@command()
@option("--hsi", metavar="PATH", required=True, help="The hyperspectral cube.")
@option("--lidar", metavar="PATH", help="Heights, which shadow does not change.")
@option("--mask", metavar="PATH", help="1 in shadow and 0 elsewhere. By default it is detected.")
@option("--reference", metavar="PATH", help="Another flight, to adapt the whole scene to.")
@option(
    "--method",
    metavar="guided|gain|histogram|netcc",
    help="By default guided for a shadow, and gain with --reference.",
)
@option("-o", "--output", metavar="PATH", help="The GeoTIFF for the adapted cube.")
@option("--save", metavar="FILE", help="Store the adaptation, for `predict --adaptation`.")
@option("--save-mask", metavar="PATH", help="Where a detected mask goes; by default NAME_mask.tif.")
@options.overwrite
def adapt(**arguments: Any) -> None:
    """Undo a cloud's shadow, or make one flight look like another."""
    with show_progress() as progress:
        summary = rsdeploy.adapt(**arguments, progress=progress)
    text.print_adaptation(summary)
