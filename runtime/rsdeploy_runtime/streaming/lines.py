"""Classifies lines as they arrive, holding only one row of cells and its margins."""

import numpy as np
from numpy.typing import ArrayLike

from rsdeploy_runtime.arrays import Array, Buffer
from rsdeploy_runtime.errors import InputError
from rsdeploy_runtime.scenes.maps import Tile
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.windows import Window
from rsdeploy_runtime.streaming.pipeline import Pipeline
from rsdeploy_runtime.streaming.schedule import Block

_LINES_AT_ONCE = 16


class LineBuffer:
    """The projected lines that the next row of cells needs.

    Attributes:
        columns: Of every line.
    """

    def __init__(self, pipeline: Pipeline[Tile], columns: int) -> None:
        self._pipeline, self.columns = pipeline, columns
        self._rows, self._margin = pipeline.manifest.cell[0], pipeline.margin
        shape = self._rows + 2 * self._margin, columns
        self._planes = {s: np.zeros((n, *shape), np.float32) for s, n in pipeline.planes.items()}
        self._buffer, self._top, self._received = Buffer(), 0, 0

    def add(self, lines: Scene) -> list[Tile]:
        """Take lines with the model's bands. Returns the rows of cells that they complete."""
        finished, start, count = [], 0, lines.grid.shape[0]
        with self._pipeline.workers(1) as (worker,):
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
        """The remaining rows, now that the scene's lower edge is known."""
        finished = []
        with self._pipeline.workers(1) as (worker,):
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


class Calibration:
    """Raw counts to reflectance: (counts - dark) / (white - dark), for each band and column."""

    def __init__(self, dark: ArrayLike | None, white: ArrayLike | None) -> None:
        lines = {"dark": _mean_line("dark", dark), "white": _mean_line("white", white)}
        self._shapes = {name: line.shape for name, line in lines.items() if line is not None}
        self._dark = np.float32(0) if lines["dark"] is None else lines["dark"]
        self._span: Array | np.float32 = np.float32(1)
        if lines["white"] is not None:
            self._require(lines["white"].shape, "the white reference")
            span = lines["white"] - self._dark
            if not (span > 0).any():
                raise InputError("The white reference is nowhere above the dark one. Swap them.")
            self._span = np.where(span > 0, span, np.float32(np.nan))  # A dead element has no data.

    def __call__(self, counts: Array) -> Array:
        if not self._shapes or counts.ndim != 3:
            return counts
        self._require((len(counts), 1, counts.shape[2]), "the hsi array")
        values: Array = counts.astype(np.float32) - self._dark
        return np.divide(values, self._span, out=values)

    def _require(self, shape: tuple[int, ...], other: str) -> None:
        for name, own in self._shapes.items():
            if own != shape:
                raise InputError(
                    f"The {name} reference has {own[0]} bands and {own[2]} columns, but {other} "
                    f"has {shape[0]} and {shape[2]}. Record it with the same camera settings."
                )


def _mean_line(name: str, reference: ArrayLike | None) -> Array | None:
    if reference is None:
        return None
    lines = np.asarray(reference, np.float32)
    if lines.ndim not in (2, 3) or not lines.size:
        raise InputError(
            f"The {name} reference has shape {lines.shape}. Pass (bands, lines, columns) or "
            "(bands, columns)."
        )
    return lines[:, None] if lines.ndim == 2 else np.asarray(lines.mean(axis=1, keepdims=True))
