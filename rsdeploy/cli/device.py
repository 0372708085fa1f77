"""The commands that run without PyTorch."""

import json
import os
from collections.abc import Callable
from typing import Any

from click import argument, command, option

import rsdeploy
from rsdeploy.cli import options
from rsdeploy.cli.progress import show_progress
from rsdeploy.reports import text


@command()
@argument("bundle")
@options.scene
@options.output("The GeoTIFF for the map.")
@option("--confidence", metavar="PATH", help="A GeoTIFF for the probability of each class given.")
@option("--report", metavar="PATH", help="A JSON file for speed, memory and costs.")
@option("--backend", metavar="auto|native|onnxruntime", default="auto")
@option("--tile", type=int, metavar="PIXELS", help="The side of a unit of work.")
@options.threads
@options.max_memory()
@options.overwrite
def predict(**arguments: Any) -> None:
    """Stream a scene of any size through a bundle, into a map."""
    # NumPy would start a spinning thread on each core, for a library that is not used here.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from rsdeploy_runtime.process import start_time

    with show_progress() as progress:
        report = rsdeploy.predict(**arguments, progress=progress, started=start_time())
    text.print_prediction(report, arguments["output"])


@command()
@argument("map")
@options.labels
@options.as_json
def evaluate(as_json: bool, **arguments: Any) -> None:
    """Score a map on labels: accuracy, kappa, precision, recall and confusion."""
    _show(rsdeploy.evaluate(**arguments), as_json, text.print_scores)


@command()
@argument("path", metavar="BUNDLE|FILE")
@options.as_json
def inspect(path: str, as_json: bool) -> None:
    """Describe a bundle and its costs, or a raster file."""
    _show(rsdeploy.inspect(path), as_json, text.print_description)


@command()
@argument("bundle")
@options.scene
@options.threads
@options.as_json
def bench(as_json: bool, **arguments: Any) -> None:
    """Measure each back end on this machine, on your scene or a simulated one."""
    with show_progress() as progress:
        results = rsdeploy.bench(**arguments, progress=progress)
    _show(results, as_json, text.print_bench)


def _show(data: dict[str, Any], as_json: bool, as_text: Callable[[dict[str, Any]], None]) -> None:
    if as_json:
        print(json.dumps(data, indent=1))
    else:
        as_text(data)
