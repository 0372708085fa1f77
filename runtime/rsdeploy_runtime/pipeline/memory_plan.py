"""From a memory budget to a layout, a number of threads and the size of GDAL's cache."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rsdeploy_runtime.core import (
    BudgetError,
    Scene,
    Shape,
    Window,
    check_counts,
    read_shape,
    round_up,
    usable_cores,
)
from rsdeploy_runtime.pipeline.held_blocks import most_blocks_held
from rsdeploy_runtime.pipeline.schedule import TileLayout

MB = 1_000_000
DEFAULT_BUDGET = 512 * MB
CELLS_IN_TILE = 4

PLANE_GAP = 80  # Floats. Planes a power of two apart would compete for the same cache sets.

_UNACCOUNTED = 5 * MB  # The map's writer, and thread stacks.
_BLOCK_SLACK = 8 * MB  # GDAL's decoders, and what the allocator keeps of blocks that threads share.
_INDEX_BYTES = 48  # For each cell, in the indexes of the files that are written.
_CLASS_BYTES, _FLOAT_BYTES = 3, 8  # For each pixel of a result, and again in its record.


class Wanted(NamedTuple):
    """What tiles carry besides their classes, and whether unseen ground gets a class too.

    Attributes:
        is_lent: Whether a thread may overwrite a tile's floats as soon as it has packed that tile.
    """

    confidence: bool = True
    probabilities: bool = False
    classify_all: bool = False
    familiarity: bool = False
    is_lent: bool = False


_WITH_CONFIDENCE = Wanted()


@dataclass(frozen=True)
class MemoryPlan:
    """A way to stream a scene. `block_bytes` is the size of each sensor's blocks, as kept."""

    layout: TileLayout
    block_bytes: Mapping[str, int]
    threads: int
    gdal_cache: int
    wanted: Wanted

    @property
    def queue_depth(self) -> int:
        """Tiles in flight: one for each thread, and one more that is ready for it."""
        return 2 * self.threads

    @property
    def read_ahead(self) -> int:
        """Tiles whose blocks are requested early, so that no thread waits for another's read."""
        return self.threads


@dataclass(frozen=True)
class MemoryEstimate:
    """What streaming a scene needs, whatever the plan.

    Attributes:
        margin: How far a cell looks beyond itself.
        planes: The floats that are kept of a pixel, for each sensor.
        fixed_bytes: What the process holds already.
        worker_bytes: What each thread needs to compute a cell.
        warm_workers: How many have computed one before.
        warm_bytes: For each of those, the part of `worker_bytes` that the process holds already.
        has_run: Whether an earlier scene was streamed. Half of the slack has then been taken.
        tile_bytes: What a thread needs besides, for a layout.
        tiles: The shapes to choose from. Without any, a tile is a short row of cells.
        unshared: The sensors that each thread reads for itself, within `tile_bytes`.
        sample_bytes: For a pixel of each sensor whose blocks are kept as samples, not as planes.
        decoding_cost: The time to decode a byte, as a share of that to compute a pixel. With 0,
            any panel is as good as a wider one.
        row_cost: The time to read a tile's row besides its pixels, in the same unit.
        classes: How many probabilities a pixel has, if they are `wanted`.
        origin: As for a `TileLayout`.
        is_whole_job: Whether progress and resuming go by this scene's tiles, so it needs several.
    """

    scene: Scene
    cell: Shape
    margin: int
    planes: Mapping[str, int]
    fixed_bytes: int
    worker_bytes: int
    warm_workers: int = 0
    warm_bytes: int = 0
    has_run: bool = False
    tile_bytes: Callable[[TileLayout], int] | None = None
    tiles: Sequence[Shape] = ()
    unshared: Collection[str] = ()
    sample_bytes: Mapping[str, int] = field(default_factory=dict)
    decoding_cost: float = 0
    row_cost: float = 0
    wanted: Wanted = _WITH_CONFIDENCE
    classes: int = 0
    origin: Shape = (0, 0)
    is_whole_job: bool = True

    def plan(self, budget: int, threads: int | None = None, tile: int | None = None) -> MemoryPlan:
        """Choose the plan that fits with the least work for a thread, and the widest panels."""
        check_counts(threads=threads, tile=tile)
        least, best_work, best = math.inf, math.inf, None
        for candidates in self._candidates(threads, tile):
            if better := [each for each in candidates if self._work(each) < best_work]:
                least = min(least, needed := self.peak_bytes(better[-1]))
                if needed <= budget:
                    best = self._first_that_fits(better, budget)
                    best_work = self._work(best)
        if best:
            return best
        # The process's own size varies a little from one run to the next.
        enough = math.ceil(least / MB) + 4
        hint = ", or lower --threads or --tile" if (threads or 1) > 1 or tile else ""
        raise BudgetError(
            f"{budget / MB:g} MB of memory is too little for {self.scene.name}. "
            f"Pass --max-memory {enough}MB or more{hint}."
        )

    def peak_bytes(self, plan: MemoryPlan) -> int:
        """Return the most that the process will hold."""
        layout, sources = plan.layout, self.scene.sources
        raw = max(
            (layout.block_pixels(name) * sources[name].pixel_bytes for name in layout.blocks),
            default=0,
        )
        # A reader holds a block as it is on disk, and again decoded.
        reader = raw + 2 * sum(source.decoded_bytes for source in sources.values())
        held = most_blocks_held(layout, plan.queue_depth + plan.read_ahead)
        kept = sum(plan.block_bytes[name] * count for name, count in held.items())
        tile_pixels = (Window.at(0, 0, layout.tile) & layout.scene).area
        floats = self.wanted.confidence + self.wanted.probabilities * self.classes
        floats += self.wanted.familiarity
        in_flight = min(plan.queue_depth + 2, layout.tile_count + 1)
        results = in_flight * tile_pixels * (_CLASS_BYTES + floats * _FLOAT_BYTES)
        results += layout.scene.area // math.prod(self.cell) * _INDEX_BYTES
        per_thread = plan.threads * (
            self.worker_bytes + reader + (self.tile_bytes(layout) if self.tile_bytes else 0)
        )
        per_thread -= min(self.warm_workers, plan.threads) * self.warm_bytes
        fixed = self.fixed_bytes + sum(source.held_bytes for source in sources.values())
        slack = _UNACCOUNTED + (0 if self.unshared and not layout.blocks else _BLOCK_SLACK)
        fixed += slack // 2 if self.has_run else slack
        return fixed + plan.gdal_cache + per_thread + kept + results

    def _work(self, plan: MemoryPlan) -> float:
        """Return a thread's work, in pixels. Stored blocks that two panels share count twice."""
        layout, sources = plan.layout, self.scene.sources
        decoded = sum(
            layout.decoded_pixels(sources[name].block[1]) * sources[name].pixel_bytes
            for name in layout.blocks
        )
        rows = layout.scene.bottom * -(-layout.scene.right // layout.tile[1])
        reading = decoded * self.decoding_cost + rows * self.row_cost
        return layout.pixels_for_a_thread(plan.threads) + reading / plan.threads

    def _first_that_fits(self, candidates: list[MemoryPlan], budget: int) -> MemoryPlan:
        if self.peak_bytes(candidates[0]) <= budget:
            return candidates[0]
        too_large, fits = 0, len(candidates) - 1
        while fits - too_large > 1:
            middle = (too_large + fits) // 2
            if self.peak_bytes(candidates[middle]) <= budget:
                fits = middle
            else:
                too_large = middle
        return candidates[fits]

    def _candidates(self, threads: int | None, tile: int | None) -> Iterator[list[MemoryPlan]]:
        """Yield plans of ever narrower panels, for each tile and thread count, fastest first."""
        rows, columns = self.cell
        asked = [(tile, tile)] if tile else self.tiles
        shapes = [(round_up(down, rows), round_up(across, columns)) for down, across in asked]
        choices = [
            (layouts, min(count, layouts[0].tile_count))
            for layouts in map(self._layouts, shapes or [(rows, columns * CELLS_IN_TILE)])
            for count in ([threads] if threads else range(usable_cores(), 0, -1))
        ]
        choices.sort(key=lambda choice: choice[0][0].pixels_for_a_thread(choice[1]))
        decoded = sum(source.decoded_bytes for source in self.scene.sources.values())
        for layouts, count in choices:
            cache = count * decoded * 5 // 4 + 2 * MB
            yield [
                MemoryPlan(each, self._block_bytes(each), count, cache, self.wanted)
                for each in layouts
            ]

    def _layouts(self, tile: Shape) -> list[TileLayout]:
        """List layouts, from one panel across the whole scene to panels of one tile."""
        scene = self.scene.grid.window
        sources = {n: each for n, each in self.scene.sources.items() if n not in self.unshared}
        tiles_across = -((self.origin[1] - scene.right) // tile[1])
        widths = sorted({-(-tiles_across // panels) for panels in range(1, tiles_across + 1)})
        widths = widths if sources else widths[-1:]
        seams = {name: source.seams for name, source in sources.items() if any(source.seams)}
        layouts = []
        for panel in (width * tile[1] for width in reversed(widths)):
            span = min(panel + 2 * self.margin, scene.right)
            blocks = {name: read_shape(each, span, self.cell[0]) for name, each in sources.items()}
            layouts.append(TileLayout(scene, self.margin, tile, panel, blocks, seams, self.origin))
        return layouts

    def _block_bytes(self, layout: TileLayout) -> dict[str, int]:
        return {
            sensor: self.sample_bytes.get(sensor, 4 * self.planes[sensor])
            * (layout.block_pixels(sensor) + PLANE_GAP)
            for sensor in layout.blocks
        }
