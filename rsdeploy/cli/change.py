"""`rsdeploy change`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import argument, option, output
from rsdeploy.cli.running import Arguments, run, takes, use_one_blas_thread


@takes(
    argument("before", "The earlier date, from `predict --probabilities`.", "BEFORE"),
    argument("after", "The later date, likewise.", "AFTER"),
    output("The GeoTIFF for the change map."),
    *options.GROUND,
    option("--classify-all", "Compare also areas unlike the training labels.", default=False),
    options.MIN_AREA,
    options.COG,
    options.REPORT,
    options.JSON,
    *options.RESOURCES,
    options.OVERWRITE,
)
def change(arguments: Arguments) -> None:
    """Map what became what between two dates, from their probabilities."""
    use_one_blas_thread()
    run("change", arguments)
