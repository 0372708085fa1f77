"""Where a scene lies under the cells of a merged map. No I/O."""

from dataclasses import dataclass

import numpy as np

from rsdeploy_runtime.core import Array, BallotFormat, Grid, Shape, Window
from rsdeploy_runtime.io import pixel_ratio, pixels_on_grid, window_on_grid

SIDE = BallotFormat.SIDE
CELL = SIDE, SIDE
"""The unit of a merged map: of its ballots, its journal and its files' blocks."""

_NODES = np.arange(0, SIDE + 1, BallotFormat.MESH_STEP)
_TIE = 1e-4  # A centre on the very edge of two pixels takes the same one everywhere.
_CELLS_AT_ONCE = 2048


def cells_under(window: Window) -> Window:
    """Return the rows and columns of the cells that a window of pixels touches."""
    top, left, bottom, right = window
    return Window(top // SIDE, left // SIDE, -(-bottom // SIDE), -(-right // SIDE))


def pixels_of(cells: Window) -> Window:
    """Return the pixels of a window of cells."""
    return Window(*(edge * SIDE for edge in cells))


def box_around(places: Array) -> Window:
    """Return the window that holds (count, 2) of rows and columns."""
    return Window(*places.min(axis=0).tolist(), *(places.max(axis=0) + 1).tolist())


@dataclass(frozen=True)
class Placement:
    """Relates a scene's grid to the map's. A pixel of the map takes the one under its centre.

    Attributes:
        corner: Where the scene starts in the map, if it has the map's own pixels.
    """

    scene: Grid
    map: Grid
    corner: Shape | None

    def meshes(self, cells: Array) -> Array:
        """Return the scene's columns and rows across cells, as (cells, 2, nodes, nodes)."""
        nodes = np.array(np.meshgrid(_NODES, _NODES))
        points = SIDE * cells.T[::-1, :, None, None].astype(float) + nodes[:, None]
        moved = self._on_scene(points.reshape(2, -1)).reshape(points.shape)
        return np.ascontiguousarray(moved.swapaxes(0, 1))

    def cells_near(self, window: Window) -> Window:
        """Return the rows and columns of all cells that a window of the scene may touch."""
        if self.corner:
            box = Window.at(window.top + self.corner[0], window.left + self.corner[1], window.shape)
        else:
            box = window_on_grid(window, self.scene, self.map).grown(SIDE // 2)
        return cells_under(box & self.map.window)

    def footprint(self) -> tuple[Array, Array]:
        """Return the cells that the scene touches, and its windows under them.

        They are (count, 2) of rows and columns, and (count, 4) as in a `Window`.
        """
        near = self.cells_near(self.scene.window)
        cells = np.indices(near.shape, np.int32).reshape(2, -1).T + np.array(near[:2], np.int32)
        if not self.corner:  # Most of the box around a diagonal line is empty.
            reach = SIDE * (1 + 1 / pixel_ratio(self.scene, self.map))
            centres = self._on_scene(SIDE * (cells.T[::-1] + 0.5))[::-1].T
            cells = cells[((centres > -reach) & (centres < np.add(self.scene.shape, reach))).all(1)]
        parts = np.array_split(cells, len(cells) // _CELLS_AT_ONCE + 1)
        windows = np.concatenate([self.windows_under(self.meshes(part)) for part in parts])
        touches = (windows[:, :2] < windows[:, 2:]).all(axis=1)
        return cells[touches], windows[touches]

    def windows_under(self, meshes: Array) -> Array:
        """Return (cells, 4): the scene's window under each mesh, which may be empty."""
        places = meshes[:, ::-1].reshape(len(meshes), 2, len(_NODES) ** 2)
        edges = np.hstack([np.floor(np.fmin.reduce(places, 2)), np.ceil(np.fmax.reduce(places, 2))])
        return np.asarray(np.nan_to_num(edges).clip(0, 2 * self.scene.shape), np.int32)

    def _on_scene(self, points: Array) -> Array:
        if self.corner:
            return np.asarray(points - np.array(self.corner)[::-1, None])
        return pixels_on_grid(points, self.map, self.scene) + _TIE
