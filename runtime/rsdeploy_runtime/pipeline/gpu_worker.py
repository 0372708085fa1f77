"""A GPU's worker: it keeps the raw bands, and runs the whole graph on one large tile at a time."""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rsdeploy_runtime.backends import GpuBackend, NativeProjector
from rsdeploy_runtime.core import (
    NO_SEAMS,
    Array,
    Buffer,
    PixelCounts,
    Source,
    Tile,
    Window,
    class_numbers,
    mirror_outside,
)
from rsdeploy_runtime.model import LABELS, PROBABILITIES, PlanFile
from rsdeploy_runtime.pipeline.memory_plan import PLANE_GAP, MemoryEstimate
from rsdeploy_runtime.pipeline.model_worker import BundleWorker
from rsdeploy_runtime.pipeline.operators.gpu_inputs import checked_operators, feed_operators
from rsdeploy_runtime.pipeline.operators.store import OperatorStore
from rsdeploy_runtime.pipeline.schedule import Block

_CONVERTED_PIXELS = 4096


class GpuWorker(BundleWorker[Tile]):
    """Its `cell` is the GPU's tile.

    A pixel's planes are its bands, its components if there are stored operators, and its mask.
    """

    def __init__(self, gpu: GpuBackend) -> None:
        self._gpu, self._manifest = gpu, gpu.bundle.manifest
        self._raw, self._numbers = Buffer(), class_numbers(self._manifest.classes)
        self._bands = {name: sensor.used_bands for name, sensor in self._manifest.sensors.items()}
        self._store, self._projectors = OperatorStore.of(gpu.bundle), {}
        if self._store:
            plan = PlanFile(gpu.bundle)
            self._projectors = {n: NativeProjector(plan, n, gpu.kernels) for n in plan.sensors}
        self._projected = {
            name: np.zeros((1 + (stage.channels if self._store else 0), *gpu.whole.padded), "f")
            for name, stage in gpu.whole.graph.projections.items()
        }
        self.cell, self.margin = gpu.whole.tile, gpu.whole.reach
        self.planes = {n: len(bands) + len(self._projected[n]) for n, bands in self._bands.items()}
        self.size = 4 * _CONVERTED_PIXELS * max(self.planes.values())
        self.size += sum(planes.nbytes for planes in self._projected.values())
        self.seconds, self.cells = defaultdict(float), Counter()

    def adjust(self, estimate: MemoryEstimate) -> MemoryEstimate:
        return replace(estimate, tiles=[self.cell])

    def read(self, source: Source, block: Block, buffer: Buffer) -> Array:
        start = time.perf_counter()
        samples = source.read(block.window, self._raw)
        bands, area = len(self._bands[block.sensor]), block.window.area
        planes = buffer.shaped((self.planes[block.sensor], area + PLANE_GAP))[:, :area]
        for first in range(0, area, _CONVERTED_PIXELS):
            part = slice(first, first + _CONVERTED_PIXELS)
            planes[:bands, part] = values = samples.take(part).values("K")
            planes[-1, part] = ~np.isnan(values).any(axis=0)
        if self._store:
            self._projectors[block.sensor](samples, planes[bands:])
        self.seconds["read"] += time.perf_counter() - start
        return planes.reshape(-1, *block.window.shape)

    def compute(self, tile: Window, blocks: Mapping[Block, Array], scene: Window) -> Tile:
        wanted, counts = self.wanted, []
        result = Tile.empty(tile, self._numbers, wanted.probabilities, wanted.familiarity)
        for part in tile.lattice(self.cell, self._origin):
            inside, window = part & tile, part.grown(self.margin)
            if not (cells := self._cells_with_data(inside, window, blocks)):
                continue
            operators = {}
            if self._store and self._store.scene == scene and self._origin == NO_SEAMS:
                projected = [*self._projected.values()]
                operators = checked_operators(self._store, self._gpu, inside, projected, window)
            self.cells["precomputed" if operators else "computed"] += cells
            with self._gpu.turn:
                start = time.perf_counter()
                self._gather_bands(window, blocks, scene)
                if self._store:
                    feed_operators(self._gpu, operators)
                gathered = time.perf_counter()
                outputs = self._gpu.run()
                ran = time.perf_counter()
                found = (
                    inside.within(outputs[name][0], window) for name in (LABELS, PROBABILITIES)
                )
                counts.append(self._decide(inside, result, *found))
            self.seconds["gather"] += gathered - start
            self.seconds["gpu"] += ran - gathered
            self.seconds["decide"] += time.perf_counter() - ran
        return result._replace(pixel_counts=PixelCounts.total(counts))

    def _cells_with_data(
        self, inside: Window, window: Window, blocks: Mapping[Block, Array]
    ) -> int:
        """Gather the masks and any components, and count the bundle's cells that have data."""
        for block, kept in blocks.items():
            planes = self._projected[block.sensor]
            block.paste(kept[-len(planes) :], planes, window)
        for missing in self._projected.keys() - {block.sensor for block in blocks}:
            self._projected[missing][...] = 0
        return sum(
            self._manifest.can_do_with(
                name
                for name, planes in self._projected.items()
                if (cell & inside).within(planes[-1], window).any()
            )
            for cell in inside.lattice(self._manifest.cell, self._origin)
        )

    def _gather_bands(self, window: Window, blocks: Mapping[Block, Array], scene: Window) -> None:
        for block, kept in blocks.items():
            if (shared := block.window & window).area:
                bands, target = self._bands[block.sensor], self._gpu.inputs[block.sensor][0]
                shared.within(target, window)[bands] = shared.within(
                    kept[: len(bands)], block.window
                )
        for missing in self._bands.keys() - {block.sensor for block in blocks}:
            self._gpu.inputs[missing][...] = np.nan
        for sensor in self._bands:
            for band in self._gpu.inputs[sensor][0]:  # One by one, as mirroring makes copies.
                mirror_outside(band, window, scene, self._gpu.whole.graph.margin)

    def _decide(self, inside: Window, result: Tile, *outputs: Array) -> PixelCounts:
        """Write the graph's labels and probabilities into the tile, and count the pixels."""
        labels, probabilities = inside.within(result.labels, result.window), outputs[1]
        labels[...] = outputs[0]
        familiarity = probabilities.sum(axis=0)
        is_unseen = (labels == self._numbers[-1]) & (familiarity > 0)
        if self.wanted.classify_all:
            labels[is_unseen] = self._numbers[probabilities[:, is_unseen].argmax(axis=0)]
        else:
            familiarity[is_unseen] *= -1
        confidence = inside.within(result.confidence, result.window)
        np.copyto(confidence, probabilities.max(axis=0), where=familiarity > 0)
        if result.probabilities is not None:
            shares = inside.within(result.probabilities, result.window)
            np.divide(probabilities, familiarity, out=shares, where=familiarity > 0)
        if result.familiarity is not None:
            inside.within(result.familiarity, result.window)[...] = familiarity
        return PixelCounts.of(familiarity)
