"""Takes two dates of any size to their change map, in a fixed memory.

The first pass reads each block of probabilities once, and keeps their evidence in a scratch file.
Only that is read with margins, by the second. The last writes the map, whose legend lists what the
second found.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from rsdeploy.labels import UNLABELLED
from rsdeploy.maps.change.dates import Dates
from rsdeploy.maps.change.decision import REACH, decide
from rsdeploy.maps.change.evidence import FULL, UNSEEN, Evidence, clear_strength, weigh
from rsdeploy.maps.change.memory_plan import BLOCK, ChangePlan
from rsdeploy.maps.change.plausibility import LeftOut
from rsdeploy.maps.change.transitions import UNCHANGED, Transitions
from rsdeploy.maps.class_areas import ClassAreas
from rsdeploy.maps.map_file import PIECE, open_classes
from rsdeploy.maps.patches.merging import merge_small
from rsdeploy.maps.previews import MapPreview
from rsdeploy_runtime.core import (
    Array,
    Grid,
    InputError,
    LandClass,
    Progress,
    Tile,
    Window,
    class_numbers,
    map_ahead,
    release_freed_memory,
)
from rsdeploy_runtime.io import create_raster, gdal_cache, open_quietly, write_map

_MAP_BLOCK, _PICTURE_SIDE = (256, 256), 720


class ChangeMapper:
    """Writes the change map of two dates.

    Attributes:
        areas: The ground of each class of the written map.
        previews: If `pictures` are wanted: those of the change, and of the dates before and after.
        unfamiliar_pixels: Those that both dates saw, but that lie in an unfamiliar area of one.
    """

    def __init__(self, dates: Dates, plan: ChangePlan, progress: Progress, pictures: bool) -> None:
        self._dates, self._grid, self._plan, self._progress = dates, dates.grid, plan, progress
        self.transitions = Transitions(tuple(cover.name for cover in dates.covers))
        self.unfamiliar_pixels = 0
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
            clear, left_out = self._weigh(evidence)
            release_freed_memory()
            with self._scratch_map(decided) as write:
                self._decide(evidence, clear, write)
            left_out.judge(self.changed_share)
            evidence.unlink()
            if least_pixels:
                release_freed_memory()
                with self._scratch_map(merged) as write:
                    budget, name = self._plan.budget, self._dates.name
                    merge_small(decided, least_pixels, write, budget, name, self._merging_progress)
            self._write_with_legend(merged if least_pixels else decided, path, cog)

    def _weigh(self, path: Path) -> tuple[int, LeftOut]:
        """Write the evidence. Return the strength of a clear change, and what was unfamiliar."""
        histograms, unfamiliar = np.zeros((2, FULL + 1), np.int64), np.zeros(3, np.int64)
        ids = np.full(UNSEEN + 1, UNLABELLED)
        ids[: len(self._dates.covers)] = [cover.id for cover in self._dates.covers]
        profile = {"count": len(Evidence._fields), "dtype": "uint8", "interleave": "band"}
        with (
            create_raster(path, Grid(self._grid.shape), (BLOCK, BLOCK), **profile) as file,
            ThreadPoolExecutor(self._plan.threads) as pool,
        ):
            tiles = map_ahead(pool, self._weighed, self._tiles("Comparing"), self._plan.threads)
            for window, evidence, counts, unfamiliar_counts in tiles:
                file.write(np.array(evidence), window=window.ranges)
                histograms += counts
                unfamiliar += unfamiliar_counts
                for preview, covers in zip(self.previews, evidence, strict=False):
                    preview.add_classes(window, ids[covers])
        for source in self._dates.sources:
            source.close()
        # The first histogram has each compared pixel once for each date.
        left_out = self._left_out(unfamiliar, compared=int(histograms[0].sum()) // 2)
        left_out.require_some_ground()
        if not histograms.any():
            raise InputError(
                f"{self._dates.name} have no ground that both saw. Check that they show the same "
                "place, their clouds, and any --area or --exclude."
            )
        return clear_strength(histograms, len(self._dates.covers)), left_out

    def _weighed(self, window: Window) -> tuple[Window, Evidence, Array, Array]:
        before, after, unfamiliar = self._dates.read(window)
        return window, *weigh(before, after), unfamiliar

    def _left_out(self, counts: Array, compared: int) -> LeftOut:
        *by_date, self.unfamiliar_pixels = counts.tolist()
        dates = zip(self._dates.sources, by_date, strict=True)
        share = self.unfamiliar_pixels / max(self.unfamiliar_pixels + compared, 1)
        return LeftOut(share, [source.name for source, count in dates if count])

    @property
    def changed_share(self) -> float:
        """The share of the compared ground that has changed."""
        areas = self.areas.totals[1]
        return float(areas[UNCHANGED + 1 :].sum() / areas.sum())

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
        with create_raster(path, Grid(self._grid.shape), (BLOCK, BLOCK), **profile) as file:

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
