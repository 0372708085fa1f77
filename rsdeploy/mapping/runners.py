"""What computes a job's tiles."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import cast

from rsdeploy.mapping.job import MapJob
from rsdeploy.mapping.journal import encode
from rsdeploy.results import RunnerDescription
from rsdeploy_runtime.core import Scene, Tile, Window, class_numbers
from rsdeploy_runtime.io import gdal_cache
from rsdeploy_runtime.model import Bundle
from rsdeploy_runtime.pipeline import BundlePipeline, ToDo, WorkTotals, classifying_worker

Sink = Callable[[Tile, bytes], None]
"""Takes a tile, and its record for the journal."""
ComputeTiles = Callable[[Sink, ToDo, Window], WorkTotals]
"""Gives a sink all that there is to do in an area."""


@dataclass(frozen=True)
class Resources:
    """The options that never change a map. `budget` is in bytes."""

    budget: int | None
    threads: int | None
    tile: int | None


class Runner(ABC):
    """Serves one bundle, for any number of scenes.

    Attributes:
        description: The report's keys on what ran.
    """

    bundle: Bundle
    resources: Resources
    description: RunnerDescription

    @abstractmethod
    def prepare(self, job: MapJob, scene: Scene, with_confidence: bool) -> ComputeTiles:
        """Plan a scene's work, and refuse it now if it cannot be done."""


class LocalRunner(Runner):
    """Computes tiles on this process's threads."""

    def __init__(self, bundle: Bundle, backend: str, resources: Resources) -> None:
        self.bundle, self.resources = bundle, resources
        self.pipeline = BundlePipeline(bundle, backend, classifying_worker)
        self.description = cast(
            RunnerDescription, {**self.pipeline.backend.describe(), "threads": 0}
        )

    def prepare(self, job: MapJob, scene: Scene, with_confidence: bool) -> ComputeTiles:
        nodata = class_numbers(self.bundle.manifest.classes)[-1]
        plan = self.pipeline.plan(
            scene,
            self.resources.budget,
            self.resources.threads,
            self.resources.tile,
            confidence=with_confidence or job.min_confidence > 0,
            probabilities=job.probabilities,
            classify_all=job.classify_all,
        )
        self.description["threads"] = max(self.description["threads"], plan.threads)

        def pack(tile: Tile) -> tuple[Tile, bytes]:
            sure = tile.sure(job.min_confidence, nodata)
            return sure, encode(sure, self.bundle.manifest.cell, with_confidence)

        def run(sink: Sink, to_do: ToDo, area: Window) -> WorkTotals:
            with gdal_cache(plan.gdal_cache):
                return self.pipeline.run_packed(
                    scene, plan, pack, lambda packed: sink(*packed), to_do, area
                )

        return run


def open_runner(
    scheduler: str | None, bundle: Bundle, backend: str, resources: Resources
) -> AbstractContextManager[Runner]:
    """Return a runner on a Dask scheduler or, without one, in this process."""
    if not scheduler:
        return nullcontext(LocalRunner(bundle, backend, resources))
    from rsdeploy.mapping.cluster import connect

    return connect(scheduler, bundle, backend, resources)
