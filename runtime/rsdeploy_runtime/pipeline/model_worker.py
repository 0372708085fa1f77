"""What the workers on a bundle share: reading and projecting a block."""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping

import numpy as np

from rsdeploy_runtime.backends import Backend, Projector
from rsdeploy_runtime.core import LANES, NO_SEAMS, Array, Buffer, Samples, Scene, Shape, Source
from rsdeploy_runtime.model import StageGraph
from rsdeploy_runtime.pipeline.memory_plan import PLANE_GAP, MemoryEstimate, MemoryPlan, Wanted
from rsdeploy_runtime.pipeline.schedule import Block
from rsdeploy_runtime.pipeline.streaming import Kept, Outcome, TileWorker


class BundleWorker(TileWorker[Outcome]):
    """What `BundlePipeline` needs to know of a worker.

    Attributes:
        cell: Tiles are multiples of it, on a lattice from the layout's origin.
        margin: How far it looks beyond a tile.
        planes: For each sensor, the floats that are kept of a pixel.
        cells: How many had their operators `precomputed`, and how many `computed`.
        size: The bytes of the arrays that it keeps between scenes.
    """

    cell: Shape
    margin: int
    planes: dict[str, int]
    cells: Counter[str]
    size = 0
    wanted = Wanted()
    _origin = NO_SEAMS

    def warm_up(self) -> None:
        """Compute once. That takes the memory that it needs, and shows faults."""

    def adjust(self, estimate: MemoryEstimate) -> MemoryEstimate:
        """Return the estimate, with what is particular to this kind of worker."""
        return estimate

    def begin(self, scene: Scene, plan: MemoryPlan) -> None:
        self.wanted = plan.wanted
        self._origin = plan.layout.tiled.as_origin if any(plan.layout.origin) else NO_SEAMS


class ModelWorker(BundleWorker[Outcome]):
    """A worker that keeps of each pixel its components and then its mask."""

    def __init__(
        self, backend: Backend, graph: StageGraph, projectors: Mapping[str, Projector]
    ) -> None:
        self._graph, self._kernels, self._projectors = graph, backend.kernels, projectors
        self._manifest, self._raw = backend.bundle.manifest, Buffer()
        self.cell, self.margin = self._manifest.cell, graph.margin
        self.planes = {sensor: stage.channels + 1 for sensor, stage in graph.projections.items()}
        self.seconds, self.cells = defaultdict(float), Counter()

    def warm_up(self) -> None:
        for sensor, planes in self.planes.items():
            bands = len(self._manifest.sensors[sensor].used_bands)
            pixels = Samples.plain(np.ones((bands, LANES), np.float32))
            self._projectors[sensor](pixels, np.empty((planes, LANES), np.float32))

    def read(self, source: Source, block: Block, buffer: Buffer) -> Kept:
        return self._read_projected(source, block, buffer)

    def _read_projected(self, source: Source, block: Block, buffer: Buffer) -> Array:
        start = time.perf_counter()
        samples = source.read(block.window, self._raw)
        read = time.perf_counter()
        stage, area = self._graph.projections[block.sensor], block.window.area
        planes = buffer.shaped((self.planes[block.sensor], area + PLANE_GAP))[:, :area]
        self._projectors[block.sensor](samples, planes)
        self.seconds["read"] += read - start
        self.seconds[stage.name] += time.perf_counter() - read
        return planes.reshape(-1, *block.window.shape)
