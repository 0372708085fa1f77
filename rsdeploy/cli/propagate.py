"""`rsdeploy propagate`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import option, output
from rsdeploy.cli.running import Arguments, exit_if_any_failed, run, takes, use_one_blas_thread


@takes(
    *options.LABELLED_SCENE,
    output("The GeoTIFF for the map."),
    options.CONFIDENCE,
    options.MIN_CONFIDENCE,
    option(
        "--compatibility", "Which classes are likely neighbours.", "estimated|identity", "estimated"
    ),
    option("--epsilon", "The strength of an edge, below 1.", default=0.9),
    option("--sigma-spectral", "In squared distances of adjacent pixels.", default=1.0),
    option("--sigma-spatial", "In square pixels.", default=36.0),
    option("--radius", "The longest edge, in pixels.", default=6.0),
    option("--reach", "Pixels farther from every label get no class.", default=40),
    *options.RESOURCES,
    options.OVERWRITE,
)
def propagate(arguments: Arguments) -> None:
    """Spread a few labels over a scene, with no training."""
    use_one_blas_thread()
    result = run("propagate", arguments)
    exit_if_any_failed(result["failed"])
