"""Turns a scene's tiles into ballots on the map's cells, on the threads that computed them."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rsdeploy.mapping.cloud_counts import flagged
from rsdeploy.mapping.merging.placement import CELL, Placement
from rsdeploy.mapping.runners import Packing
from rsdeploy_runtime.core import (
    Array,
    BallotFormat,
    Grid,
    PixelCounts,
    Scene,
    Shape,
    Tile,
    Window,
    cast_ballot,
    load_kernels,
)
from rsdeploy_runtime.model import Bundle

CELL_PIXELS = CELL[0] * CELL[1]
SUPPORT = BallotFormat.SUPPORT_SIDE, BallotFormat.SUPPORT_SIDE


class Role(IntEnum):
    """What a pass needs of a cell."""

    NOTHING = 0
    SUPPORT = 1
    """Only its ballots' `support`, which the weights of neighbouring cells need."""
    DECISION = 2
    """Its classes, as no other scene touches it."""
    VOTES = 3


class Ballot(NamedTuple):
    """What one tile says of one cell.

    Attributes:
        support: How close the pixels lie to the training labels, summed over small squares.
        arrays: For `VOTES`, the kernel's ballot. For a `DECISION`, the pixels' states and classes,
            and then any confidence and probabilities.
    """

    cell: Shape
    counts: PixelCounts
    support: Array
    arrays: list[Array]


@dataclass(frozen=True)
class BallotPacking(Packing[tuple[Window, list[Ballot]]]):
    """Gives each tile's window and its ballots.

    Attributes:
        corner: As for a `Placement` on the `map`.
        roles: A byte for each of the `cells`, row by row.
        with_probabilities: Whether the map's tiles carry those.
    """

    map: Grid
    corner: Shape | None
    cells: Window
    roles: bytes
    with_probabilities: bool
    is_whole_job = False

    def packer(self, bundle: Bundle, scene: Scene) -> Callable[[Tile], tuple[Window, list[Ballot]]]:
        return _Voter(self, scene).vote


class _Voter:
    def __init__(self, packing: BallotPacking, scene: Scene) -> None:
        self._packing, self._scene, self._kernels = packing, scene, load_kernels()
        self._placement = Placement(scene.grid, packing.map, packing.corner)
        self._roles = np.frombuffer(packing.roles, np.uint8).reshape(packing.cells.shape)

    def vote(self, tile: Tile) -> tuple[Window, list[Ballot]]:
        inside, known = tile.window & self._scene.grid.window, self._packing.cells
        near, clouds = self._placement.cells_near(inside) & known, self._clouds(tile, inside)
        if not near.area or (not tile.pixel_counts.with_data and clouds is None):
            return tile.window, []
        roles = near.within(self._roles, known)
        cells = np.argwhere(roles) + near[:2]
        meshes = self._placement.meshes(cells)
        windows = self._placement.windows_under(meshes).tolist()
        ballots = [
            self._ballot(tile, clouds, (row, column), role, mesh)
            for (row, column), role, mesh, window in zip(
                cells.tolist(), roles[roles > 0].tolist(), meshes, windows, strict=True
            )
            if (Window(*window) & inside).area
        ]
        return tile.window, [ballot for ballot in ballots if ballot]

    def _clouds(self, tile: Tile, inside: Window) -> Array | None:
        """Mark the tile's pixels that a product flags as cloud, if there are any."""
        if not self._scene.clouds or tile.pixel_counts.with_data == tile.window.area:
            return None
        clouds = np.zeros(tile.window.shape, bool)
        inside.within(clouds, tile.window)[...] = flagged(self._scene, inside)
        return clouds if clouds.any() else None

    def _ballot(
        self, tile: Tile, clouds: Array | None, cell: Shape, role: int, mesh: Array
    ) -> Ballot | None:
        assert tile.familiarity is not None
        votes = tile.probabilities if role == Role.VOTES else None
        size = BallotFormat.HEAD + (0 if votes is None else len(votes) * CELL_PIXELS)
        words, support = np.empty(size, np.uint16), np.empty(SUPPORT, np.uint16)
        places, where = np.empty(CELL, np.int32), (mesh, tile.window[:2], self._scene.grid.shape)
        used, *counts = cast_ballot(
            self._kernels, *where, tile.familiarity, votes, places, words, support
        )
        words.resize(used, refcheck=False)
        states = words[:CELL_PIXELS].reshape(CELL)
        if clouds is not None:
            is_cloud = (states == 0) & (places >= 0) & clouds.take(places)
            states[is_cloud] = BallotFormat.CLOUD
        if not counts[0] and (clouds is None or not states.any()):
            return None
        arrays = [words] if role == Role.VOTES else []
        if role == Role.DECISION:
            arrays = [states, *self._decisions(tile, places.astype(np.intp))]
        return Ballot(cell, PixelCounts(*counts), support, arrays)

    def _decisions(self, tile: Tile, places: Array) -> list[Array]:
        """Return the tile's own results at these places. Only those with a state count."""
        arrays = [tile.labels.take(places, mode="clip")]
        if self._packing.wanted.confidence:
            arrays.append(tile.confidence.take(places, mode="clip"))
        if self._packing.with_probabilities and (shares := tile.probabilities) is not None:
            arrays.append(shares.reshape(len(shares), -1).take(places, axis=1, mode="clip"))
        return arrays
