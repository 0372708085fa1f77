"""Classifies lines a row of cells at a time, for a model or back end outside the engine."""

import numpy as np

from rsdeploy_runtime.core import Array, Buffer, Scene, Tile, Window
from rsdeploy_runtime.pipeline.bundle_pipeline import BundlePipeline
from rsdeploy_runtime.pipeline.memory_plan import Wanted
from rsdeploy_runtime.pipeline.schedule import Block

_LINES_AT_ONCE = 16


class LineBuffer:
    """The projected lines that the next row of cells needs.

    Attributes:
        columns: Of every line.
    """

    def __init__(self, pipeline: BundlePipeline[Tile], columns: int, classify_all: bool) -> None:
        self._pipeline, self.columns = pipeline, columns
        self._wanted = Wanted(classify_all=classify_all)
        self._rows, self._margin = pipeline.cell[0], pipeline.margin
        shape = self._rows + 2 * self._margin, columns
        self._planes = {s: np.zeros((n, *shape), np.float32) for s, n in pipeline.planes.items()}
        self._buffer, self._top, self._received = Buffer(), 0, 0

    @staticmethod
    def delay(pipeline: BundlePipeline[Tile]) -> int:
        """Return the most lines that follow a line before its row is finished."""
        return pipeline.cell[0] + pipeline.margin - 1

    def add(self, lines: Scene) -> list[Tile]:
        """Take lines with the model's bands. Returns the rows of cells that they complete."""
        finished, start, count = [], 0, lines.grid.shape[0]
        with self._pipeline.workers(1) as (worker,):
            worker.wanted = self._wanted
            while start < count:
                size = min(count - start, self._held.bottom - self._received, _LINES_AT_ONCE)
                given = Window.at(start, 0, (size, self.columns))
                place = Window.at(self._received, 0, given.shape)
                for sensor, source in lines.sources.items():
                    planes = worker.read(source, Block(sensor, given), self._buffer)
                    place.within(self._planes[sensor], self._held)[...] = planes
                start, self._received = start + size, self._received + size
                if self._received == self._held.bottom:
                    finished.append(worker.compute(*self._next_row()))
                    self._advance()
        return finished

    def drain(self) -> list[Tile]:
        """Return the remaining rows, now that the scene's lower edge is known."""
        finished = []
        with self._pipeline.workers(1) as (worker,):
            worker.wanted = self._wanted
            while self._top < self._received:
                finished.append(worker.compute(*self._next_row()))
                self._advance()
        return finished

    @property
    def _held(self) -> Window:
        return Window(
            self._top - self._margin, 0, self._top + self._rows + self._margin, self.columns
        )

    def _next_row(self) -> tuple[Window, dict[Block, Array], Window]:
        scene = Window(0, 0, self._received, self.columns)
        known = self._held & scene
        blocks = {Block(s, known): known.within(p, self._held) for s, p in self._planes.items()}
        return Window.at(self._top, 0, (self._rows, self.columns)) & scene, blocks, scene

    def _advance(self) -> None:
        for planes in self._planes.values():
            planes[:, : 2 * self._margin] = planes[:, self._rows :]
        self._top += self._rows
