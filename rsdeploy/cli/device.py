"""The commands that run without PyTorch."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import rsdeploy
from rsdeploy.cli.options import AsJson, BundlePath, Hsi, Labels, Lidar, Overwrite, Sar, Threads
from rsdeploy.cli.progress import show_progress
from rsdeploy.reports import text


def predict(
    bundle: BundlePath,
    *,
    hsi: Hsi = None,
    lidar: Lidar = None,
    sar: Sar = None,
    output: Annotated[Path, Option("--output", "-o", help="The GeoTIFF for the map.")],
    confidence: Annotated[Path | None, Option(help="A GeoTIFF for the confidence.")] = None,
    report: Annotated[Path | None, Option(help="A JSON file for speed, memory and costs.")] = None,
    backend: Annotated[str, Option(help="auto, native or onnxruntime.")] = "auto",
    tile: Annotated[int | None, Option(help="The side of a unit of work, in pixels.")] = None,
    threads: Threads = None,
    max_memory: Annotated[str, Option(help="The most that the process may hold.")] = "512MB",
    overwrite: Overwrite = False,
) -> None:
    """Stream a scene of any size through a bundle, into a map."""
    from rsdeploy_runtime.process import start_time

    with show_progress() as progress:
        summary = rsdeploy.predict(
            bundle,
            hsi=hsi,
            lidar=lidar,
            sar=sar,
            output=output,
            confidence=confidence,
            report=report,
            backend=backend,
            tile=tile,
            threads=threads,
            max_memory=max_memory,
            overwrite=overwrite,
            progress=progress,
            started=start_time(),
        )
    text.print_prediction(summary, output)


def evaluate(
    map: Annotated[Path, Argument(metavar="MAP", help="The map that `predict` wrote.")],
    labels: Labels,
    as_json: AsJson = False,
) -> None:
    """Score a map on labels: accuracy, kappa, precision, recall and confusion."""
    _show(rsdeploy.evaluate(map, labels=labels), as_json, text.print_scores)


def inspect(
    path: Annotated[Path, Argument(metavar="BUNDLE|FILE", help="A bundle or a raster.")],
    as_json: AsJson = False,
) -> None:
    """Describe a bundle and its costs, or a raster file."""
    _show(rsdeploy.inspect(path), as_json, text.print_description)


def bench(
    bundle: BundlePath,
    hsi: Hsi = None,
    lidar: Lidar = None,
    sar: Sar = None,
    threads: Threads = None,
    as_json: AsJson = False,
) -> None:
    """Measure each back end on this machine, on your scene or a simulated one."""
    with show_progress() as progress:
        results = rsdeploy.bench(
            bundle, hsi=hsi, lidar=lidar, sar=sar, threads=threads, progress=progress
        )
    _show(results, as_json, text.print_bench)


def _show(data: dict[str, Any], as_json: bool, as_text: Callable[[dict[str, Any]], None]) -> None:
    if as_json:
        print(json.dumps(data, indent=1))
    else:
        as_text(data)
