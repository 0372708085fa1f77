"""Propagation over a scene of any size: tile by tile, each with a halo."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from rsdeploy.labels import UNLABELLED, Labels
from rsdeploy.propagation import beliefs
from rsdeploy.propagation.features import COMPONENTS, Components, Planes
from rsdeploy.propagation.graph import Graph, build_graph
from rsdeploy.scene_statistics import SQUARE, labelled_areas, scene_sample, some_rows
from rsdeploy_runtime.core import (
    LANES,
    Array,
    Buffer,
    InputError,
    Scene,
    Source,
    Tile,
    Window,
    resident_bytes,
    round_up,
)
from rsdeploy_runtime.pipeline import (
    MB,
    Block,
    MemoryEstimate,
    MemoryPlan,
    TileWorker,
    stream_tiles,
)

BLOCK = 64
_LARGEST_TILE = 512
_ESTIMATED_SQUARES = 128
_SLACK, _THREAD_SLACK = 34 * MB, 25 * MB


@dataclass(frozen=True)
class PropagationSettings:
    """The paper's four, and how far from a label a pixel still gets a class."""

    epsilon: float
    sigma_spectral: float
    sigma_spatial: float
    radius: float
    reach: int

    def __post_init__(self) -> None:
        for option, value, holds, wanted in (
            ("epsilon", self.epsilon, 0 < self.epsilon < 1, "between 0 and 1"),
            ("sigma-spectral", self.sigma_spectral, self.sigma_spectral > 0, "above 0"),
            ("sigma-spatial", self.sigma_spatial, self.sigma_spatial > 0, "above 0"),
            ("radius", self.radius, 1 <= self.radius <= 32, "from 1 to 32"),
            ("reach", self.reach, self.reach >= 1, "at least 1"),
        ):
            if not holds:
                raise InputError(f"--{option} is {value:g}. It must be {wanted}.")

    @property
    def halo(self) -> int:
        return self.reach + max(24, math.ceil(4 * self.radius))


class Propagator:
    """What is fixed for the whole scene: the components, their scale and the classes.

    Attributes:
        ids: The class numbers, in order.
        sensors: The components of each.
    """

    def __init__(self, scene: Scene, labels: Labels, settings: PropagationSettings) -> None:
        self._scene, self._labels, self._settings = scene, labels, settings
        random = np.random.default_rng(0)
        areas, counts = labelled_areas([labels], SQUARE, 0, _ESTIMATED_SQUARES * SQUARE**2, random)
        self.ids = np.array(sorted(counts))
        if len(self.ids) < 2:
            has = f"only class {self.ids[0]}" if counts else "no label"
            raise InputError(f"{labels.name} has {has} on {scene.name}. Label two or more classes.")
        sample = [area.window for area in scene_sample([scene.grid.window], areas, random)]
        self.sensors = {name: Components(each, sample) for name, each in scene.sources.items()}
        boxes = some_rows(np.array([area.window for area in areas]), 8 * _ESTIMATED_SQUARES, random)
        self._boxes = [Window(*edges) for edges in boxes.tolist()]

    def estimate(
        self, progress: Callable[[int, int], None]
    ) -> tuple[dict[beliefs.Pair, Array], list[beliefs.Pair]]:
        """The compatibility of every pair of node types, and the pairs that labels were seen on."""
        estimate, seen = beliefs.CompatibilityEstimate(len(self.ids)), set()
        for done, box in enumerate(self._boxes):
            progress(done, len(self._boxes))
            window = box.grown(math.ceil(self._settings.radius)) & self._scene.grid.window
            graph = self._graph([sensor.read(window) for sensor in self.sensors.values()])
            indices = self._indices(window)
            is_counted = np.zeros(window.shape, bool)
            box.within(is_counted, window)[...] = True
            estimate.add(graph, indices.ravel(), is_counted.ravel())
            seen |= {pair for pair in graph.between() if pair[0] <= pair[1]}
        return estimate.matrices(2 ** len(self.sensors) - 1), sorted(seen)

    def plan(self, budget: int, threads: int | None, tile: int | None) -> MemoryPlan:
        """Beliefs cross a whole tile and its halo, so a thread's memory grows with the tile."""
        planes = {name: sensor.planes for name, sensor in self.sensors.items()}
        building = 330 + 8 * COMPONENTS * len(planes)
        solving = 260 + 16 * round_up(len(self.ids), LANES)
        return MemoryEstimate(
            self._scene,
            (BLOCK, BLOCK),
            self._settings.halo,
            planes,
            fixed_bytes=resident_bytes() + _SLACK,
            worker_bytes=_THREAD_SLACK,
            tile_bytes=lambda layout: layout.padded_pixels * max(building, solving),
            tiles=[(side, side) for side in range(BLOCK, _LARGEST_TILE + 1, BLOCK)],
        ).plan(budget, threads, tile)

    def run(
        self,
        compatibility: Mapping[beliefs.Pair, Array],
        numbers: Array,
        plan: MemoryPlan,
        sink: Callable[[Tile], None],
    ) -> None:
        """Give `sink` the map. `numbers` has each class's value in it, and last that for none."""

        def skip_unreached(tile: Window) -> bool:
            if (self._labels.read(tile.grown(self._settings.reach)) != UNLABELLED).any():
                return False
            sink(Tile(tile, np.full(tile.shape, numbers[-1]), np.zeros(tile.shape, np.float32)))
            return True

        solve = partial(self._solve, compatibility, numbers)
        workers = [_Worker(self.sensors, solve) for _ in range(plan.threads)]
        stream_tiles(self._scene, plan, workers, lambda tile: tile, sink, skip_unreached)

    def _solve(
        self,
        compatibility: Mapping[beliefs.Pair, Array],
        numbers: Array,
        tile: Window,
        blocks: Mapping[Block, Array],
    ) -> Tile:
        window = tile.grown(self._settings.halo) & self._scene.grid.window
        indices = self._indices(window)
        near_labels = ndimage.maximum_filter(indices >= 0, 2 * self._settings.reach + 1)
        is_near = tile.within(near_labels, window)
        graph = self._graph([self._gathered(name, blocks, window) for name in self.sensors])
        indices[graph.types.reshape(window.shape) == 0] = -1
        found = beliefs.propagate_beliefs(
            graph, indices.ravel(), len(self.ids), compatibility, self._settings.epsilon
        )
        inner = tile.within(found.T.reshape(-1, *window.shape), window)
        best, share = beliefs.decide(inner.reshape(len(inner), -1).T)
        given = tile.within(indices, window)
        confidence = np.where(given >= 0, 1, share.reshape(tile.shape) * is_near).astype(np.float32)
        reached = np.where(confidence > 0, best.reshape(tile.shape), -1)
        return Tile(tile, numbers[np.where(given >= 0, given, reached)], confidence)

    def _gathered(self, sensor: str, blocks: Mapping[Block, Array], window: Window) -> Planes:
        projected = np.empty((self.sensors[sensor].planes, *window.shape), np.float32)
        for block, planes in blocks.items():
            if block.sensor == sensor:
                part = block.window & window
                part.within(projected, window)[...] = part.within(planes, block.window)
        return self.sensors[sensor].as_planes(projected)

    def _graph(self, planes: Sequence[Planes]) -> Graph:
        own = self._settings
        return build_graph(planes, own.radius, own.sigma_spectral, own.sigma_spatial)

    def _indices(self, window: Window) -> Array:
        labels = self._labels.read(window)
        indices = np.where(labels == UNLABELLED, -1, np.searchsorted(self.ids, labels))
        return indices.astype(np.int32)


class _Worker(TileWorker[Tile]):
    def __init__(
        self,
        sensors: Mapping[str, Components],
        solve: Callable[[Window, Mapping[Block, Array]], Tile],
    ) -> None:
        self.sensors, self._solve, self._raw = sensors, solve, Buffer()
        self.seconds = defaultdict(float)

    def read(self, source: Source, block: Block, buffer: Buffer) -> Array:
        sensor = self.sensors[block.sensor]
        planes = buffer.shaped((sensor.planes, block.window.area))
        sensor.project(source.read(block.window, self._raw), planes)
        return planes.reshape(-1, *block.window.shape)

    def compute(self, tile: Window, blocks: Mapping[Block, Array], scene: Window) -> Tile:
        return self._solve(tile, blocks)
