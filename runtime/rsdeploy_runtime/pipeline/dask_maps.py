"""A scene in Dask arrays as a lazy map, which does not depend on their chunks.

Each task computes whole cells of the scene's own lattice, from their pixels and their margin.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from rsdeploy_runtime.core import (
    Array,
    BundleError,
    CubeSource,
    Scene,
    Screening,
    Tile,
    Window,
    class_numbers,
    round_up,
)
from rsdeploy_runtime.model import Bundle
from rsdeploy_runtime.pipeline.bundle_pipeline import BundlePipeline
from rsdeploy_runtime.pipeline.dask_windows import map_windows
from rsdeploy_runtime.pipeline.memory_plan import MemoryPlan
from rsdeploy_runtime.pipeline.worker_choice import classifying_worker

_LEAST_SIDE = 256  # In a smaller task, the margin would be most of the work.
_TASK_BYTES = 128_000_000  # Dask's own size for a chunk.
_GROUP_BYTES = 500_000_000
_LEAST_GROUP, _MOST_GROUP = 4, 8  # Tasks along a side, in a scene of several groups.


class SentPipeline:
    """A `pipeline` that can be pickled. Another process opens the same bundle, once."""

    def __init__(self, pipeline: BundlePipeline[Tile]) -> None:
        self.pipeline, self._path = pipeline, pipeline.bundle.path.absolute()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (self._path, self.pipeline.bundle.digest, self.pipeline.backend.name)


@lru_cache(maxsize=2)
def _reopened(path: Path, digest: str, backend: str) -> SentPipeline:
    if (bundle := Bundle.open(path)).digest != digest:
        raise BundleError(f"{path} is another bundle than the one that was loaded. Load it again.")
    return SentPipeline(BundlePipeline(bundle, backend, classifying_worker))


def is_lazy(scene: Scene) -> bool:
    """Tell whether Dask holds any of a scene's pixels."""
    return any(isinstance(source, CubeSource) and source.chunk for source in scene.sources.values())


def lazy_map(
    sent: SentPipeline, scene: Scene, screening: Screening, plan: MemoryPlan, min_confidence: float
) -> tuple[Any, Any]:
    """Return the labels and the confidence of a scene that `is_lazy`, as Dask arrays."""
    sources = {n: source for n, source in scene.sources.items() if isinstance(source, CubeSource)}
    sizes = _task_sizes([*sources.values()], sent.pipeline)
    group = _group_side(sizes, sum(source.pixel_bytes for source in sources.values()))
    numbers = class_numbers(sent.pipeline.manifest.classes)
    task = _Task(
        sent,
        {name: source.holding([], source.covered) for name, source in sources.items()},
        [len(source.cubes) for source in sources.values()],
        screening,
        plan,
        min_confidence,
        np.dtype([("confidence", np.float32), ("labels", numbers.dtype)], align=True),
    )
    cubes = [cube for source in sources.values() for cube in source.cubes]
    both = map_windows(task, cubes, sizes, sent.pipeline.margin, group, task.dtype)
    # As views, either would keep the other in memory.
    return both["labels"].map_blocks(np.copy), both["confidence"].map_blocks(np.copy)


def _group_side(sizes: Sequence[Sequence[int]], pixel_bytes: int) -> int:
    """Return how many tasks along a side may share their input's chunks."""
    rows, columns = sizes
    if sum(rows) * sum(columns) * pixel_bytes <= _GROUP_BYTES:
        return max(len(rows), len(columns))
    fitting = math.isqrt(_GROUP_BYTES // (rows[0] * columns[0] * pixel_bytes))
    return min(max(fitting, _LEAST_GROUP), _MOST_GROUP)


def _task_sizes(
    sources: Sequence[CubeSource], pipeline: BundlePipeline[Tile]
) -> tuple[tuple[int, ...], ...]:
    """Return the rows and the columns of the tasks: whole cells, near the first array's chunks."""
    sides = [*next(source.chunk for source in sources if source.chunk)]
    pixel_bytes = sum(source.pixel_bytes for source in sources)
    while sides[0] * sides[1] * pixel_bytes > _TASK_BYTES and max(sides) > _LEAST_SIDE:
        sides[sides.index(max(sides))] //= 2
    chunks = []
    for side, cell, size in zip(sides, pipeline.cell, sources[0].grid.shape, strict=True):
        starts = range(0, size, round_up(max(side, _LEAST_SIDE), cell))
        chunks.append(tuple(np.diff([*starts, size]).tolist()))
    return tuple(chunks)


@dataclass(frozen=True, eq=False, repr=False)
class _Task:
    """Classifies one chunk.

    Attributes:
        sources: Each sensor without its pixels, which come as so many arrays as `counts` has.
    """

    sent: SentPipeline
    sources: Mapping[str, CubeSource]
    counts: Sequence[int]
    screening: Screening
    plan: MemoryPlan
    min_confidence: float
    dtype: np.dtype[Any]

    def __call__(self, area: Window, arrays: Sequence[Array]) -> Array:
        pipeline = self.sent.pipeline
        covered, given = area.grown(pipeline.margin) & self.plan.layout.scene, iter(arrays)
        sources = {
            name: source.holding([*islice(given, count)], covered)
            for (name, source), count in zip(self.sources.items(), self.counts, strict=True)
        }
        scene = pipeline.match(self.screening.apply(Scene({**sources})))
        result, nodata = (
            np.empty(area.shape, self.dtype),
            class_numbers(pipeline.manifest.classes)[-1],
        )

        def keep(tile: Tile) -> None:
            part = tile.window.within(result, area)
            part["labels"], part["confidence"] = tile.labels, tile.confidence

        pipeline.run_packed(
            scene, self.plan, lambda tile: tile.sure(self.min_confidence, nodata), keep, area=area
        )
        return result
