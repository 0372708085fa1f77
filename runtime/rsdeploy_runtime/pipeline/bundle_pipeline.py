"""A bundle on a back end: its workers, what they take of memory, and scenes through them."""

import queue
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Generic

from rsdeploy_runtime.backends import Backend, GpuBackend, open_backend
from rsdeploy_runtime.core import (
    BundleError,
    RsdeployError,
    Scene,
    Shape,
    Window,
    one_line,
    release_freed_memory,
    resident_bytes,
)
from rsdeploy_runtime.model import Bundle
from rsdeploy_runtime.pipeline.memory_plan import DEFAULT_BUDGET, MemoryEstimate, MemoryPlan, Wanted
from rsdeploy_runtime.pipeline.model_worker import BundleWorker
from rsdeploy_runtime.pipeline.streaming import Outcome, Packed, ToDo, stream_tiles, whole_tile


@dataclass
class WorkTotals:
    """Each step's seconds on all threads, and the cells by where their operators came from."""

    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    cells: Counter[str] = field(default_factory=Counter)

    def add(self, other: "WorkTotals") -> None:
        self.cells += other.cells
        for step, spent in other.seconds.items():
            self.seconds[step] += spent


class BundlePipeline(Generic[Outcome]):
    """A bundle on a back end, ready to stream scenes through workers of one kind."""

    def __init__(
        self, bundle: Bundle, backend: str, new_worker: Callable[[Backend], BundleWorker[Outcome]]
    ) -> None:
        self.bundle, self.manifest = bundle, bundle.manifest
        start = resident_bytes()
        self.backend = open_backend(backend, bundle)
        self._new_worker = new_worker
        try:
            worker = new_worker(self.backend)
            # What a cell takes depends on the back end's allocator, so it is measured.
            before = resident_bytes()
            worker.warm_up()
        except RsdeployError:
            raise
        except Exception as error:  # ONNX Runtime's errors share no other base.
            raise BundleError(
                f"The stages of the bundle {bundle.path} cannot run on the {self.backend.name} "
                f"back end: {one_line(error)[:200]}. Export it again."
            ) from error
        self._warm_bytes = max(0, resident_bytes() - before)
        self._worker_bytes = max(self._warm_bytes, worker.size) * 9 // 8
        self.cell, self.margin, self.planes = worker.cell, worker.margin, worker.planes
        self._adjust, self._exempt_bytes = worker.adjust, 0
        if isinstance(self.backend, GpuBackend):
            # CUDA's start-up alone can exceed a budget, and no plan changes it. Our buffers count.
            ours = self.backend.size + self._warm_bytes
            self._exempt_bytes = max(0, resident_bytes() - start - ours)
        self._idle: queue.SimpleQueue[BundleWorker[Outcome]] = queue.SimpleQueue()
        self._idle.put(worker)
        self._warm, self._has_run = {worker}, False

    def match(self, scene: Scene, resample: bool = False) -> Scene:
        """Return the scene as the other methods take it: with just the model's bands."""
        return scene.matched(self.bundle.sensors_for(scene.names), self.bundle.title, resample)

    def plan(
        self,
        scene: Scene,
        budget: int | None,
        threads: int | None = None,
        tile: int | None = None,
        *,
        confidence: bool = True,
        probabilities: bool = False,
        classify_all: bool = False,
        familiarity: bool = False,
        is_lent: bool = False,
        origin: Shape = (0, 0),
        is_whole_job: bool = True,
    ) -> MemoryPlan:
        """Fit the scene's streaming into `budget` bytes for the whole process.

        With no budget, the default is allowed on top of what the process holds already.
        The options from `confidence` to `is_lent` are as for `Wanted`, and the rest as for a
        `MemoryEstimate`.
        """
        if self._has_run and budget is not None:
            release_freed_memory()
        held = resident_bytes()
        sizes = held, self._worker_bytes, len(self._warm), self._warm_bytes, self._has_run
        estimate = MemoryEstimate(scene, self.cell, self.margin, self.planes, *sizes)
        wanted = Wanted(confidence, probabilities, classify_all, familiarity, is_lent)
        estimate = replace(estimate, wanted=wanted, classes=len(self.manifest.classes))
        return self._adjust(replace(estimate, origin=origin, is_whole_job=is_whole_job)).plan(
            held + DEFAULT_BUDGET if budget is None else budget + self._exempt_bytes, threads, tile
        )

    def run(self, scene: Scene, plan: MemoryPlan, sink: Callable[[Outcome], None]) -> WorkTotals:
        """Give the outcome of each tile to `sink`, on this thread."""
        return self.run_packed(scene, plan, lambda outcome: outcome, sink)

    def run_packed(
        self,
        scene: Scene,
        plan: MemoryPlan,
        pack: Callable[[Outcome], Packed],
        sink: Callable[[Packed], None],
        to_do: ToDo = whole_tile,
        area: Window | None = None,
    ) -> WorkTotals:
        """Run what there is `to_do` in an area. `pack` takes each tile first, on the pool."""
        with self.workers(plan.threads) as workers:
            stream_tiles(scene, plan, workers, pack, sink, to_do, area)
            work, self._has_run = WorkTotals(), True
            for worker in workers:
                work.add(WorkTotals(worker.seconds, worker.cells))
        return work

    @contextmanager
    def workers(self, count: int) -> Iterator[list[BundleWorker[Outcome]]]:
        """Lend workers. They are kept between scenes, with their buffers."""
        workers = []
        for _ in range(count):
            try:
                workers.append(self._idle.get_nowait())
            except queue.Empty:
                workers.append(self._new_worker(self.backend))
            workers[-1].seconds.clear()
            workers[-1].cells.clear()
        try:
            yield workers
        finally:
            for worker in workers:
                if worker.cells:
                    self._warm.add(worker)
                self._idle.put(worker)
