"""Overlaps reading, computing and writing.

One pool of threads both reads and computes, so the cores stay busy whichever is slower, and are
never oversubscribed. The caller's thread only hands out work and takes finished tiles.
"""

import queue
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Container, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from rsdeploy_runtime.arrays import Array, Buffer
from rsdeploy_runtime.backends import open_backend
from rsdeploy_runtime.backends.base import Backend
from rsdeploy_runtime.bundle.folder import Bundle
from rsdeploy_runtime.process import resident_bytes
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.windows import Window
from rsdeploy_runtime.stages.graph import StageGraph
from rsdeploy_runtime.streaming.budget import DEFAULT_BUDGET, Demand, Plan
from rsdeploy_runtime.streaming.schedule import Block, Job
from rsdeploy_runtime.streaming.worker import Outcome, Worker

Packed = TypeVar("Packed")


@dataclass
class Effort:
    """Each step's seconds on all threads, and the cells by where their operators came from."""

    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    cells: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Effort") -> None:
        self.cells += other.cells
        for step, spent in other.seconds.items():
            self.seconds[step] += spent


class Pipeline(Generic[Outcome]):
    """A bundle on a back end, ready to stream scenes through workers of one kind."""

    def __init__(
        self, bundle: Bundle, backend: str, new_worker: Callable[[Backend], Worker[Outcome]]
    ) -> None:
        self.bundle, self.manifest = bundle, bundle.manifest
        start = resident_bytes()
        self.backend = open_backend(backend, bundle)
        self._new_worker = new_worker
        self.margin = StageGraph(self.manifest.stages).margin
        worker = new_worker(self.backend)
        # What a cell takes depends on the back end's allocator, so it is measured.
        before = resident_bytes()
        worker.warm_up()
        self._warm_bytes = max(0, resident_bytes() - before)
        self._worker_bytes = max(self._warm_bytes, worker.size) * 9 // 8
        self.planes = worker.planes
        # CUDA's start-up alone can exceed a budget, and no plan changes it.
        self._exempt_bytes = resident_bytes() - start if self.backend.is_gpu else 0
        if self.backend.is_gpu:
            self._warm_bytes, self._worker_bytes = 0, 3 * worker.size
        self._idle: queue.SimpleQueue[Worker[Outcome]] = queue.SimpleQueue()
        self._idle.put(worker)
        self._warm = {worker}

    def match(self, scene: Scene, resample: bool = False) -> Scene:
        """The scene as the other methods take it: with just the model's bands."""
        return scene.matched(self.manifest.sensors, f"the bundle {self.bundle.path}", resample)

    def plan(
        self, scene: Scene, budget: int | None, threads: int | None = None, tile: int | None = None
    ) -> Plan:
        """Fit the scene's streaming into `budget` bytes for the whole process.

        With no budget, the default is allowed on top of what the process holds already.
        """
        held = resident_bytes()
        sizes = held, self._worker_bytes, len(self._warm), self._warm_bytes
        demand = Demand(scene, self.manifest.cell, self.margin, self.planes, *sizes)
        return demand.plan(
            held + DEFAULT_BUDGET if budget is None else budget + self._exempt_bytes, threads, tile
        )

    def run(self, scene: Scene, plan: Plan, sink: Callable[[Outcome], None]) -> Effort:
        """Give the outcome of each tile to `sink`, on this thread."""
        return self.run_packed(scene, plan, lambda outcome: outcome, sink)

    def run_packed(
        self,
        scene: Scene,
        plan: Plan,
        pack: Callable[[Outcome], Packed],
        sink: Callable[[Packed], None],
        done: Container[Window] = (),
        area: Window | None = None,
    ) -> Effort:
        """Likewise for the tiles of an area that are not `done`. `pack` runs first, on the pool."""
        with self.workers(plan.threads) as workers, ThreadPoolExecutor(plan.threads) as pool:
            try:
                _Stream(scene, plan, workers, pool, pack, sink).run(done, area)
            except BaseException:
                pool.shutdown(cancel_futures=True)
                raise
            effort = Effort()
            for worker in workers:
                effort.add(Effort(worker.seconds, worker.cells))
        return effort

    @contextmanager
    def workers(self, count: int) -> Iterator[list[Worker[Outcome]]]:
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


class _Stream(Generic[Outcome, Packed]):
    """One scene's way through the pool.

    The pool starts tasks in order and a tile is submitted after its reads, so a tile can only wait
    for a read that is already running.
    """

    def __init__(
        self,
        scene: Scene,
        plan: Plan,
        workers: Sequence[Worker[Outcome]],
        pool: ThreadPoolExecutor,
        pack: Callable[[Outcome], Packed],
        sink: Callable[[Packed], None],
    ) -> None:
        self._scene, self._plan, self._pool = scene, plan, pool
        self._pack, self._sink = pack, sink
        self._workers = list(workers)
        self._reads: dict[Block, tuple[Future[Array], Buffer]] = {}
        self._spare: defaultdict[str, list[Buffer]] = defaultdict(list)
        self._reading: deque[Job] = deque()
        self._computing: deque[tuple[Job, Future[Packed] | None]] = deque()

    def run(self, done: Container[Window], area: Window | None) -> None:
        for job in self._plan.layout.jobs(area):
            if job.tile in done:  # It still takes its turn, to release its blocks.
                job = job._replace(blocks=[])
            if job.starts_panel:
                self._advance(0, 0)
            self._advance(self._plan.read_ahead, self._plan.queue_depth - 1)
            for block in job.blocks:
                if block not in self._reads:
                    spare = self._spare[block.sensor]
                    buffer = spare.pop() if spare else Buffer(self._plan.block_bytes[block.sensor])
                    self._reads[block] = self._pool.submit(self._read, block, buffer), buffer
            self._reading.append(job)
        self._advance(0, 0)

    def _advance(self, reading: int, computing: int) -> None:
        """Move jobs along until at most so many are left in each queue."""
        while len(self._reading) > reading:
            job = self._reading.popleft()
            reads = {block: self._reads[block][0] for block in job.blocks}
            started = self._pool.submit(self._compute, job.tile, reads) if reads else None
            self._computing.append((job, started))
        while len(self._computing) > computing:
            job, future = self._computing.popleft()
            if future is not None:
                self._sink(future.result())
            for block in self._reads.keys() & job.last_use:
                self._spare[block.sensor].append(self._reads.pop(block)[1])

    @contextmanager
    def _worker(self) -> Iterator[Worker[Outcome]]:
        worker = self._workers.pop()
        try:
            yield worker
        finally:
            self._workers.append(worker)

    def _read(self, block: Block, buffer: Buffer) -> Array:
        with self._worker() as worker:
            return worker.read(self._scene.sources[block.sensor], block, buffer)

    def _compute(self, tile: Window, reads: dict[Block, Future[Array]]) -> Packed:
        blocks = {block: read.result() for block, read in reads.items()}
        with self._worker() as worker:
            outcome = worker.compute(tile, blocks, self._scene.grid.window)
            start, packed = time.perf_counter(), self._pack(outcome)
            worker.seconds["pack"] += time.perf_counter() - start
            return packed
