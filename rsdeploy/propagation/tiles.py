"""Propagation over a scene of any size: tile by tile, each with a halo."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rsdeploy.labels.base import UNLABELLED, Labels
from rsdeploy.propagation import beliefs
from rsdeploy.propagation.features import COMPONENTS, Components
from rsdeploy.propagation.graph import Graph, build_graph
from rsdeploy.spectra import some_rows
from rsdeploy.training.areas import SQUARE, labelled_areas, scene_sample
from rsdeploy_runtime.arrays import LANES, Array
from rsdeploy_runtime.errors import BudgetError, InputError
from rsdeploy_runtime.process import resident_bytes, usable_cores
from rsdeploy_runtime.scenes.maps import Tile
from rsdeploy_runtime.scenes.scene import Scene
from rsdeploy_runtime.scenes.windows import Window, round_up
from rsdeploy_runtime.streaming.budget import MB, read_shape

BLOCK = 64
_LARGEST_TILE = 512
_ESTIMATED_SQUARES = 128
_SLACK, _THREAD_SLACK = 50 * MB, 25 * MB


@dataclass(frozen=True)
class Settings:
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
    """

    def __init__(self, scene: Scene, labels: Labels, settings: Settings) -> None:
        self._scene, self._labels, self._settings = scene, labels, settings
        random = np.random.default_rng(0)
        areas, counts = labelled_areas([labels], SQUARE, 0, _ESTIMATED_SQUARES * SQUARE**2, random)
        self.ids = np.array(sorted(counts))
        if len(self.ids) < 2:
            has = f"only class {self.ids[0]}" if counts else "no label"
            raise InputError(f"{labels.name} has {has} on {scene.name}. Label two or more classes.")
        sample = [area.window for area in scene_sample([scene.grid.window], areas, random)]
        self._sensors = [Components(s, sample, name == "sar") for name, s in scene.sources.items()]
        boxes = some_rows(np.array([area.window for area in areas]), 8 * _ESTIMATED_SQUARES, random)
        self._boxes = [Window(*edges) for edges in boxes.tolist()]

    def estimate(
        self, progress: Callable[[int, int], None]
    ) -> tuple[dict[beliefs.Pair, Array], list[beliefs.Pair]]:
        """The compatibility of every pair of node types, and the pairs that labels were seen on."""
        estimate, seen = beliefs.Estimate(len(self.ids)), set()
        for done, box in enumerate(self._boxes):
            progress(done, len(self._boxes))
            window = box.grown(math.ceil(self._settings.radius)) & self._scene.grid.window
            graph, indices = self._graph(window), self._indices(window)
            is_counted = np.zeros(window.shape, bool)
            box.within(is_counted, window)[...] = True
            estimate.add(graph, indices.ravel(), is_counted.ravel())
            seen |= {pair for pair in graph.between() if pair[0] <= pair[1]}
        return estimate.matrices(2 ** len(self._sensors) - 1), sorted(seen)

    def plan(self, budget: int, threads: int | None, tile: int | None) -> tuple[int, int]:
        """The threads and the side of a tile that do the most within the budget."""
        sources = self._scene.sources.values()
        scene = self._scene.grid.window
        halo = self._settings.halo
        pixel_bytes = max(
            330 + 8 * COMPONENTS * len(sources), 260 + 16 * round_up(len(self.ids), LANES)
        )
        reader = max(
            2 * math.prod(read_shape(s, 1024, 256)) * s.pixel_bytes + 4 * s.decoded_bytes
            for s in sources
        )
        fixed = resident_bytes() + _SLACK + sum(source.held_bytes for source in sources)
        sides = [round_up(tile, BLOCK)] if tile else range(BLOCK, _LARGEST_TILE + 1, BLOCK)
        fitting, least = [], math.inf
        for most in [threads] if threads else range(1, usable_cores() + 1):
            for side in sides:
                area = math.prod(min(side + 2 * halo, size) for size in scene.shape)
                tiles = math.prod(-(-size // side) for size in scene.shape)
                count = min(most, tiles)
                needs = fixed + count * (area * pixel_bytes + reader + _THREAD_SLACK)
                least = min(least, needs)
                if needs <= budget:
                    pixels_of_a_thread = -(-tiles // count) * area
                    fitting.append((pixels_of_a_thread, count, side))
        if not fitting:
            raise BudgetError(
                f"{budget / MB:g} MB of memory is too little for {self._scene.name}. "
                f"Pass --max-memory {math.ceil(least / MB) + 8}MB or more."
            )
        return min(fitting)[1:]

    def tiles(
        self, compatibility: Mapping[beliefs.Pair, Array], numbers: Array, threads: int, side: int
    ) -> Iterator[Tile]:
        """The map. `numbers` has each class's value in it, and last that for no class."""
        flying: deque[Future[Tile]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            for cell in self._scene.grid.window.lattice((side, side)):
                flying.append(
                    pool.submit(self._tile, cell & self._scene.grid.window, compatibility, numbers)
                )
                if len(flying) > threads:
                    yield flying.popleft().result()
            yield from (future.result() for future in flying)

    def _tile(
        self, tile: Window, compatibility: Mapping[beliefs.Pair, Array], numbers: Array
    ) -> Tile:
        window = tile.grown(self._settings.halo) & self._scene.grid.window
        indices = self._indices(window)
        near_labels = ndimage.maximum_filter(indices >= 0, 2 * self._settings.reach + 1)
        is_near = tile.within(near_labels, window)
        if not is_near.any():
            return Tile(tile, np.full(tile.shape, numbers[-1]), np.zeros(tile.shape, np.float32))
        graph = self._graph(window)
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

    def _graph(self, window: Window) -> Graph:
        own, planes = self._settings, [sensor.read(window) for sensor in self._sensors]
        return build_graph(planes, own.radius, own.sigma_spectral, own.sigma_spatial)

    def _indices(self, window: Window) -> Array:
        labels = self._labels.read(window)
        indices = np.where(labels == UNLABELLED, -1, np.searchsorted(self.ids, labels))
        return indices.astype(np.int32)
