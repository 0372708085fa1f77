"""From a memory budget to a layout, a number of threads and the size of GDAL's cache."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral

from rsdeploy_runtime.errors import BudgetError, InputError
from rsdeploy_runtime.process import usable_cores
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.sources import Source
from rsdeploy_runtime.scenes.windows import Shape, Window, round_up
from rsdeploy_runtime.streaming.holding import most_blocks_held
from rsdeploy_runtime.streaming.schedule import Layout
from rsdeploy_runtime.streaming.worker import PLANE_GAP

MB = 1_000_000
DEFAULT_BUDGET = 512 * MB
CELLS_IN_TILE = 4

_READ_BYTES = 8 * MB  # Large enough to hide the cost of a call, small enough to stay in cache.
_UNACCOUNTED = 16 * MB  # GDAL's drivers and writers, thread stacks and allocator slack.
_INDEX_BYTES = 48  # For each cell, in the indexes of the files that are written.
_RESULT_BYTES = 11  # For each pixel: its class and confidence, and both again in a record.
_PREFIXES = {"k": 1, "m": 2, "g": 3, "t": 4}


def parse_size(size: str | float) -> int:
    """Bytes, from a number of bytes or from text such as `512MB` or `1.5GiB`."""
    if not isinstance(size, str):
        return int(size)
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *(?:([kmgt])(i?)b?|b)?", size.strip().lower())
    if not match:
        raise InputError(f"`{size}` is not a memory size. Write it like 512MB or 2GB.")
    base = 1024 if match[3] else 1000
    return int(float(match[1]) * base ** _PREFIXES.get(match[2], 0))


def check_counts(**options: int | None) -> None:
    """Refuse any of these options that is given, but is no count."""
    for name, value in options.items():
        if value is not None and (not isinstance(value, Integral) or value < 1):
            raise InputError(f"--{name} is {value}. It must be a whole number from 1 up.")


@dataclass(frozen=True)
class Plan:
    """A way to stream a scene. `block_bytes` is the size of each sensor's projected blocks."""

    layout: Layout
    block_bytes: Mapping[str, int]
    threads: int
    gdal_cache: int

    @property
    def queue_depth(self) -> int:
        """Tiles in flight: one for each thread, and one more that is ready for it."""
        return 2 * self.threads

    @property
    def read_ahead(self) -> int:
        """Tiles whose blocks are requested early, so that no thread waits for another's read."""
        return self.threads


@dataclass(frozen=True)
class Demand:
    """What streaming a scene needs, whatever the plan.

    Attributes:
        margin: How far a cell looks beyond itself.
        planes: The floats that are kept of a pixel, for each sensor.
        fixed_bytes: What the process holds already.
        worker_bytes: What each thread needs to compute a cell.
        warm_workers: How many have computed one before.
        warm_bytes: For each of those, the part of `worker_bytes` that the process holds already.
    """

    scene: Scene
    cell: Shape
    margin: int
    planes: Mapping[str, int]
    fixed_bytes: int
    worker_bytes: int
    warm_workers: int = 0
    warm_bytes: int = 0

    def plan(self, budget: int, threads: int | None = None, tile: int | None = None) -> Plan:
        """The plan with the most threads, and then the widest panels, that fits the budget."""
        check_counts(threads=threads, tile=tile)
        for candidates in self._candidates(threads, tile):
            least = self.peak_bytes(candidates[-1])
            if least <= budget:
                return self._first_that_fits(candidates, budget)
        # The process's own size varies a little from one run to the next.
        enough = math.ceil(least / MB) + 4
        hint = ", or lower --threads or --tile" if threads or tile else ""
        raise BudgetError(
            f"{budget / MB:g} MB of memory is too little for {self.scene.name}. "
            f"Pass --max-memory {enough}MB or more{hint}."
        )

    def peak_bytes(self, plan: Plan) -> int:
        """The most that the process will hold."""
        layout, sources = plan.layout, self.scene.sources
        raw = max(
            layout.block_pixels(name) * source.pixel_bytes for name, source in sources.items()
        )
        # A reader holds a block as it is on disk, and again decoded.
        reader = raw + 2 * sum(source.decoded_bytes for source in sources.values())
        held = most_blocks_held(layout, plan.queue_depth + plan.read_ahead)
        kept = sum(plan.block_bytes[name] * count for name, count in held.items())
        tile_pixels = (Window.at(0, 0, layout.tile) & layout.scene).area
        results = (plan.queue_depth + 2) * tile_pixels * _RESULT_BYTES
        results += layout.scene.area // math.prod(self.cell) * _INDEX_BYTES
        per_thread = plan.threads * (self.worker_bytes + reader)
        per_thread -= min(self.warm_workers, plan.threads) * self.warm_bytes
        fixed = self.fixed_bytes + sum(source.held_bytes for source in sources.values())
        return fixed + _UNACCOUNTED + plan.gdal_cache + per_thread + kept + results

    def _first_that_fits(self, candidates: list[Plan], budget: int) -> Plan:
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

    def _candidates(self, threads: int | None, tile: int | None) -> Iterator[list[Plan]]:
        """For each number of threads, most first, plans with ever narrower panels."""
        rows, columns = self.cell
        shape = (rows, columns * CELLS_IN_TILE)
        if tile:
            shape = (round_up(tile, rows), round_up(tile, columns))
        scene, sources = self.scene.grid.window, self.scene.sources
        tiles_across = -(-scene.right // shape[1])
        tiles = tiles_across * -(-scene.bottom // shape[0])
        widths = sorted({-(-tiles_across // panels) for panels in range(1, tiles_across + 1)})
        seams = {name: source.seams for name, source in sources.items() if any(source.seams)}
        layouts = []
        for panel in (width * shape[1] for width in reversed(widths)):
            span = min(panel + 2 * self.margin, scene.right)
            blocks = {name: read_shape(source, span, rows) for name, source in sources.items()}
            layouts.append(Layout(scene, self.margin, shape, panel, blocks, seams))
        decoded = sum(source.decoded_bytes for source in sources.values())
        for count in [threads] if threads else range(usable_cores(), 0, -1):
            used = min(count, tiles)
            cache = used * decoded * 5 // 4 + 2 * MB
            yield [Plan(layout, self._block_bytes(layout), used, cache) for layout in layouts]

    def _block_bytes(self, layout: Layout) -> dict[str, int]:
        return {
            sensor: 4 * count * (layout.block_pixels(sensor) + PLANE_GAP)
            for sensor, count in self.planes.items()
        }


def read_shape(source: Source, span: int, cell_rows: int) -> Shape:
    """Whole stored blocks, so that each is decoded once; several together if they are small."""
    rows, columns = source.block
    wanted_columns = min(max(_READ_BYTES // (4 * cell_rows * source.pixel_bytes), 256), 1024)
    wanted_columns = min(wanted_columns, 2 * _READ_BYTES // (rows * source.pixel_bytes))
    columns *= max(1, wanted_columns // columns)
    wanted_rows = min(_READ_BYTES // (min(columns, span) * source.pixel_bytes), cell_rows)
    return rows * max(1, wanted_rows // rows), columns
