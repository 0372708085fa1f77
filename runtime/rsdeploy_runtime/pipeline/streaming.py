"""Overlaps reading, computing and writing, for `predict` and `propagate` alike.

One pool of threads both reads and computes, so the cores stay busy whichever is slower, and are
never oversubscribed. The caller's thread only hands out work and takes finished tiles.
"""

import time
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

from rsdeploy_runtime.core import Buffer, Scene, Source, Window
from rsdeploy_runtime.pipeline.memory_plan import MemoryPlan
from rsdeploy_runtime.pipeline.schedule import Block, TileJob

Outcome = TypeVar("Outcome")

Packed = TypeVar("Packed")

ToDo = Callable[[Window], list[Window]]
"""Gives the parts of a tile that still need work, as whole cells."""


def whole_tile(tile: Window) -> list[Window]:
    """Leave nothing of a tile out."""
    return [tile]


Kept = Any
"""What a worker's `read` keeps of a block for its `compute`. Most keep (planes, rows, columns)."""


class TileWorker(ABC, Generic[Outcome]):
    """What one thread at a time does with blocks and tiles.

    Attributes:
        seconds: The time spent in each step.
    """

    seconds: defaultdict[str, float]

    def begin(self, scene: Scene, plan: MemoryPlan) -> None:
        """Called before a scene's first tile."""

    def end(self) -> None:
        """Called after its last, to free what only that scene needed."""

    @abstractmethod
    def read(self, source: Source, block: Block, buffer: Buffer) -> Kept:
        """Return what is kept of the block, in `buffer`."""

    @abstractmethod
    def compute(self, tile: Window, blocks: Mapping[Block, Kept], scene: Window) -> Outcome:
        """Work on one tile, from blocks that cover it and its margin."""


def stream_tiles(
    scene: Scene,
    plan: MemoryPlan,
    workers: Sequence[TileWorker[Outcome]],
    pack: Callable[[Outcome], Packed],
    sink: Callable[[Packed], None],
    to_do: ToDo,
    area: Window | None = None,
) -> None:
    """Run the plan's schedule.

    Args:
        scene: What is read.
        plan: From `MemoryEstimate.plan`.
        workers: One for each of the plan's threads.
        pack: Takes each tile's outcome, on the thread that computed it.
        sink: Takes what `pack` gives, on this thread.
        to_do: A tile with nothing to do has no block read for it.
        area: Whole cells of the scene; by default all.
    """
    for worker in workers:
        worker.begin(scene, plan)
    with ThreadPoolExecutor(plan.threads) as pool:
        try:
            _Dispatcher(scene, plan, workers, pool, pack, sink).run(to_do, area)
        except BaseException:
            pool.shutdown(cancel_futures=True)
            raise
        finally:
            for worker in workers:
                worker.end()


class _Dispatcher(Generic[Outcome, Packed]):
    """One scene's way through the pool.

    The pool starts tasks in order and a tile is submitted after its reads, so a tile can only wait
    for a read that is already running.
    """

    def __init__(
        self,
        scene: Scene,
        plan: MemoryPlan,
        workers: Sequence[TileWorker[Outcome]],
        pool: ThreadPoolExecutor,
        pack: Callable[[Outcome], Packed],
        sink: Callable[[Packed], None],
    ) -> None:
        self._scene, self._plan, self._pool = scene, plan, pool
        self._pack, self._sink = pack, sink
        self._workers = list(workers)
        self._reads: dict[Block, tuple[Future[Kept], Buffer]] = {}
        self._spare: defaultdict[str, list[Buffer]] = defaultdict(list)
        self._reading: deque[tuple[TileJob, list[Window]]] = deque()
        self._computing: deque[tuple[TileJob, Future[list[Packed]] | None]] = deque()

    def run(self, to_do: ToDo, area: Window | None) -> None:
        for job in self._plan.layout.jobs(area):
            if not (parts := to_do(job.tile)):  # It still takes its turn, to release its blocks.
                job = job._replace(blocks=[])
            if job.starts_panel and self._reads:
                self._advance(0, 0)
            self._advance(self._plan.read_ahead, self._plan.queue_depth - 1)
            for block in job.blocks:
                if block not in self._reads:
                    spare = self._spare[block.sensor]
                    buffer = spare.pop() if spare else Buffer(self._plan.block_bytes[block.sensor])
                    self._reads[block] = self._pool.submit(self._read, block, buffer), buffer
            self._reading.append((job, parts))
        self._advance(0, 0)

    def _advance(self, reading: int, computing: int) -> None:
        """Move jobs along until at most so many are left in each queue."""
        while len(self._reading) > reading:
            job, parts = self._reading.popleft()
            reads = {block: self._reads[block][0] for block in job.blocks}
            started = self._pool.submit(self._compute, parts, reads) if parts else None
            self._computing.append((job, started))
        while len(self._computing) > computing:
            job, future = self._computing.popleft()
            for packed in future.result() if future else ():
                self._sink(packed)
            for block in self._reads.keys() & job.last_use:
                self._spare[block.sensor].append(self._reads.pop(block)[1])

    @contextmanager
    def _worker(self) -> Iterator[TileWorker[Outcome]]:
        worker = self._workers.pop()
        try:
            yield worker
        finally:
            self._workers.append(worker)

    def _read(self, block: Block, buffer: Buffer) -> Kept:
        with self._worker() as worker:
            return worker.read(self._scene.sources[block.sensor], block, buffer)

    def _compute(self, parts: list[Window], reads: dict[Block, Future[Kept]]) -> list[Packed]:
        blocks, packed = {block: read.result() for block, read in reads.items()}, []
        with self._worker() as worker:
            for part in parts:
                outcome = worker.compute(part, blocks, self._scene.grid.window)
                start = time.perf_counter()
                packed.append(self._pack(outcome))
                worker.seconds["pack"] += time.perf_counter() - start
        return packed
