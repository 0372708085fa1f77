"""Runs the stages in ONNX Runtime, on one cell after another."""

import time
from collections.abc import Mapping

import numpy as np

from rsdeploy_runtime.backends import (
    Backend,
    Bind,
    OnnxRuntimeBackend,
    Program,
    Projector,
    chunked_projector,
)
from rsdeploy_runtime.core import (
    Array,
    PixelCounts,
    Tile,
    Window,
    class_numbers,
    mirror_outside,
)
from rsdeploy_runtime.model import FAMILIARITY, VALID, StageGraph
from rsdeploy_runtime.pipeline.model_worker import ModelWorker
from rsdeploy_runtime.pipeline.schedule import Block
from rsdeploy_runtime.pipeline.streaming import Outcome


class CellWorker(ModelWorker[Outcome]):
    """Holds one cell with its margin, and the stages that are bound to it."""

    def __init__(
        self, backend: Backend, graph: StageGraph, projectors: Mapping[str, Projector], bind: Bind
    ) -> None:
        super().__init__(backend, graph, projectors)
        padded = Window.at(0, 0, self.cell).grown(graph.margin).shape
        self._projected = {name: np.empty((n, *padded), "f") for name, n in self.planes.items()}
        self._program = Program(graph, self._kernels, bind, self._projected)
        self.seconds = self._program.seconds
        self.size = self._program.size + sum(planes.nbytes for planes in self._projected.values())

    def warm_up(self) -> None:
        super().warm_up()
        for planes in self._projected.values():
            planes[...] = 1
        self._program.run()

    def _gather(self, cell: Window, blocks: Mapping[Block, Array], scene: Window) -> bool:
        """Copy a cell and its margin out of the blocks, and tell whether it has any data."""
        start, window = time.perf_counter(), cell.grown(self.margin)
        for block, kept in blocks.items():
            block.paste(kept, self._projected[block.sensor], window)
        for missing in self._projected.keys() - {block.sensor for block in blocks}:
            self._projected[missing][...] = 0
        for planes in self._projected.values():
            mirror_outside(planes, window, scene, self.margin)
        has_data = self._manifest.can_do_with(
            name
            for name, planes in self._projected.items()
            if cell.within(planes[-1], window).any()
        )
        self.seconds["gather"] += time.perf_counter() - start
        return has_data


class ClassifyingWorker(CellWorker[Tile]):
    """Classifies cells."""

    def __init__(self, backend: OnnxRuntimeBackend) -> None:
        manifest = backend.bundle.manifest
        graph = StageGraph(manifest.stages)
        projectors = {
            sensor: chunked_projector(stage, backend.bind, len(manifest.sensors[sensor].used_bands))
            for sensor, stage in graph.projections.items()
        }
        super().__init__(backend, graph, projectors, backend.bind)
        self._numbers = class_numbers(manifest.classes)
        self._best = np.zeros((1, *self.cell), np.int32)
        self._confidence = np.zeros((1, *self.cell), np.float32)

    def compute(self, tile: Window, blocks: Mapping[Block, Array], scene: Window) -> Tile:
        wanted, counts = self.wanted, []
        result = Tile.empty(tile, self._numbers, wanted.probabilities, wanted.familiarity)
        for cell in tile.lattice(self.cell, self._origin):
            if self._gather(cell, blocks, scene):
                self.cells["computed"] += 1
                counts.append(self._decide(self._program.run(), cell, result))
        return result._replace(pixel_counts=PixelCounts.total(counts))

    def _decide(self, tensors: Mapping[str, Array], cell: Window, result: Tile) -> PixelCounts:
        """Write the part of a cell that lies inside the tile, and count its pixels."""
        start, inside = time.perf_counter(), cell & result.window
        familiarity = tensors.get(FAMILIARITY, tensors[VALID])  # It is negative on unseen ground.
        familiarity = np.abs(familiarity) if self.wanted.classify_all else familiarity
        inputs = tensors[self._graph.stages[-1].name], familiarity, self._manifest.temperature
        self._kernels.decide(*inputs, self._numbers.astype(np.int32), self._best, self._confidence)
        outputs = [(result.labels, self._best[0]), (result.confidence, self._confidence[0])]
        if result.probabilities is not None:
            outputs.append((result.probabilities, np.empty(inputs[0].shape, np.float32)))
            self._kernels.softmax(*inputs, outputs[-1][1])
        if result.familiarity is not None:
            outputs.append((result.familiarity, familiarity[0]))
        for whole, part in outputs:
            inside.within(whole, result.window)[...] = inside.within(part, cell)
        self.seconds["decide"] += time.perf_counter() - start
        return PixelCounts.of(inside.within(familiarity[0], cell))
