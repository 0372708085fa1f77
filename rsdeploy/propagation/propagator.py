"""Propagation over a scene of any size: tile by tile, each with a halo."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rsdeploy.labels import UNLABELLED, Labels
from rsdeploy.propagation import beliefs
from rsdeploy.propagation.features import COMPONENTS, Components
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
    """The paper's four settings, and how far from a label a pixel still gets a class."""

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
        sensors: Each sensor's components.
    """

    def __init__(self, scene: Scene, labels: Labels, settings: PropagationSettings) -> None:
        self._scene, self._labels, self.settings = scene, labels, settings
        random = np.random.default_rng(0)
        areas, counts = labelled_areas([labels], SQUARE, 0, _ESTIMATED_SQUARES * SQUARE**2, random)
        self.ids = np.array(sorted(counts))
        if len(self.ids) < 2:
            has = f"only class {self.ids[0]}" if counts else "no label"
            raise InputError(f"{labels.name} has {has} on {scene.name}. Label two or more classes.")
        sample = [area.window for area in scene_sample([scene.grid.window], areas, random)]
        self.sensors = {name: Components(scene.sources[name], sample) for name in scene.sources}
        boxes = some_rows(np.array([area.window for area in areas]), 8 * _ESTIMATED_SQUARES, random)
        self._boxes = [Window(*edges) for edges in boxes.tolist()]

    def estimate(
        self, progress: Callable[[int, int], None]
    ) -> tuple[dict[beliefs.Pair, Array], list[beliefs.Pair]]:
        """Return the compatibility of every pair of node types, and the pairs seen at labels."""
        estimate, seen = beliefs.CompatibilityEstimate(len(self.ids)), set()
        for done, box in enumerate(self._boxes):
            progress(done, len(self._boxes))
            window = box.grown(math.ceil(self.settings.radius)) & self._scene.grid.window
            graph = self.graph_of([sensor.read(window) for sensor in self.sensors.values()])
            indices = self.class_indices(window)
            is_counted = np.zeros(window.shape, bool)
            box.within(is_counted, window)[...] = True
            estimate.add(graph, indices.ravel(), is_counted.ravel())
            seen |= {pair for pair in graph.between() if pair[0] <= pair[1]}
        return estimate.matrices(2 ** len(self.sensors) - 1), sorted(seen)

    def plan(self, budget: int, threads: int | None, tile: int | None) -> MemoryPlan:
        """Plan the memory. Beliefs cross a tile and its halo, so a thread's share grows with it."""
        planes = {name: sensor.planes for name, sensor in self.sensors.items()}
        building = 330 + 8 * COMPONENTS * len(planes)
        solving = 260 + 16 * round_up(len(self.ids), LANES)
        return MemoryEstimate(
            self._scene,
            (BLOCK, BLOCK),
            self.settings.halo,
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

        def if_reached(tile: Window) -> list[Window]:
            if (self._labels.read(tile.grown(self.settings.reach)) != UNLABELLED).any():
                return [tile]
            sink(Tile.empty(tile, numbers, has_probabilities=False))
            return []

        workers = [_Worker(self, compatibility, numbers) for _ in range(plan.threads)]
        stream_tiles(self._scene, plan, workers, lambda tile: tile, sink, if_reached)

    def graph_of(self, planes: Sequence[Array]) -> Graph:
        sigmas = [self.settings.sigma_spectral * sensor.scale for sensor in self.sensors.values()]
        return build_graph(planes, sigmas, self.settings.sigma_spatial, self.settings.radius)

    def class_indices(self, window: Window) -> Array:
        labels = self._labels.read(window)
        indices = np.where(labels == UNLABELLED, -1, np.searchsorted(self.ids, labels))
        return indices.astype(np.int32)


class _Worker(TileWorker[Tile]):
    """Projects blocks, and solves for the beliefs of one tile at a time."""

    def __init__(
        self, propagator: Propagator, compatibility: Mapping[beliefs.Pair, Array], numbers: Array
    ) -> None:
        self._propagator, self._compatibility, self._numbers = propagator, compatibility, numbers
        self._raw, self.seconds = Buffer(), defaultdict(float)

    def read(self, source: Source, block: Block, buffer: Buffer) -> Array:
        sensor = self._propagator.sensors[block.sensor]
        planes = buffer.shaped((sensor.planes, block.window.area))
        sensor.project(source.read(block.window, self._raw), planes)
        return planes.reshape(-1, *block.window.shape)

    def compute(self, tile: Window, blocks: Mapping[Block, Array], scene: Window) -> Tile:
        propagator, settings = self._propagator, self._propagator.settings
        window = tile.grown(settings.halo) & scene
        indices = propagator.class_indices(window)
        is_near = tile.within(ndimage.maximum_filter(indices >= 0, 2 * settings.reach + 1), window)
        graph = propagator.graph_of([self._gather(n, blocks, window) for n in propagator.sensors])
        indices[graph.types.reshape(window.shape) == 0] = -1
        solved = beliefs.propagate_beliefs(
            graph, indices.ravel(), len(propagator.ids), self._compatibility, settings.epsilon
        )
        inner = tile.within(solved.T.reshape(-1, *window.shape), window)
        best, share = beliefs.decide(inner.reshape(len(inner), -1).T)
        given = tile.within(indices, window)
        confidence = np.where(given >= 0, 1, share.reshape(tile.shape) * is_near).astype(np.float32)
        reached = np.where(confidence > 0, best.reshape(tile.shape), -1)
        return Tile(tile, self._numbers[np.where(given >= 0, given, reached)], confidence)

    def _gather(self, sensor: str, blocks: Mapping[Block, Array], window: Window) -> Array:
        projected = np.empty((self._propagator.sensors[sensor].planes, *window.shape), np.float32)
        for block, planes in blocks.items():
            if block.sensor == sensor:
                block.paste(planes, projected, window)
        return projected
