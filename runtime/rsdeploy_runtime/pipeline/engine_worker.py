"""Classifies a tile in the native engine, which computes each of its rows once."""

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from rsdeploy_runtime.backends import NativeBackend, NativeProjector
from rsdeploy_runtime.core import (
    NO_CONFIDENCE,
    Array,
    Buffer,
    PixelCounts,
    RowReader,
    Scene,
    Source,
    Tile,
    TileEngine,
    Window,
    class_numbers,
)
from rsdeploy_runtime.model import StageGraph
from rsdeploy_runtime.pipeline.memory_plan import MB, MemoryEstimate, MemoryPlan
from rsdeploy_runtime.pipeline.model_worker import ModelWorker
from rsdeploy_runtime.pipeline.operators.store import OperatorStore, TileOperators
from rsdeploy_runtime.pipeline.schedule import Block, TileLayout

_BATCH_ROWS = 32  # What the binary kernels take in one call.
_READ_BYTES, _MOST_READ_ROWS = 4 * MB, 32  # Enough to hide the cost of a read in Python.
_SCRATCH_COLUMN_BYTES = 1500  # What the kernels take for each column.
# Shapes in cells. Tiles that wait for shared blocks are low, as all their rows are held at once.
_UNSHARED_TILES = ((11, 6), (8, 6), (8, 4), (4, 4), (2, 4), (1, 4))
_SHARING_TILES = ((2, 8), (2, 4), (1, 4))
_FEW_PLANES = 6
_LEAST_TILES = 14  # So that progress shows, and an interruption loses little.


class EngineWorker(ModelWorker[Tile]):
    """Where a file allows, it reads a few rows at a time for itself, and holds no block."""

    def __init__(self, backend: NativeBackend) -> None:
        self._plan, self._store = backend.plan, OperatorStore.of(backend.bundle)
        self._native = {
            name: NativeProjector(self._plan, name, backend.kernels) for name in self._plan.sensors
        }
        super().__init__(backend, StageGraph(backend.bundle.manifest.stages), self._native)
        self._numbers = class_numbers(self._manifest.classes)
        self._engine: TileEngine | None = None
        self._columns, self._rows_at_once = 0, 0
        self._unshared: dict[str, tuple[Source, Buffer]] = {}

    def adjust(self, estimate: MemoryEstimate) -> MemoryEstimate:
        sources = estimate.scene.sources
        unshared = {name: source for name, source in sources.items() if source.reads_any_window}
        shared_planes = sum(self.planes[name] for name in sources.keys() - unshared.keys())
        tiles = _SHARING_TILES if shared_planes > _FEW_PLANES else _UNSHARED_TILES

        def tile_bytes(layout: TileLayout) -> int:
            columns = min(layout.tile[1], layout.scene.right)
            padded = columns + 2 * self.margin
            pixel = max((source.pixel_bytes for source in unshared.values()), default=0)
            pixel += 4 * sum(self.planes[name] for name in unshared)
            staged = _rows_at_once(unshared, padded) * padded * pixel
            stored = math.ceil(self._store.pixel_bytes * layout.padded_pixels) if self._store else 0
            engine = self._plan.model.engine_bytes(columns, _BATCH_ROWS)
            return engine + staged + stored + padded * _SCRATCH_COLUMN_BYTES

        shapes = [(down * self.cell[0], across * self.cell[1]) for down, across in tiles]
        most = estimate.scene.grid.window.area / _LEAST_TILES
        shapes = [shape for shape in shapes if math.prod(shape) <= most] or shapes[-1:]
        return replace(estimate, tile_bytes=tile_bytes, tiles=shapes, unshared=unshared.keys())

    def begin(self, scene: Scene, plan: MemoryPlan) -> None:
        super().begin(scene, plan)
        unshared = {n: source for n, source in scene.sources.items() if n not in plan.layout.blocks}
        self._unshared = {name: (source, Buffer()) for name, source in unshared.items()}
        self._columns = min(plan.layout.tile[1], scene.grid.shape[1])
        self._rows_at_once = _rows_at_once(unshared, self._columns + 2 * self.margin)

    def end(self) -> None:
        self._engine, self._unshared, self._raw = None, {}, Buffer()

    def compute(self, tile: Window, blocks: Mapping[Block, Array], scene: Window) -> Tile:
        if self._engine is None:
            self._engine = TileEngine(self._plan.model, self._kernels, self._columns, _BATCH_ROWS)
        engine, labels = self._engine, np.empty(tile.shape, self._numbers.dtype)
        engine.classify_all = self.wanted.classify_all
        confidence = np.empty(tile.shape, np.float32) if self.wanted.confidence else None
        shape = len(self._numbers) - 1, *tile.shape
        probabilities = np.empty(shape, np.float32) if self.wanted.probabilities else None
        stored, window = self._operators(tile, scene), tile.grown(self.margin) & scene
        with ExitStack() as files:
            readers = {name: self._row_reader(name, window, files) for name in self._unshared}
            # Trying is cheaper than checking first, as that would read the tile twice.
            while True:
                given = stored.tensors.items() if stored else ()
                numbered = [(self._plan.tensors[name].tensor, tensor) for name, tensor in given]
                engine.start(tile[:2], scene.shape, labels, confidence, probabilities, numbered)
                try:
                    self._feed(engine, window, blocks, readers, stored)
                    break
                except _OtherPixelsError:
                    stored = None
                except _RowReaderError:
                    readers = {}
        if engine.counts[0]:
            self.cells["precomputed" if stored else "computed"] += len([*tile.lattice(self.cell)])
        if confidence is None:
            confidence = np.broadcast_to(np.float32(NO_CONFIDENCE), tile.shape)
        return Tile(tile, labels, confidence, PixelCounts(*engine.counts), probabilities)

    def _operators(self, tile: Window, scene: Window) -> TileOperators | None:
        if self._store is None or self._store.scene != scene:
            return None
        start = time.perf_counter()
        stored = self._store.read(tile)
        self.seconds["operators"] += time.perf_counter() - start
        return stored

    def _row_reader(self, sensor: str, window: Window, files: ExitStack) -> RowReader | None:
        """Return what reads and projects a window inside the engine, if its file allows that."""
        start, reader = time.perf_counter(), None
        rows = self._unshared[sensor][0].stored_rows(window)
        if rows and (intake := self._native[sensor].intake_for(rows.like)):
            with suppress(OSError):  # The source's read then says what is wrong.
                file = files.enter_context(rows.path.open("rb", buffering=0))
                layout = rows.places, rows.lengths, (window.top, window.left), rows.like.data
                reader = RowReader(intake, file.fileno(), *layout, rows.is_interleaved)
            if gap_filling := rows.like.gap_filling:
                files.callback(lambda: gap_filling.report(intake.fills))
        self.seconds["read"] += time.perf_counter() - start
        return reader

    def _feed(
        self,
        engine: TileEngine,
        window: Window,
        blocks: Mapping[Block, Array],
        readers: Mapping[str, RowReader | None],
        stored: TileOperators | None,
    ) -> None:
        """Give the engine its rows."""
        sensors = self._plan.sensors
        pieces = {name: list[tuple[Array, int, int]]() for name in sensors}
        for block, kept in blocks.items():
            pieces[block.sensor].append((kept, block.window.top, block.window.left))
        staged = {name: pair for name, pair in self._unshared.items() if not readers.get(name)}
        rows, digests = 0, np.empty(0)
        if stored:
            engine.hash_into(digests := np.empty_like(stored.digests), self.cell)
        count = self._rows_at_once if staged else self.cell[0] if stored else engine.rows_to_take
        while engine.rows_to_take:
            top, bottom = engine.wanted(count)
            for sensor, (source, buffer) in staged.items():
                block = Block(sensor, Window(top, window.left, bottom, window.right))
                pieces[sensor] = [(self.read(source, block, buffer), top, window.left)]
            start = time.perf_counter()
            if not engine.push(count, [*pieces.values()], [*map(readers.get, sensors)]):
                raise _RowReaderError
            self._count_seconds(engine, time.perf_counter() - start)
            rows += count
            hashed = max(rows - 2 * self.margin, 0) // self.cell[0] if engine.rows_to_take else None
            if stored and (digests[:hashed] != stored.digests[:hashed]).any():
                raise _OtherPixelsError

    def _count_seconds(self, engine: TileEngine, pushing: float) -> None:
        projections = (stage.name for stage in self._graph.projections.values())
        spent = engine.take_seconds()
        self.seconds["gather"] += pushing - sum(spent)
        for name, seconds in zip(
            ("read", *projections, *self._plan.stages, "decide"), spent, strict=True
        ):
            if seconds:
                self.seconds[name] += seconds


class _OtherPixelsError(Exception):
    """A tile has other pixels than its stored operators came from, so they are computed."""


class _RowReaderError(Exception):
    """The engine cannot read a row, so the source reads it and names the cause."""


def _rows_at_once(sources: Mapping[str, Source], columns: int) -> int:
    row = columns * max((source.pixel_bytes for source in sources.values()), default=1)
    return min(math.ceil(_READ_BYTES / row), _MOST_READ_ROWS)
