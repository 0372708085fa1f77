"""The process in which `bench` measures one back end. It takes and prints JSON."""

import json
import sys
import tempfile
import time
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rsdeploy.commands.bench_agreement import simulate_scene
from rsdeploy.commands.predict import predict
from rsdeploy_runtime import Classifier
from rsdeploy_runtime.core import (
    Array,
    RsdeployError,
    RsdeployWarning,
    Scene,
    Sensor,
    Shape,
    Tile,
    UnavailableError,
    on_command_line,
    peak_resident_bytes,
)
from rsdeploy_runtime.model import Bundle
from rsdeploy_runtime.pipeline import DEFAULT_BUDGET, BundlePipeline, classifying_worker

_CELLS_ACROSS, _LEAST_SECONDS = (2, 4, 8, 16), 0.5
_LATENCY_RUNS, _LATENCY_SECONDS = 200, 5.0
_KEYS = ("threads", "pixels", "seconds", "pixels_per_second", "peak_memory_bytes", "stage_seconds")


def measure(
    bundle: str,
    backend: str,
    scene: dict[str, Any],
    threads: int | None,
    latency: bool,
    keep: str | None,
) -> dict[str, Any]:
    """Measure throughput and memory, and then latency. A map is written to `keep`, if given."""
    report: Mapping[str, Any]
    if scene:
        with tempfile.TemporaryDirectory() as folder:
            limits: dict[str, Any] = {"threads": threads, "max_memory": DEFAULT_BUDGET}
            output = keep or Path(folder) / "map"
            report = predict(bundle, output=output, backend=backend, **scene, **limits)
    pipeline = BundlePipeline(Bundle.open(bundle), backend, classifying_worker)
    if not scene:
        report = _stream_simulated(pipeline, threads)
        if keep:
            simulated = simulate_scene(pipeline.manifest)
            np.save(keep, Classifier(pipeline).predict(sensor=simulated, threads=threads).labels)
    figures = {key: report[key] for key in _KEYS}
    figures["binary_arithmetic"] = pipeline.backend.describe()["binary_arithmetic"]
    return figures | {"latency_seconds": _latency(pipeline)} if latency else figures


def _simulate(sensors: Mapping[str, Sensor], shape: Shape) -> dict[str, Array]:
    """Return noise whose rows are shifts of one line, so that it takes almost no memory."""
    random = np.random.default_rng(0)
    lines = {
        name: random.integers(1, 4096, (sensor.bands, sum(shape) - 1), np.int16)
        for name, sensor in sensors.items()
    }
    return {name: sliding_window_view(line, shape[1], axis=1) for name, line in lines.items()}


def _stream_simulated(pipeline: BundlePipeline[Tile], threads: int | None) -> dict[str, Any]:
    """Stream ever larger scenes, until one takes long enough to time. The first warms up."""
    for cells in _CELLS_ACROSS:
        shape = cells * pipeline.manifest.cell[0], cells * pipeline.manifest.cell[1]
        scene = pipeline.match(Scene.from_arrays(_simulate(pipeline.manifest.sensors, shape)))
        start = time.perf_counter()
        plan = pipeline.plan(scene, None, threads)
        stages = pipeline.run(scene, plan, lambda tile: None).seconds
        seconds = time.perf_counter() - start
        pixels = scene.grid.window.area
        if seconds > _LEAST_SECONDS and cells > _CELLS_ACROSS[0]:
            break
    values = plan.threads, pixels, seconds, pixels / seconds, peak_resident_bytes(), stages
    return dict(zip(_KEYS, values, strict=True))


def _latency(pipeline: BundlePipeline[Tile]) -> dict[str, float]:
    classifier = Classifier(pipeline)
    cell = _simulate(pipeline.manifest.sensors, pipeline.manifest.cell)
    classifier.predict(sensor=cell, threads=1)
    times: list[float] = []
    while len(times) < _LATENCY_RUNS and sum(times) < _LATENCY_SECONDS:
        start = time.perf_counter()
        classifier.predict(sensor=cell, threads=1)
        times.append(time.perf_counter() - start)
    return {f"p{rank}": float(np.percentile(times, rank)) for rank in (50, 90, 99)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", RsdeployWarning)  # Simulated pixels look like no scene.
    try:
        is_command_line, arguments = json.loads(sys.argv[1])
        with on_command_line() if is_command_line else nullcontext():
            print(json.dumps(measure(*arguments)))
    except RsdeployError as error:
        print(json.dumps({"error": str(error), "is_missing": isinstance(error, UnavailableError)}))
