"""`rsdeploy adapt`."""

from rsdeploy.cli import options
from rsdeploy.cli.options import option, output, required
from rsdeploy.cli.running import Arguments, run, takes


@takes(
    required(options.HSI),
    options.LIDAR,
    *options.SCALING,
    options.MASK,
    option("--reference", "Another flight, to adapt the whole scene to.", "PATH"),
    option(
        "--method",
        "By default guided for a shadow, and gain with --reference.",
        "guided|gain|histogram|netcc",
    ),
    output("The GeoTIFF for the adapted cube.", default=None),
    option("--save", "Store the adaptation, for `predict --adaptation`.", "FILE"),
    option("--save-mask", "Where a detected mask goes; by default NAME_mask.tif.", "PATH"),
    options.OVERWRITE,
)
def adapt(arguments: Arguments) -> None:
    """Undo a cloud's shadow, or make one flight look like another.

    It takes one cube. Heights from --lidar help, as shadow does not change them.
    """
    run("adapt", arguments)
