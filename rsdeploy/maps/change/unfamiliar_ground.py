"""Finds the areas of a date that are unlike the training labels, as under haze.

Haze makes a model confidently wrong over a whole area, also at the pixels that happen to look like
some class. So areas are left out, not pixels. A small odd patch in familiar ground stays in.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rsdeploy_runtime.core import Array, Grid, Source, Window
from rsdeploy_runtime.io import StoredFamiliarity, pixels_on_grid, stored_tags

# One minus an area's mean familiarity is mostly below 0.1 on a clear date.
_MOST_DOUBT = 0.25
_STEP = 4  # One pixel is located for so many rows and columns.


class UnfamiliarGround:
    """A date's unfamiliar areas, on the grid of the change map."""

    def __init__(self, stored: StoredFamiliarity, grid: Grid) -> None:
        self._stored, self._grid = stored, grid
        with_data, doubt = (
            _sums(np.pad(plane, 1), 2) for plane in (stored.with_data, stored.doubt)
        )
        # A few pixels at the edge of the data are not an area.
        is_doubtful = doubt > _MOST_DOUBT * np.maximum(with_data, 1)
        # Each group of 2 x 2 squares takes its neighbours with it, as haze thins out at its edge.
        squares = _sums(np.pad(is_doubtful, 1), 4) > 0
        self._squares = np.pad(squares, 1)  # The rim stands for all that lies outside.

    @classmethod
    def of(cls, source: Source, grid: Grid) -> "UnfamiliarGround | None":
        """Return those of a file, or None if it has none or, being another tool's, does not say."""
        stored = StoredFamiliarity.of(source.name, stored_tags(source.name), source.grid)
        ground = cls(stored, grid) if stored else None
        return ground if ground and ground._squares.any() else None

    def marks(self, window: Window) -> Array:
        """Mark the pixels of a window that lie in an unfamiliar area."""
        rows, columns = (np.arange(start, end) // _STEP for start, end in window.ranges)
        centres = (_STEP * (np.unique(steps) + 0.5) for steps in (columns, rows))
        points = np.array(np.meshgrid(*centres))
        if self._grid.is_placed and self._stored.grid.is_placed:
            moved = pixels_on_grid(points.reshape(2, -1), self._grid, self._stored.grid)
            points = moved.reshape(points.shape)
        across, down = np.nan_to_num(np.floor(points / self._stored.side) + 1)
        height, width = self._squares.shape
        places = down.clip(0, height - 1).astype(int), across.clip(0, width - 1).astype(int)
        return np.asarray(self._squares[places][np.ix_(rows - rows[0], columns - columns[0])])


def _sums(squares: Array, side: int) -> Array:
    """Return the sum of each group of so many rows and columns."""
    return np.asarray(sliding_window_view(squares, (side, side)).sum(axis=(2, 3)))
