"""What several commands share. The values of options are checked by the functions behind them."""

import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from click import option

Command = TypeVar("Command", bound=Callable[..., Any])

classes = option("--classes", metavar="CSV", help="A table of id, name and optionally color.")
report = option("--report", metavar="r.json|r.html", help="A file for the figures, or a page.")
tile = option("--tile", type=int, metavar="PIXELS", help="The side of a unit of work.")
half = option("--half", is_flag=True, help="Half precision, in the layers that it leaves exact.")
threads = option("--threads", type=int, help="By default one for each core, as memory allows.")
overwrite = option("--overwrite", is_flag=True, help="Replace an existing output.")
resample = option("--resample", is_flag=True, help="Interpolate another sensor's bands.")
as_json = option("--json", "as_json", is_flag=True, help="Print JSON.")


def scene(command: Command) -> Command:
    """A path for each sensor."""
    command = option("--sar", metavar="PATH", help="SAR backscatter.")(command)
    command = option("--lidar", metavar="PATH", help="LiDAR rasters, or a point cloud.")(command)
    return option("--hsi", metavar="PATH", help="The hyperspectral cube, or a folder of them.")(
        command
    )


def max_memory(
    meaning: str = "The most that the process may hold.",
) -> Callable[[Command], Command]:
    """The memory budget."""
    return option("--max-memory", metavar="SIZE", default="512MB", help=meaning)


def output(what: str) -> Callable[[Command], Command]:
    """The required output path."""
    return option("-o", "--output", metavar="PATH", required=True, help=what)


def labels(required: bool = True) -> Callable[[Command], Command]:
    """Labels, and their field."""
    meaning = "A raster of class numbers, or polygons or points" + (
        "." if required else ", to score on."
    )
    path = option("--labels", metavar="PATH", required=required, help=meaning)
    field = option("--label-field", metavar="NAME", help="The field that holds a shape's class.")
    return lambda command: path(field(command))


def confidence(command: Command) -> Command:
    """The confidence's file, and the least that gets a class."""
    command = option("--min-confidence", default=0.0, help="Less sure pixels get no class.")(
        command
    )
    return option("--confidence", metavar="PATH", help="A GeoTIFF for how sure each pixel is.")(
        command
    )


def use_one_blas_thread() -> None:
    """Before NumPy loads: it would start a spinning thread on each core, beside our own."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def exit_if_any_failed(result: dict[str, Any]) -> None:
    """Report each scene of a folder that was left out."""
    for name, error in result.get("failed", {}).items():
        print(f"Error: {name} was left out. {error}", file=sys.stderr)
    if result.get("failed"):
        sys.exit(1)
