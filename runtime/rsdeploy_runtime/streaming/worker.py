"""What one thread does: read and project a block, or classify a tile."""

import time
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rsdeploy_runtime.arrays import Array, Buffer
from rsdeploy_runtime.backends.base import Backend
from rsdeploy_runtime.bundle.manifest import Manifest
from rsdeploy_runtime.scenes.maps import NO_CONFIDENCE, class_numbers
from rsdeploy_runtime.scenes.sources import Source
from rsdeploy_runtime.scenes.windows import Window, mirror_outside
from rsdeploy_runtime.stages.graph import VALID, StageGraph
from rsdeploy_runtime.streaming.schedule import Block

_PLANE_GAP = 80  # Floats. Planes a power of two apart would compete for the same cache sets.


class Tile(NamedTuple):
    """A finished part of the map."""

    window: Window
    labels: Array
    confidence: Array


class Worker:
    """Runners and buffers for one thread at a time."""

    def __init__(self, manifest: Manifest, graph: StageGraph, backend: Backend) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._graph, self._cell, self._kernels = graph, manifest.cell, backend.kernels
        self._runners, self._projectors = backend.runners(graph), backend.projectors(graph)
        self._numbers = class_numbers(manifest.classes)
        self._raw = Buffer()
        padded = Window.at(0, 0, manifest.cell).grown(graph.margin).shape
        self._projected = {
            sensor: Buffer().shaped((stage.channels + 1, *padded))
            for sensor, stage in graph.projections.items()
        }
        self._best = np.empty((1, *manifest.cell), np.int32)
        self._confidence = np.empty((1, *manifest.cell), np.float32)

    def warm_up(self) -> None:
        """Run one made-up cell, so that all the memory that a cell needs is in use."""
        for planes in self._projected.values():
            planes[...] = 1
        self._graph.run(self._runners, self._projected)

    def read(self, source: Source, block: Block, buffer: Buffer) -> Array:
        """The block's components and mask, as (planes, rows, columns) in `buffer`."""
        start = time.perf_counter()
        samples = source.read(block.window, self._raw)
        read = time.perf_counter()
        stage, area = self._graph.projections[block.sensor], block.window.area
        planes = buffer.shaped((stage.channels + 1, area + _PLANE_GAP))[:, :area]
        self._projectors[block.sensor](samples, planes)
        self.seconds["read"] += read - start
        self.seconds[stage.name] += time.perf_counter() - read
        return planes.reshape(-1, *block.window.shape)

    def classify(self, tile: Window, blocks: Mapping[Block, Array], scene: Window) -> Tile:
        labels = np.full(tile.shape, self._numbers[-1])
        confidence = np.full(tile.shape, NO_CONFIDENCE, np.float32)
        for cell in tile.lattice(self._cell):
            inside = cell & tile
            if self._gather(cell, blocks, scene):
                self._compute_cell()
                best = inside.within(self._best[0], cell)
                inside.within(labels, tile)[...] = self._numbers.take(best)
                inside.within(confidence, tile)[...] = inside.within(self._confidence[0], cell)
        return Tile(tile, labels, confidence)

    def _gather(self, cell: Window, blocks: Mapping[Block, Array], scene: Window) -> bool:
        """Copy the cell and its margin out of the blocks. False if a sensor has no data there."""
        start, window = time.perf_counter(), cell.grown(self._graph.margin)
        for block, planes in blocks.items():
            if (part := block.window & window).area:
                target = part.within(self._projected[block.sensor], window)
                target[...] = part.within(planes, block.window)
        has_data = True
        for planes in self._projected.values():
            mirror_outside(planes, window, scene, self._graph.margin)
            has_data &= bool(cell.within(planes[-1], window).max())
        self.seconds["gather"] += time.perf_counter() - start
        return has_data

    def _compute_cell(self) -> None:
        tensors = self._graph.run(self._runners, self._projected, self.seconds)
        start = time.perf_counter()
        self._kernels.decide(tensors[self._graph.stages[-1].name], self._best, self._confidence)
        if not tensors[VALID].min():
            invalid = tensors[VALID] == 0
            self._best[invalid] = len(self._numbers) - 1
            self._confidence[invalid] = NO_CONFIDENCE
        self.seconds["decide"] += time.perf_counter() - start
