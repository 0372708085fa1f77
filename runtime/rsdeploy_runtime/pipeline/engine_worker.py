"""Classifies a tile in the native engine, which computes each of its rows once."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from rsdeploy_runtime.backends import NativeBackend, NativeProjector
from rsdeploy_runtime.core import (
    NO_CONFIDENCE,
    NO_SEAMS,
    Array,
    Buffer,
    Intake,
    PixelCounts,
    RowReader,
    SampleBlock,
    Samples,
    Scene,
    Source,
    Tile,
    TileEngine,
    Window,
    class_numbers,
)
from rsdeploy_runtime.model import StageGraph
from rsdeploy_runtime.pipeline.kept_samples import copied, kept_pixel_bytes, projected_part
from rsdeploy_runtime.pipeline.memory_plan import MB, MemoryEstimate, MemoryPlan
from rsdeploy_runtime.pipeline.model_worker import ModelWorker
from rsdeploy_runtime.pipeline.operators.store import OperatorStore, TileOperators
from rsdeploy_runtime.pipeline.schedule import Block, TileLayout

_BATCH_ROWS = 32  # What the binary kernels take in one call.
_READ_BYTES, _MOST_READ_ROWS = 2 * MB, 32  # Enough to hide the cost of a read in Python.
_SCRATCH_COLUMN_BYTES = 1500  # What the kernels take for each column.
_CACHED_BYTES = 1 << 20  # The rows that the engine reads at once should stay in the L2 cache.
# Rows and columns of cells. The engine's memory grows with a tile's width, and that of shared
# blocks with its height. Wide tiles take fewer reads of a file that stores its bands apart.
_TILES = (
    (4, 16),
    (6, 11),
    (8, 8),
    (11, 6),
    (8, 6),
    (11, 4),
    (4, 8),
    (8, 4),
    (2, 8),
    (4, 4),
    (2, 4),
    (1, 4),
)
# The time to decode a byte, and to call the system for a read, in that for a pixel of a margin.
_DECODING_COST, _CALL_COST = 1 / 8, 12
_LEAST_TILES = 14  # So that progress shows, and an interruption loses little.

_Prepared = Array | Samples | SampleBlock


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
        self._lent: dict[str, Buffer] = {}

    def adjust(self, estimate: MemoryEstimate) -> MemoryEstimate:
        sources = estimate.scene.sources
        unshared = {name: source for name, source in sources.items() if source.reads_any_window}
        shared = {name: source for name, source in sources.items() if name not in unshared}
        as_samples = {
            n: kept_pixel_bytes(s) for n, s in shared.items() if self._keeps_samples(n, s)
        }

        def tile_bytes(layout: TileLayout) -> int:
            columns = min(layout.tile[1], layout.tiled.shape[1])
            padded = columns + 2 * self.margin
            pixels = _rows_at_once(unshared, padded) * padded
            staged = pixels * max((source.pixel_bytes for source in unshared.values()), default=0)
            for name, source in unshared.items():  # Its buffer holds planes, or else stored rows.
                rows = min(_CACHED_BYTES, _MOST_READ_ROWS * padded * source.pixel_bytes)
                staged += max(pixels * 4 * self.planes[name], rows)
            stored = math.ceil(self._store.pixel_bytes * layout.padded_pixels) if self._store else 0
            engine = self._plan.model.engine_bytes(columns, _BATCH_ROWS)
            return engine + staged + stored + padded * _SCRATCH_COLUMN_BYTES

        shapes = [(down * self.cell[0], across * self.cell[1]) for down, across in _TILES]
        most = estimate.scene.grid.window.area / (_LEAST_TILES if estimate.is_whole_job else 1)
        return replace(
            estimate,
            tile_bytes=tile_bytes,
            tiles=[shape for shape in shapes if math.prod(shape) <= most] or shapes[-1:],
            unshared=unshared.keys(),
            sample_bytes=as_samples,
            decoding_cost=_DECODING_COST,
            row_cost=_CALL_COST * sum(map(_runs_in_a_row, unshared.values())),
        )

    def _keeps_samples(self, sensor: str, source: Source) -> bool:
        return kept_pixel_bytes(source) < 4 * self.planes[sensor]

    def begin(self, scene: Scene, plan: MemoryPlan) -> None:
        super().begin(scene, plan)
        unshared = {n: source for n, source in scene.sources.items() if n not in plan.layout.blocks}
        self._unshared = {name: (source, Buffer()) for name, source in unshared.items()}
        self._columns = min(plan.layout.tile[1], plan.layout.tiled.shape[1])
        self._rows_at_once = _rows_at_once(unshared, self._columns + 2 * self.margin)

    def end(self) -> None:
        self._engine, self._unshared, self._raw, self._lent = None, {}, Buffer(), {}

    def read(self, source: Source, block: Block, buffer: Buffer) -> Array | Samples:
        """Return the block's samples or its components, whichever is smaller."""
        if not self._keeps_samples(block.sensor, source):
            return self._read_projected(source, block, buffer)
        start = time.perf_counter()
        samples = copied(source.read(block.window, self._raw), buffer)
        self.seconds["read"] += time.perf_counter() - start
        return samples

    def compute(self, tile: Window, blocks: Mapping[Block, Array | Samples], scene: Window) -> Tile:
        if self._engine is None:
            self._engine = TileEngine(self._plan.model, self._kernels, self._columns, _BATCH_ROWS)
        engine, labels = self._engine, np.empty(tile.shape, self._numbers.dtype)
        engine.classify_all = self.wanted.classify_all
        confidence = np.empty(tile.shape, np.float32) if self.wanted.confidence else None
        shape = len(self._numbers) - 1, *tile.shape
        probabilities = self._floats("probabilities", shape) if self.wanted.probabilities else None
        familiarity = self._floats("familiarity", tile.shape) if self.wanted.familiarity else None
        stored, window = self._operators(tile, scene), tile.grown(self.margin) & scene
        with ExitStack() as on_exit:
            readers = {name: self._row_reader(name, window, on_exit) for name in self._unshared}
            prepared = {
                block: self._for_engine(block, kept, on_exit) for block, kept in blocks.items()
            }
            # Trying is cheaper than checking first, as that would read the tile twice.
            while True:
                given = stored.tensors.items() if stored else ()
                numbered = [(self._plan.tensors[name].tensor, tensor) for name, tensor in given]
                engine.start(tile[:2], scene.shape, labels, confidence, probabilities, numbered)
                if familiarity is not None:
                    engine.keep_familiarity(familiarity)
                try:
                    self._feed(engine, window, prepared, readers, stored)
                    break
                except _OtherPixelsError:
                    stored = None
                except _RowReaderError:
                    readers = {}
        if engine.counts[0]:
            cells = tile.lattice(self.cell, self._origin)
            self.cells["precomputed" if stored else "computed"] += len([*cells])
        if confidence is None:
            confidence = np.broadcast_to(np.float32(NO_CONFIDENCE), tile.shape)
        return Tile(
            tile, labels, confidence, PixelCounts(*engine.counts), probabilities, familiarity
        )

    def _floats(self, name: str, shape: tuple[int, ...]) -> Array:
        """Return room for one of a tile's results."""
        if not self.wanted.is_lent:
            return np.empty(shape, np.float32)
        return self._lent.setdefault(name, Buffer()).shaped(shape, np.float32)

    def _operators(self, tile: Window, scene: Window) -> TileOperators | None:
        if self._store is None or self._store.scene != scene or self._origin != NO_SEAMS:
            return None
        start = time.perf_counter()
        stored = self._store.read(tile)
        self.seconds["operators"] += time.perf_counter() - start
        return stored

    def _intake(self, sensor: str, like: Samples, on_exit: ExitStack) -> Intake | None:
        """Return what projects such samples inside the engine, if their type allows that."""
        intake = self._native[sensor].intake_for(like)
        if intake and (gap_filling := like.gap_filling):
            on_exit.callback(lambda: gap_filling.report(intake.fills))
        return intake

    def _row_reader(self, sensor: str, window: Window, on_exit: ExitStack) -> RowReader | None:
        """Return what reads and projects a window inside the engine, if its file allows that."""
        start, reader = time.perf_counter(), None
        source, buffer = self._unshared[sensor]
        rows = source.stored_rows(window)
        if rows and (intake := self._intake(sensor, rows.like, on_exit)):
            row_bytes = int(rows.lengths.sum())
            # A power of two, so that no group of rows straddles two of a TIFF's tiles.
            count = 1 << max((_CACHED_BYTES // row_bytes).bit_length() - 1, 0)
            memory = buffer.shaped((min(count, _MOST_READ_ROWS) * row_bytes,), np.uint8)
            with suppress(OSError):  # The source's read then says what is wrong.
                file = on_exit.enter_context(rows.path.open("rb", buffering=0))
                layout = rows.places, rows.lengths, (window.top, window.left), rows.like.data
                reader = RowReader(intake, file.fileno(), *layout, rows.is_interleaved, memory)
        self.seconds["read"] += time.perf_counter() - start
        return reader

    def _for_engine(self, block: Block, kept: Array | Samples, on_exit: ExitStack) -> _Prepared:
        """Return kept samples as the engine projects them, if it can; anything else as it is."""
        if isinstance(kept, Samples) and (intake := self._intake(block.sensor, kept, on_exit)):
            top, left, _, right = block.window
            return SampleBlock(intake, kept.data, kept.masked, (top, left), right - left)
        return kept

    def _feed(
        self,
        engine: TileEngine,
        window: Window,
        blocks: Mapping[Block, _Prepared],
        readers: Mapping[str, RowReader | None],
        stored: TileOperators | None,
    ) -> None:
        """Give the engine its rows."""
        sensors = self._plan.sensors
        staged = {name: pair for name, pair in self._unshared.items() if not readers.get(name)}
        in_engine = [
            [
                b
                for block, b in blocks.items()
                if block.sensor == name and isinstance(b, SampleBlock)
            ]
            for name in sensors
        ]
        is_by_python = staged or any(isinstance(kept, Samples) for kept in blocks.values())
        rows, digests = 0, np.empty(0)
        if stored:
            engine.hash_into(digests := np.empty_like(stored.digests), self.cell)
        count = self.cell[0] if stored else engine.rows_to_take
        count = self._rows_at_once if is_by_python else count
        while engine.rows_to_take:
            top, bottom = engine.wanted(count)
            wanted = Window(top, window.left, bottom, window.right)
            pieces = {name: [*self._pieces(name, wanted, blocks)] for name in sensors}
            for sensor, (source, buffer) in staged.items():
                planes = self._read_projected(source, Block(sensor, wanted), buffer)
                pieces[sensor] = [(planes, top, window.left)]
            start = time.perf_counter()
            if not engine.push(count, [*pieces.values()], in_engine, [*map(readers.get, sensors)]):
                raise _RowReaderError
            self._count_seconds(engine, time.perf_counter() - start)
            rows += count
            hashed = max(rows - 2 * self.margin, 0) // self.cell[0] if engine.rows_to_take else None
            if stored and (digests[:hashed] != stored.digests[:hashed]).any():
                raise _OtherPixelsError

    def _pieces(
        self, sensor: str, wanted: Window, blocks: Mapping[Block, _Prepared]
    ) -> Iterator[tuple[Array, int, int]]:
        """Yield the components, top and left of each block that the engine does not project."""
        for block, kept in blocks.items():
            if block.sensor != sensor or not (part := block.window & wanted).area:
                continue
            if isinstance(kept, Samples):
                start, projector = time.perf_counter(), self._native[sensor]
                planes = projected_part(kept, block.window, part, projector, self.planes[sensor])
                self.seconds[self._graph.projections[sensor].name] += time.perf_counter() - start
                yield planes, part.top, part.left
            elif not isinstance(kept, SampleBlock):
                yield kept, block.window.top, block.window.left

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


def _runs_in_a_row(source: Source) -> int:
    """Count the places in its file from which a row is read, however narrow it is."""
    rows = source.stored_rows(Window(0, 0, 1, 1))
    return len(rows.lengths) if rows else 0
