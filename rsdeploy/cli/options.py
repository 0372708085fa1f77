"""Options that several commands share. Their values are checked by the functions behind them."""

from collections.abc import Callable
from typing import Any, TypeVar

from click import option

Command = TypeVar("Command", bound=Callable[..., Any])

labels = option(
    "--labels",
    metavar="PATH",
    required=True,
    help="A raster of class numbers. Its nodata value, or else 0, is unlabelled.",
)
threads = option("--threads", type=int, help="By default one for each core, as memory allows.")
overwrite = option("--overwrite", is_flag=True, help="Replace an existing output.")
resample = option("--resample", is_flag=True, help="Interpolate another sensor's bands.")
as_json = option("--json", "as_json", is_flag=True, help="Print JSON.")


def scene(command: Command) -> Command:
    """A path for each sensor."""
    command = option("--sar", metavar="PATH", help="SAR backscatter.")(command)
    command = option("--lidar", metavar="PATH", help="LiDAR rasters, such as height.")(command)
    return option("--hsi", metavar="PATH", help="The hyperspectral cube.")(command)


def max_memory(
    meaning: str = "The most that the process may hold.",
) -> Callable[[Command], Command]:
    """The memory budget."""
    return option("--max-memory", metavar="SIZE", default="512MB", help=meaning)


def output(what: str) -> Callable[[Command], Command]:
    """The required output path."""
    return option("-o", "--output", metavar="PATH", required=True, help=what)
