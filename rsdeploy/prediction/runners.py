"""What computes a job's tiles."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any, Protocol

import rasterio

from rsdeploy.prediction.job import Job
from rsdeploy.prediction.journal import encode
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.scenes.maps import Tile, class_numbers
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.windows import Window
from rsdeploy_runtime.streaming.pipeline import Effort, Pipeline
from rsdeploy_runtime.streaming.worker import Mapper

Sink = Callable[[Tile, bytes], None]
"""Takes a tile, and its record for the journal."""


class Run(Protocol):
    """Gives a sink every tile of an area, by default the scene, that is not done yet."""

    def __call__(
        self, sink: Sink, done: Container[Window], area: Window | None = None
    ) -> Effort: ...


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
    description: dict[str, Any]

    @abstractmethod
    def prepare(self, job: Job, scene: Scene, with_confidence: bool) -> Run:
        """Plan a scene's work, and refuse it now if it cannot be done."""


class LocalRunner(Runner):
    """This process's threads."""

    def __init__(self, bundle: Bundle, backend: str, resources: Resources) -> None:
        self.bundle, self._resources = bundle, resources
        self.pipeline = Pipeline(bundle, backend, Mapper)
        self.description = {**self.pipeline.backend.describe(), "threads": 0}

    def prepare(self, job: Job, scene: Scene, with_confidence: bool) -> Run:
        limits = self._resources
        nodata = class_numbers(self.bundle.manifest.classes)[-1]
        plan = self.pipeline.plan(scene, limits.budget, limits.threads, limits.tile)
        self.description["threads"] = max(self.description["threads"], plan.threads)

        def pack(tile: Tile) -> tuple[Tile, bytes]:
            sure = tile.sure(job.min_confidence, nodata)
            return sure, encode(sure, with_confidence)

        def run(sink: Sink, done: Container[Window], area: Window | None = None) -> Effort:
            with rasterio.Env(GDAL_CACHEMAX=plan.gdal_cache):
                return self.pipeline.run_packed(
                    scene, plan, pack, lambda packed: sink(*packed), done, area
                )

        return run
