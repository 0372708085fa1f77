"""Classifies the scenes pass by pass, and after each gives out the cells that it has finished."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from rsdeploy.mapping.journal import DoneCells, encode, rectangles
from rsdeploy.mapping.merging.ballot_box import BallotBox
from rsdeploy.mapping.merging.ballots import CELL_PIXELS, Ballot, BallotPacking, Role
from rsdeploy.mapping.merging.passes import Pass, plan_passes
from rsdeploy.mapping.merging.placement import CELL, box_around, cells_under
from rsdeploy.mapping.merging.scene_set import Member, SceneSet
from rsdeploy.mapping.merging.scratch_file import ScratchFile
from rsdeploy.mapping.runners import ComputeTiles, Runner, Sink
from rsdeploy_runtime.core import (
    Array,
    Scene,
    Shape,
    Tile,
    Window,
    class_numbers,
    map_ahead,
    usable_cores,
)
from rsdeploy_runtime.pipeline import Wanted, WorkTotals

Watch = Callable[[Scene, Window], AbstractContextManager[Scene]]
"""Lets a report see an area of a scene while it is read."""

_MOST_COUNTING_THREADS = 4  # More would only wait for the one that writes.
_PIECE_BYTES = 3_000_000
# A waiting cell counts for at least this, so that its notes in memory are bounded too.
_LEAST_BALLOT_BYTES = 250_000
_NOTE_BYTES, _MOST_NOTES = 4000, 8000  # A cell's support, and where its ballots lie.
_INDEX_BYTES = 32  # For each cell and band, in the files' indexes.
_GROWTH_BYTES = 8_000_000  # What the process gains between the first plan and later ones.


def unwatched(scene: Scene, area: Window) -> AbstractContextManager[Scene]:
    """Leave a scene as it is."""
    return nullcontext(scene)


class Merger:
    """Computes the tiles of a merged map.

    Attributes:
        read_pixels: How many pixels of the scenes have been classified.
    """

    def __init__(
        self, runner: Runner, scenes: SceneSet, with_confidence: bool, watch: Watch
    ) -> None:
        self._runner, self._scenes, self._watch = runner, scenes, watch
        self._job, self._with_confidence = scenes.members[0].job, with_confidence
        self._numbers = class_numbers(runner.bundle.manifest.classes)
        self._needs_confidence = with_confidence or self._job.min_confidence > 0
        self._depth = np.zeros(cells_under(scenes.grid.window).shape, np.uint16)
        for member in scenes.members:
            self._depth[tuple(member.cells.T)] += 1
        classes = len(self._numbers) - 1
        floats = self._needs_confidence + self._job.probabilities * classes
        self._decision_bytes = CELL_PIXELS * (4 + 4 * floats)
        self._vote_bytes = CELL_PIXELS * (2 + 2 * classes)
        self._piece = max(1, min(4, int((_PIECE_BYTES / self._decision_bytes) ** 0.5)))
        self._threads = min(runner.resources.threads or usable_cores(), _MOST_COUNTING_THREADS)
        self._reserved = scenes.reserved + self._merging_bytes(1 + floats)
        self.read_pixels = 0

    def require_memory(self) -> None:
        """Refuse a budget now that the most demanding scene would not fit in later."""
        member = max(self._scenes.members, key=lambda member: member.demand)
        role = Role.VOTES if self._depth.max() > 1 else Role.DECISION
        packing = self._packing(member, Window(0, 0, 1, 1), np.full((1, 1), role, np.uint8))
        with self._scenes.open(member) as scene:
            self._prepare(member, scene, packing, self._reserved + _GROWTH_BYTES)

    def run(
        self, sink: Sink, done: DoneCells, folder: Path, progress: Callable[[int, int], None]
    ) -> WorkTotals:
        """Give `sink` the tiles that are not `done`. Ballots wait in a file in this folder."""
        members, work = self._scenes.members, WorkTotals()
        to_do = [member.cells[~done.mask[tuple(member.cells.T)]] for member in members]
        sizes = np.maximum([self._decision_bytes, self._vote_bytes], _LEAST_BALLOT_BYTES)
        passes = plan_passes(to_do, sizes.astype(np.int32)[(self._depth > 1).view(np.uint8)])
        last_passes, votes_due = {turn.scene: turn for turn in passes}, self._depth.copy()
        # A cell is one unit of progress for each of its scenes, and one more when it is written.
        total = int(self._depth.sum()) + int(np.count_nonzero(self._depth))
        finished = int(self._depth[done.mask].sum()) + int(np.count_nonzero(done.mask))

        def advance(cells: int) -> None:
            progress(finished + cells, total)

        planes = 1 + self._needs_confidence + self._job.probabilities
        with TemporaryFile(dir=folder) as file, ThreadPoolExecutor(self._threads) as pool:
            window = self._scenes.grid.window
            box = BallotBox(ScratchFile(file), self._depth, window, self._numbers, planes)
            for turn in passes:
                work.add(self._classify(turn, box, advance))
                finished += len(turn.cells)
                if turn is last_passes[turn.scene]:
                    self._scenes.forget(members[turn.scene])
                votes_due[tuple(turn.cells.T)] -= 1
                ready = turn.cells[votes_due[tuple(turn.cells.T)] == 0]
                for tile, record, seconds in self._counted(ready, box, pool):
                    sink(tile, record)
                    work.seconds["vote"] += seconds
                    finished += cells_under(tile.window).area
                    advance(0)
        return work

    def _classify(self, turn: Pass, box: BallotBox, progress: Callable[[int], None]) -> WorkTotals:
        """Put a scene's ballots on a pass's cells into the box."""
        member = self._scenes.members[turn.scene]
        cells, roles = self._roles(turn.cells)
        places = member.cells - cells[:2]
        is_near = ((places >= 0) & (places < cells.shape)).all(axis=1)
        windows = member.windows[is_near][roles[tuple(places[is_near].T)] > 0]
        needed = _NeededCells(member, windows, self._runner.bundle.manifest.cell)
        pixels, seconds = 0, 0.0

        def sink(voted: tuple[Window, list[Ballot]]) -> None:
            nonlocal pixels, seconds
            start = time.thread_time()
            box.add(turn.scene, voted[1])
            seconds += time.thread_time() - start
            pixels += (voted[0] & member.grid.window).area
            progress(len(turn.cells) * pixels // max(pixels, needed.pixels))

        with self._scenes.open(member) as opened, self._watch(opened, needed.area) as scene:
            compute = self._prepare(
                member, scene, self._packing(member, cells, roles), self._reserved
            )
            work = compute(sink, needed.to_do, needed.area)
        box.end_pass(turn.scene, turn.cells)
        self.read_pixels += pixels
        work.seconds["vote"] += seconds
        return work

    def _roles(self, cells: Array) -> tuple[Window, Array]:
        """Return a window around a pass's cells, and the `Role` of each cell in it."""
        window = box_around(cells).grown(1)
        roles, is_shared = np.zeros(window.shape, np.uint8), self._depth[tuple(cells.T)] > 1
        places = cells - window[:2]
        for step in np.ndindex(3, 3):
            roles[tuple((places[is_shared] + step - 1).T)] = Role.SUPPORT
        roles[tuple(places.T)] = np.where(is_shared, Role.VOTES, Role.DECISION)
        return window, roles

    def _packing(self, member: Member, cells: Window, roles: Array) -> BallotPacking:
        job, placement = self._job, member.placement
        probabilities = job.probabilities or bool((roles == Role.VOTES).any())
        wanted = Wanted(
            self._needs_confidence, probabilities, job.classify_all, familiarity=True, is_lent=True
        )
        where = placement.map, placement.corner, cells, roles.tobytes()
        return BallotPacking(wanted, member.origin, *where, job.probabilities)

    def _prepare(
        self, member: Member, scene: Scene, packing: BallotPacking, reserved: int
    ) -> ComputeTiles[tuple[Window, list[Ballot]]]:
        scene.reserve(reserved)
        try:
            return self._runner.prepare(member.job, scene, packing)
        finally:
            scene.reserve(-reserved)  # The scene may be planned again, for another section.

    def _merging_bytes(self, bands: int) -> int:
        """Return the memory that merging takes, for files of so many bands together."""
        pieces = (2 * self._threads + 2) * self._piece**2 * self._decision_bytes
        # Up to four tiles of a scene meet in a cell, each with the states of all its pixels.
        ballots = self._threads * int(self._depth.max()) * (self._vote_bytes + 8 * CELL_PIXELS)
        notes = min(max(len(member.cells) for member in self._scenes.members), _MOST_NOTES)
        return pieces + ballots + notes * _NOTE_BYTES + self._depth.size * bands * _INDEX_BYTES

    def _counted(
        self, cells: Array, box: BallotBox, pool: ThreadPoolExecutor
    ) -> Iterator[tuple[Tile, bytes, float]]:
        """Yield the tiles of these cells, their records, and the time that each took."""

        def count(piece: Window) -> tuple[Tile, bytes, float]:
            start = time.thread_time()
            tile, contributions = box.count(piece)
            tile = tile.sure(self._job.min_confidence, self._numbers[-1])
            record = encode(tile, CELL, self._with_confidence, contributions.as_text().encode())
            return tile, record, time.thread_time() - start

        return map_ahead(pool, count, _pieces(cells, self._piece), self._threads)


def _pieces(cells: Array, side: int) -> Iterator[Window]:
    """Yield windows of up to `side` rows and columns, which together hold just these cells."""
    if not len(cells):
        return
    window = box_around(cells)
    mask = np.zeros(window.shape, bool)
    mask[tuple((cells - window[:2]).T)] = True
    for top, left in (np.unique((cells - window[:2]) // side, axis=0) * side).tolist():
        for part in rectangles(mask[top : top + side, left : left + side]):
            yield Window.at(window.top + top + part.top, window.left + left + part.left, part.shape)


class _NeededCells:
    """The model's cells of a scene that touch some windows of it.

    Attributes:
        area: The window around them.
        pixels: About how many pixels they have.
    """

    def __init__(self, member: Member, windows: Array, cell: Shape) -> None:
        self._cell, self._tiled = cell, Window(*member.origin, *member.grid.shape)
        self._mask = np.zeros(self._cells_of(self._tiled).shape, bool)
        for window in windows.tolist():
            self._mask[self._cells_of(Window(*window)).slices] = True
        self.area = self._around(Window.at(0, 0, self._mask.shape))[0]
        self.pixels = min(int(self._mask.sum()) * cell[0] * cell[1], member.grid.window.area)

    def to_do(self, tile: Window) -> list[Window]:
        return self._around(self._cells_of(tile))

    def _cells_of(self, window: Window) -> Window:
        top, left, bottom, right = window.relative_to(self._tiled)
        rows, columns = self._cell
        return Window(top // rows, left // columns, -(-bottom // rows), -(-right // columns))

    def _around(self, cells: Window) -> list[Window]:
        """Return the pixels of the box around those of these cells that are needed, if any."""
        if not len(needed := np.argwhere(self._mask[cells.slices])):
            return []
        box = np.reshape(box_around(needed + cells[:2]), (2, 2)) * self._cell + self._tiled[:2]
        return [Window(*box.ravel().tolist()) & self._tiled]
