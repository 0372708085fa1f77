"""What computes a job's tiles."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar, cast

from rsdeploy.mapping.job import MapJob
from rsdeploy.mapping.journal import decode, encode
from rsdeploy.results import RunnerDescription
from rsdeploy_runtime.core import Scene, Shape, Tile, Window, class_numbers
from rsdeploy_runtime.io import gdal_cache
from rsdeploy_runtime.model import Bundle
from rsdeploy_runtime.pipeline import BundlePipeline, ToDo, Wanted, WorkTotals, classifying_worker

Packed = TypeVar("Packed")

Sink = Callable[[Tile, bytes], None]
"""Takes a tile, and its record for the journal."""
ComputeTiles = Callable[[Callable[[Packed], None], ToDo, Window], WorkTotals]
"""Gives a sink all that there is to do in an area."""


@dataclass(frozen=True)
class Packing(ABC, Generic[Packed]):
    """What tiles carry, and what becomes of each where it was computed. A cluster can be sent it.

    Attributes:
        origin: Where the model's lattice starts, in the scene's pixels.
        is_whole_job: Whether the scene's tiles are the map's.
    """

    wanted: Wanted
    origin: Shape
    is_whole_job: ClassVar[bool] = True

    @abstractmethod
    def packer(self, bundle: Bundle, scene: Scene) -> Callable[[Tile], Packed]:
        """Return the function for this scene's tiles, which any threads may call at once."""

    def sent(self, packed: Packed) -> Any:
        """Return what a cluster's worker sends of a result."""
        return packed

    def received(self, bundle: Bundle, sent: Any) -> Packed:
        """Return the result of which a worker has `sent` this."""
        return cast(Packed, sent)


@dataclass(frozen=True)
class RecordPacking(Packing[tuple[Tile, bytes]]):
    """Gives each tile without its unsure classes, and its record for the journal."""

    min_confidence: float
    with_confidence: bool

    @classmethod
    def of(cls, job: MapJob, with_confidence: bool) -> "RecordPacking":
        wanted = Wanted(
            with_confidence or job.min_confidence > 0, job.probabilities, job.classify_all
        )
        return cls(wanted, (0, 0), job.min_confidence, with_confidence)

    def packer(self, bundle: Bundle, scene: Scene) -> Callable[[Tile], tuple[Tile, bytes]]:
        nodata = class_numbers(bundle.manifest.classes)[-1]

        def pack(tile: Tile) -> tuple[Tile, bytes]:
            sure = tile.sure(self.min_confidence, nodata)
            return sure, encode(sure, bundle.manifest.cell, self.with_confidence)

        return pack

    def sent(self, packed: tuple[Tile, bytes]) -> bytes:
        return packed[1]

    def received(self, bundle: Bundle, sent: bytes) -> tuple[Tile, bytes]:
        return decode(sent, class_numbers(bundle.manifest.classes).dtype), sent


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
    def prepare(self, job: MapJob, scene: Scene, packing: Packing[Packed]) -> ComputeTiles[Packed]:
        """Plan a scene's work, and refuse it now if it cannot be done."""


class LocalRunner(Runner):
    """Computes tiles on this process's threads."""

    def __init__(self, bundle: Bundle, backend: str, resources: Resources) -> None:
        self.bundle, self.resources = bundle, resources
        self.pipeline = BundlePipeline(bundle, backend, classifying_worker)
        self.description = cast(
            RunnerDescription, {**self.pipeline.backend.describe(), "threads": 0}
        )

    def prepare(self, job: MapJob, scene: Scene, packing: Packing[Packed]) -> ComputeTiles[Packed]:
        resources, wanted = self.resources, packing.wanted._asdict()
        plan = self.pipeline.plan(
            scene,
            resources.budget,
            resources.threads,
            resources.tile,
            **wanted,
            origin=packing.origin,
            is_whole_job=packing.is_whole_job,
        )
        self.description["threads"] = max(self.description["threads"], plan.threads)
        pack = packing.packer(self.bundle, scene)

        def run(sink: Callable[[Packed], None], to_do: ToDo, area: Window) -> WorkTotals:
            with gdal_cache(plan.gdal_cache):
                return self.pipeline.run_packed(scene, plan, pack, sink, to_do, area)

        return run


def open_runner(
    scheduler: str | None, bundle: Bundle, backend: str, resources: Resources
) -> AbstractContextManager[Runner]:
    """Return a runner on a Dask scheduler or, without one, in this process."""
    if not scheduler:
        return nullcontext(LocalRunner(bundle, backend, resources))
    from rsdeploy.mapping.cluster import connect

    return connect(scheduler, bundle, backend, resources)
