"""`rsdeploy bench`."""

import json
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rsdeploy.progress import Progress, silent
from rsdeploy.reports.files import new_report
from rsdeploy_runtime.backends import BACKENDS
from rsdeploy_runtime.backends.base import chosen_variant
from rsdeploy_runtime.bundle.costs import summarise
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.errors import RsdeployError, UnavailableError
from rsdeploy_runtime.outputs import PathLike


def bench(
    bundle: PathLike,
    *,
    hsi: PathLike | None = None,
    lidar: PathLike | None = None,
    sar: PathLike | None = None,
    threads: int | None = None,
    report: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Measure each back end on this machine, on a scene or else on simulated pixels in memory.

    Returns the model's costs, `scene`, `kernels`, `unavailable` (a reason for each back end that
    does not work here) and `backends`. Each of those has `threads`, `pixels`, `seconds`,
    `pixels_per_second`, `peak_memory_bytes`, `stage_seconds`, and `latency_seconds` (`p50`, `p90`
    and `p99` for one cell on one thread, from raw bands to labels).
    """
    manifest = Bundle.open(bundle).manifest
    scene = {name: str(p) for name, p in (("hsi", hsi), ("lidar", lidar), ("sar", sar)) if p}
    measured, unavailable = {}, {}
    with new_report(report, [bundle, *scene.values()], overwrite) as page:
        for done, backend in enumerate(BACKENDS):
            progress(f"Measuring {backend}", done, len(BACKENDS))
            try:
                measured[backend] = measure_apart(bundle, backend, scene, threads)
            except UnavailableError as error:
                unavailable[backend] = str(error)
        results = {
            "model": manifest.model,
            "scene": ", ".join(scene.values()) or "simulated, in memory",
            "kernels": chosen_variant(),
            "backends": measured,
            "unavailable": unavailable,
            **summarise(manifest.costs),
        }
        page.write("bench", Path(bundle).name, results)
    return results


def measure_apart(
    bundle: PathLike,
    backend: str,
    scene: Mapping[str, str],
    threads: int | None,
    latency: bool = True,
) -> dict[str, Any]:
    """Measure one back end in a process of its own, so that the peak memory is its own."""
    request = {
        "bundle": str(bundle),
        "backend": backend,
        "scene": scene,
        "threads": threads,
        "latency": latency,
    }
    command = [sys.executable, "-m", "rsdeploy.measure", json.dumps(request)]
    finished = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if finished.returncode:
        raise RsdeployError(
            f"Measuring {bundle} on {backend} stopped with status {finished.returncode}. "
            f"Try `rsdeploy predict --backend {backend}` to see why."
        )
    answer: dict[str, Any] = json.loads(finished.stdout)
    if "error" in answer:
        raise (UnavailableError if answer["is_missing"] else RsdeployError)(answer["error"])
    return answer
