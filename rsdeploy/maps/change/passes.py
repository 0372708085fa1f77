"""Takes two dates of any size to their change map, in a fixed memory.

The first pass reads each block of probabilities once, and keeps their evidence in a scratch file.
Only that is read with margins, by the second. The last writes the map, whose legend lists what the
second found.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from rsdeploy.labels import UNLABELLED
from rsdeploy.maps.change.dates import Dates
from rsdeploy.maps.change.decision import REACH, decide
from rsdeploy.maps.change.evidence import FULL, UNSEEN, Evidence, clear_strength, weigh
from rsdeploy.maps.change.transitions import Transitions
from rsdeploy.maps.class_areas import ClassAreas
from rsdeploy.maps.map_file import PIECE, open_classes
from rsdeploy.maps.patches.merging import MERGING_BYTES, merge_small
from rsdeploy.maps.previews import MapPreview
from rsdeploy_runtime.core import (
    Array,
    BudgetError,
    Grid,
    InputError,
    LandClass,
    Progress,
    Tile,
    Window,
    class_numbers,
    release_freed_memory,
    resident_bytes,
    round_up,
    usable_cores,
)
from rsdeploy_runtime.io import create_raster, gdal_cache, open_quietly, write_map

_BLOCK, _MAP_BLOCK = 128, (256, 256)
_SIDES = (512, 256, 128)
_LEAST_CACHE = 12_000_000
_WRITING_BYTES = 40_000_000  # The codecs, a piece of the finished map, and the copy for --cog.
_BAND_BYTES, _WEIGHING_BYTES, _DECIDING_BYTES = 24, 120, 200  # For each pixel of a tile.
_PICTURE_SIDE, _PAGE_BYTES = 720, 45_000_000


@dataclass(frozen=True)
class ChangePlan:
    """The side of a tile, the threads that read, and GDAL's cache, within a `budget` of bytes."""

    side: int
    threads: int
    cache: int
    budget: int

    @classmethod
    def fitting(
        cls,
        dates: Dates,
        budget: int,
        tile: int | None,
        threads: int | None,
        merges: bool,
        pictures: bool,
    ) -> "ChangePlan":
        """Return the most threads, and then the largest tiles, that fit the budget."""
        bands = max(source.sensor.bands for source in dates.sources)
        decoded = sum(source.decoded_bytes for source in dates.sources)
        held = resident_bytes() + sum(source.held_bytes for source in dates.sources)
        held += _WRITING_BYTES + merges * MERGING_BYTES + pictures * _PAGE_BYTES
        counts = [threads] if threads else range(usable_cores(), 0, -1)
        sides = [round_up(tile, _BLOCK)] if tile else _SIDES
        # The smallest tiles come last, as they warp and decode the same squares several times.
        for count, side in sorted(product(counts, sides), key=lambda choice: choice[1] == _BLOCK):
            area = math.prod(min(side, size) + 2 * REACH for size in dates.grid.shape)
            reading = count * (decoded + area * (_BAND_BYTES * bands + _WEIGHING_BYTES))
            cache = _LEAST_CACHE + decoded
            # What one pass frees need not go back to the system, so they are added.
            needed = held + cache + reading + area * _DECIDING_BYTES
            if needed <= budget:
                # A row of tiles shares blocks that are wider, such as strips.
                shared = sum(math.prod(side + n for n in s.block) for s in dates.sources)
                cache += min(4 * bands * shared, (budget - needed) // 2)
                return cls(side, count, cache, budget)
        lower = ", or lower --tile or --threads" if tile or threads else ""
        raise BudgetError(
            f"{budget / 1e6:g} MB of memory is too little for {dates.name}. Pass --max-memory "
            f"{math.ceil(needed / 1e6) + 4}MB or more{lower}."
        )


class ChangeMapper:
    """Writes the change map of two dates.

    Attributes:
        areas: The ground of each class of the written map.
        previews: If `pictures` are wanted: those of the change, and of the dates before and after.
    """

    def __init__(self, dates: Dates, plan: ChangePlan, progress: Progress, pictures: bool) -> None:
        self._dates, self._grid, self._plan, self._progress = dates, dates.grid, plan, progress
        self.transitions = Transitions(tuple(cover.name for cover in dates.covers))
        highest = max(self.transitions.names)
        self.areas = ClassAreas(self._grid, [LandClass(highest, "", "")])
        self.previews = [
            MapPreview(source.name, self._grid, dates.covers, _PICTURE_SIDE)
            for source in (dates.sources if pictures else ())
        ]

    def write(self, path: Path, least_pixels: int | None, cog: bool) -> None:
        """Write the map, with no patch below `least_pixels`. Scratch files lie beside it."""
        with TemporaryDirectory(dir=path.parent) as folder, gdal_cache(self._plan.cache):
            evidence, decided, merged = (Path(folder, f"{step}.tif") for step in range(3))
            clear = self._weigh(evidence)
            release_freed_memory()
            with self._scratch_map(decided) as write:
                self._decide(evidence, clear, write)
            evidence.unlink()
            if least_pixels:
                release_freed_memory()
                with self._scratch_map(merged) as write:
                    budget, name = self._plan.budget, self._dates.name
                    merge_small(decided, least_pixels, write, budget, name, self._merging_progress)
            self._write_with_legend(merged if least_pixels else decided, path, cog)

    def _weigh(self, path: Path) -> int:
        """Write the evidence, and return the strength of a clear change."""
        histograms = np.zeros((2, FULL + 1), np.int64)
        ids = np.full(UNSEEN + 1, UNLABELLED)
        ids[: len(self._dates.covers)] = [cover.id for cover in self._dates.covers]
        profile = {"count": len(Evidence._fields), "dtype": "uint8", "interleave": "band"}
        with (
            create_raster(path, Grid(self._grid.shape), (_BLOCK, _BLOCK), **profile) as file,
            ThreadPoolExecutor(self._plan.threads) as pool,
        ):
            for window, evidence, counts in self._weighed_tiles(pool):
                file.write(np.array(evidence), window=window.ranges)
                histograms += counts
                for preview, covers in zip(self.previews, evidence, strict=False):
                    preview.add_classes(window, ids[covers])
        for source in self._dates.sources:
            source.close()
        if not histograms.any():
            raise InputError(
                f"{self._dates.name} have no ground that both saw. Check that they show the same "
                "place, their clouds, and any --area or --exclude."
            )
        return clear_strength(histograms, len(self._dates.covers))

    def _weighed_tiles(self, pool: ThreadPoolExecutor) -> Iterator[tuple[Window, Evidence, Array]]:
        """Yield the tiles in order, with no more under way than keep the threads busy."""

        def weighed(window: Window) -> tuple[Window, Evidence, Array]:
            return window, *weigh(self._dates.before.read(window), self._dates.after.read(window))

        waiting = deque[Future[tuple[Window, Evidence, Array]]]()
        for window in self._tiles("Comparing"):
            waiting.append(pool.submit(weighed, window))
            if len(waiting) > self._plan.threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)

    def _decide(self, path: Path, clear: int, write: Callable[[Window, Array], None]) -> None:
        with open_quietly(path) as file:
            for window in self._tiles("Deciding"):
                around = window.grown(REACH) & self._grid.window
                evidence = Evidence(*file.read(window=around.ranges))
                write(window, window.within(decide(evidence, clear, self.transitions), around))

    @contextmanager
    def _scratch_map(self, path: Path) -> Iterator[Callable[[Window, Array], None]]:
        """Yield what writes a window of class numbers. `areas` then are those of this map."""
        self.areas.totals.fill(0)
        self.areas.unclassified_pixels = self._grid.window.area
        profile = {"dtype": "uint16", "nodata": 0}
        with create_raster(path, Grid(self._grid.shape), (_BLOCK, _BLOCK), **profile) as file:

            def write(window: Window, numbers: Array) -> None:
                file.write(np.maximum(numbers, 0).astype(np.uint16)[None], window=window.ranges)
                self.areas.add(numbers, self.areas.pixel_areas.of(window))

            yield write

    def _write_with_legend(self, scratch: Path, path: Path, cog: bool) -> None:
        classes = self.transitions.legend(self.areas.totals[0], self._dates.covers)
        dtype, tags = class_numbers(classes).dtype, self.transitions.tags
        if self.previews:
            self.previews.insert(0, MapPreview(path.name, self._grid, classes, _PICTURE_SIDE))
        with (
            closing(open_classes(scratch)) as decided,
            write_map(path, None, self._grid, _MAP_BLOCK, classes, tags, cog) as write,
        ):
            for window in self._tiles("Writing", PIECE[0]):
                numbers = decided.read(window)
                write(Tile(window, np.maximum(numbers, 0).astype(dtype), np.empty(0)))
                if self.previews:
                    self.previews[0].add_classes(window, numbers)

    def _tiles(self, task: str, side: int | None = None) -> Iterator[Window]:
        whole, done = self._grid.window, 0
        for cell in whole.lattice((side or self._plan.side,) * 2):
            yield (window := cell & whole)
            done += window.area
            self._progress(task, done, whole.area)

    def _merging_progress(self, done: int, total: int) -> None:
        self._progress("Merging", done, total)
