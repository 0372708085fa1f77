"""`rsdeploy bench`."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

from rsdeploy.commands.bench_agreement import LEAST_AGREEMENT, agreement
from rsdeploy.labels import Ground
from rsdeploy.reports import new_report
from rsdeploy.results import BenchResult, Measurement
from rsdeploy_runtime.backends import BACKENDS, Gpu, TensorRt, build_engines, describe_engines
from rsdeploy_runtime.core import (
    BundleError,
    InputError,
    PathLike,
    Paths,
    Progress,
    RsdeployError,
    UnavailableError,
    as_sensor_argument,
    check_counts,
    checks_arguments,
    chosen_variant,
    class_numbers,
    is_on_command_line,
    no_progress,
    sensor_inputs,
)
from rsdeploy_runtime.model import MANIFEST, Bundle, summarise_costs


@checks_arguments
def bench(
    bundle: PathLike,
    *,
    hsi: Paths | None = None,
    lidar: Paths | None = None,
    sar: Paths | None = None,
    sensor: Mapping[str, Paths] | None = None,
    area: Paths | None = None,
    exclude: Paths | None = None,
    threads: int | None = None,
    verify: bool = False,
    report: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress = no_progress,
) -> BenchResult:
    """Measure each back end on this machine, on a scene or else on simulated pixels in memory.

    With `verify`, each one's map is also compared with that of `native`. Check `disagreeing`.
    """
    opened = Bundle.open(bundle)
    manifest = opened.manifest
    check_counts(threads=threads)
    scene = as_sensor_argument(sensor_inputs(hsi or None, lidar or None, sar or None, sensor))
    files, ground = [path for paths in scene.values() for path in paths], Ground.of(area, exclude)
    if ground.files and not scene:
        raise InputError("--area and --exclude cut a scene down. Add one, or leave them out.")
    arguments = {"sensor": scene, **asdict(ground)} if scene else {}
    measured, unavailable, shares = {}, {}, {}
    with (
        new_report(report, [bundle, *files, *ground.files], overwrite) as page,
        TemporaryDirectory() as folder,
    ):
        maps = {name: Path(folder) / f"{name}.{'tif' if scene else 'npy'}" for name in BACKENDS}
        for done, backend in enumerate(BACKENDS):
            progress(f"Measuring {backend}", done, len(BACKENDS))
            try:
                needs_engine = verify and backend == "tensorrt"
                path = _with_engine(opened, Path(folder)) if needs_engine else bundle
                keep = maps[backend] if verify else None
                measured[backend] = measure_apart(path, backend, arguments, threads, keep=keep)
            except UnavailableError as error:
                if verify and backend == "native":  # Nothing could be compared with it.
                    raise
                unavailable[backend] = str(error)
        if verify:
            nodata = class_numbers(manifest.classes)[-1]
            others = [name for name in measured if name != "native"]
            shares = {name: agreement(maps[name], maps["native"], nodata) for name in others}
        results: BenchResult = {
            "model": manifest.model,
            "scene": ", ".join(files) or "simulated, in memory",
            "kernels": chosen_variant(),
            "backends": measured,
            "unavailable": unavailable,
            "agreement": shares if verify else None,
            "disagreeing": [name for name, share in shares.items() if share < LEAST_AGREEMENT],
            **summarise_costs(manifest.costs),
        }
        page.write("bench", Path(bundle).name, results)
    return results


def _with_engine(bundle: Bundle, folder: Path) -> Path:
    """Return the bundle's path or, if it has no engine, that of a copy which gets one."""
    if describe_engines(bundle):
        return bundle.path
    gpu = Gpu()
    TensorRt().require_support(gpu)
    copy = replace(bundle, path=folder / "bundle")
    for name in (MANIFEST, *bundle.manifest.checksums):
        (copy.path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(bundle.path / name, copy.path / name)
    try:
        build_engines(copy, False, lambda done, total: None)
    except BundleError as error:
        raise UnavailableError(str(error)) from error
    return copy.path


def measure_apart(
    bundle: PathLike,
    backend: str,
    scene: Mapping[str, Any],
    threads: int | None,
    latency: bool = True,
    keep: Path | None = None,
) -> Measurement:
    """Measure one back end in a process of its own, so that the peak memory is its own.

    `scene` has the arguments of `predict` that give one. The map is written to `keep`.
    """
    arguments = [bundle, backend, scene, threads, latency, keep]  # Those of its `measure`.
    request = json.dumps([is_on_command_line(), arguments], default=os.fspath)
    command = [sys.executable, "-m", "rsdeploy.commands.bench_process", request]
    finished = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if finished.returncode:
        raise RsdeployError(
            f"Measuring {bundle} on {backend} stopped with status {finished.returncode}. "
            f"Try `rsdeploy predict --backend {backend}` to see why."
        )
    answer = json.loads(finished.stdout)
    if "error" in answer:
        raise (UnavailableError if answer["is_missing"] else RsdeployError)(answer["error"])
    return cast(Measurement, answer)
