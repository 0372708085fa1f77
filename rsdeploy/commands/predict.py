"""`rsdeploy predict`."""

import json
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import rasterio

from rsdeploy.progress import Progress, silent
from rsdeploy_runtime.bundle.costs import summarise
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.bundle.manifest import Manifest
from rsdeploy_runtime.bundle.operators import storable
from rsdeploy_runtime.errors import OutputError
from rsdeploy_runtime.outputs import PathLike, new_files
from rsdeploy_runtime.process import peak_resident_bytes
from rsdeploy_runtime.scenes.maps import create_confidence, create_map
from rsdeploy_runtime.scenes.scene import Scene, open_scene
from rsdeploy_runtime.streaming.budget import Plan, parse_size
from rsdeploy_runtime.streaming.pipeline import Effort, Pipeline
from rsdeploy_runtime.streaming.worker import Mapper, Tile


def predict(
    bundle: PathLike,
    *,
    output: PathLike,
    hsi: PathLike | None = None,
    lidar: PathLike | None = None,
    sar: PathLike | None = None,
    confidence: PathLike | None = None,
    report: PathLike | None = None,
    backend: str = "auto",
    tile: int | None = None,
    threads: int | None = None,
    max_memory: str | float | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
    started: float | None = None,
) -> dict[str, Any]:
    """Stream a scene through a bundle into a map, and return the report.

    Args:
        bundle: The exported model.
        output: The GeoTIFF for the map.
        hsi: The hyperspectral cube. The scene must have just the bundle's sensors.
        lidar: LiDAR rasters.
        sar: SAR rasters.
        confidence: A GeoTIFF for the probability of each pixel's class.
        report: A JSON file for the report.
        backend: `auto`, `native` or `onnxruntime`.
        tile: The side of a unit of work, in pixels; rounded up to whole cells.
        threads: How many to work on; by default one for each core, as far as memory allows.
        max_memory: The most that the whole process may hold, in bytes or like `512MB`. By
            default, 512 MB more than it holds already.
        overwrite: Whether to replace existing outputs.
        progress: Called with a task's name, its units done, and its units in all.
        started: When to count the report's seconds from, by `time.perf_counter`; by default, now.
    """
    start = time.perf_counter() if started is None else started
    budget = None if max_memory is None else parse_size(max_memory)
    if report is not None and Path(report).suffix.lower() != ".json":
        raise OutputError(
            f"Cannot write the report as {report}. Give it a name that ends in .json."
        )
    named = {"map": output, "confidence": confidence, "report": report}
    targets = {kind: Path(path) for kind, path in named.items() if path is not None}
    pipeline = Pipeline(Bundle.open(bundle), backend, Mapper)

    with open_scene({"hsi": hsi, "lidar": lidar, "sar": sar}) as scene:
        scene = pipeline.match(scene)
        plan = pipeline.plan(scene, budget, threads, tile)
        with new_files(list(targets.values()), [bundle, *scene.files], overwrite) as paths:
            drafts = dict(zip(targets, paths, strict=True))
            effort = _write_rasters(pipeline, scene, plan, drafts, progress)
            seconds, pixels = time.perf_counter() - start, scene.grid.window.area
            summary = {
                "backend": pipeline.backend.name,
                "kernels": pipeline.backend.variant,
                "threads": plan.threads,
                "pixels": pixels,
                "seconds": seconds,
                "pixels_per_second": pixels / seconds,
                "peak_memory_bytes": peak_resident_bytes(),
                "max_memory_bytes": budget,
                **summarise(pipeline.manifest.costs),
                "stage_seconds": dict(effort.seconds),
                **describe_operators(pipeline.manifest, effort),
            }
            if "report" in drafts:
                drafts["report"].write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")
    return summary


def _write_rasters(
    pipeline: Pipeline[Tile], scene: Scene, plan: Plan, paths: dict[str, Path], progress: Progress
) -> Effort:
    # The files' blocks are the cells, so each is compressed once, whole.
    grid, block = scene.grid, pipeline.manifest.cell
    done, writing = 0, 0.0
    with rasterio.Env(GDAL_CACHEMAX=plan.gdal_cache), ExitStack() as stack:
        labels = stack.enter_context(
            create_map(paths["map"], grid, block, pipeline.manifest.classes)
        )
        confidence = None
        if "confidence" in paths:
            confidence = stack.enter_context(create_confidence(paths["confidence"], grid, block))

        def write(tile: Tile) -> None:
            nonlocal done, writing
            start = time.thread_time()
            labels.write(tile.labels[None], window=tile.window.ranges)
            if confidence is not None:
                confidence.write(tile.confidence[None], window=tile.window.ranges)
            writing += time.thread_time() - start
            done += tile.window.area
            progress("Classifying", done, grid.window.area)

        effort = pipeline.run(scene, plan, write)
    effort.seconds["write"] += writing
    return effort


def describe_operators(manifest: Manifest, effort: Effort) -> dict[str, Any]:
    """Where the superpixels and graphs came from, in a word and in cells."""
    cells = {source: effort.cells[source] for source in ("precomputed", "computed")}
    word = "mixed" if all(cells.values()) else "precomputed" if cells["precomputed"] else "computed"
    return {
        "operators": word if storable(manifest.stages) else "none",
        "operator_cells": cells,
        "has_stored_operators": manifest.operators is not None,
    }
