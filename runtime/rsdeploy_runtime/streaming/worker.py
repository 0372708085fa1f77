"""What one thread does: read and project a block, or classify a tile."""

import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.arrays import Arena, Array, Buffer
from rsdeploy_runtime.backends.base import Backend
from rsdeploy_runtime.scenes.maps import NO_CONFIDENCE, class_numbers
from rsdeploy_runtime.scenes.sources import Source
from rsdeploy_runtime.scenes.windows import Window, mirror_outside
from rsdeploy_runtime.stages.graph import VALID, StageGraph
from rsdeploy_runtime.stages.program import Program
from rsdeploy_runtime.streaming.schedule import Block

PLANE_GAP = 80  # Floats. Planes a power of two apart would compete for the same cache sets.


class Tile(NamedTuple):
    """A finished part of the map."""

    window: Window
    labels: Array
    confidence: Array


class Worker:
    """A bound program and its arrays, for one thread at a time.

    Attributes:
        size: The bytes of a cell's arrays.
        seconds: The time spent in each step.
    """

    def __init__(self, graph: StageGraph, backend: Backend) -> None:
        manifest, allocate = backend.bundle.manifest, Arena()
        self._graph, self._cell, self._kernels = graph, manifest.cell, backend.kernels
        self._numbers, self._raw = class_numbers(manifest.classes), Buffer()
        padded = Window.at(0, 0, manifest.cell).grown(graph.margin).shape
        self._projectors, self._projected = {}, {}
        for sensor, stage in graph.projections.items():
            self._projectors[sensor] = backend.projector(stage)
            self._projected[sensor] = allocate((stage.channels + 1, *padded))
        self._program = Program(graph, backend.bind, self._projected, allocate)
        self._best = allocate((1, *manifest.cell), np.int32)
        self._confidence = allocate((1, *manifest.cell))
        self.size, self.seconds = allocate.size, self._program.seconds

    def warm_up(self) -> None:
        """Run one made-up cell, so that all the memory that a cell needs is in use."""
        for planes in self._projected.values():
            planes[...] = 1
        self._program.run()

    def read(self, source: Source, block: Block, buffer: Buffer) -> Array:
        """The block's components and mask, as (planes, rows, columns) in `buffer`."""
        start = time.perf_counter()
        samples = source.read(block.window, self._raw)
        read = time.perf_counter()
        stage, area = self._graph.projections[block.sensor], block.window.area
        planes = buffer.shaped((stage.channels + 1, area + PLANE_GAP))[:, :area]
        self._projectors[block.sensor](samples, planes)
        self.seconds["read"] += read - start
        self.seconds[stage.name] += time.perf_counter() - read
        return planes.reshape(-1, *block.window.shape)

    def classify(self, tile: Window, blocks: Mapping[Block, Array], scene: Window) -> Tile:
        labels = np.empty(tile.shape, self._numbers.dtype)
        confidence = np.empty(tile.shape, np.float32)
        for cell in tile.lattice(self._cell):
            self._gather(cell.grown(self._graph.margin), blocks, scene)
            self._compute_cell()
            inside = cell & tile
            inside.within(labels, tile)[...] = self._numbers.take(
                inside.within(self._best[0], cell)
            )
            inside.within(confidence, tile)[...] = inside.within(self._confidence[0], cell)
        return Tile(tile, labels, confidence)

    def _gather(self, window: Window, blocks: Mapping[Block, Array], scene: Window) -> None:
        start = time.perf_counter()
        for (sensor, block), planes in blocks.items():
            if (part := block & window).area:
                target = part.within(self._projected[sensor], window)
                self._kernels.copy(part.within(planes, block), target)
        for planes in self._projected.values():
            mirror_outside(planes, window, scene, self._graph.margin)
        self.seconds["gather"] += time.perf_counter() - start

    def _compute_cell(self) -> None:
        margin, no_class = self._graph.margin, len(self._numbers) - 1
        inner = slice(margin, -margin or None)
        if not all(planes[-1, inner, inner].max() for planes in self._projected.values()):
            self._best[...], self._confidence[...] = no_class, NO_CONFIDENCE
            return
        tensors = self._program.run()
        start = time.perf_counter()
        self._kernels.decide(tensors[self._graph.stages[-1].name], self._best, self._confidence)
        if not tensors[VALID].min():
            invalid = tensors[VALID] == 0
            self._best[invalid], self._confidence[invalid] = no_class, NO_CONFIDENCE
        self.seconds["decide"] += time.perf_counter() - start
