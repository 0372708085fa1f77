"""The commands that a device runs."""

import json
import sys
from collections.abc import Callable
from typing import Any

from click import argument, command, option

import rsdeploy
from rsdeploy.cli import options
from rsdeploy.cli.progress import show_progress
from rsdeploy.reports import descriptions, text


@command()
@argument("bundle")
@options.scene
@options.output("The GeoTIFF for the map, or the folder for a folder's maps.")
@options.confidence
@option("--cog", is_flag=True, help="Write Cloud Optimized GeoTIFFs.")
@options.report
@options.labels(required=False)
@options.resample
@option("--adaptation", metavar="FILE", help="From `adapt --save`; applied while reading.")
@option("--mask", metavar="PATH", help="Where to apply it.")
@option("--backend", metavar="auto|native|onnxruntime|cuda|tensorrt", default="auto")
@options.tile
@options.threads
@options.max_memory()
@option("--scheduler", metavar="ADDRESS|local", help="Compute on a Dask cluster.")
@option("--resume", is_flag=True, help="Carry on from an interrupted run.")
@options.overwrite
def predict(**arguments: Any) -> None:
    """Stream a scene of any size through a bundle, into a map."""
    try:
        options.use_one_blas_thread()
        from rsdeploy_runtime.process import start_time

        with show_progress() as progress:
            report = rsdeploy.predict(**arguments, progress=progress, started=start_time())
    except (KeyboardInterrupt, SystemExit) as stop:
        print("\nStopped. To carry on, run the same command with --resume.", file=sys.stderr)
        sys.exit(stop.code if isinstance(stop, SystemExit) else 130)
    text.print_prediction(report, arguments["output"])
    options.exit_if_any_failed(report)


@command()
@argument("bundle")
@options.half
def compile(**arguments: Any) -> None:
    """Build a bundle's TensorRT engines for this machine."""
    with show_progress() as progress:
        engines = rsdeploy.compile(**arguments, progress=progress)
    text.print_engines(engines)


@command()
@argument("map")
@options.labels()
@options.report
@options.scene
@options.as_json
@options.overwrite
def evaluate(as_json: bool, **arguments: Any) -> None:
    """Score a map, or a folder of maps, on labels. A scene is only pictured in the report."""
    _show(rsdeploy.evaluate(**arguments), as_json, text.print_scores)


@command()
@argument("path", metavar="BUNDLE|FILE", required=False)
@option(
    "--system", is_flag=True, help="List what works on this machine, and why the rest does not."
)
@options.as_json
def inspect(as_json: bool, **arguments: Any) -> None:
    """Describe a bundle and its costs, a scene's file, or a file of shapes."""
    _show(rsdeploy.inspect(**arguments), as_json, descriptions.print_description)


@command()
@argument("bundle")
@options.scene
@options.threads
@options.report
@options.as_json
@options.overwrite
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
    options.exit_if_any_failed(data)
