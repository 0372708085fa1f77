"""A random walk between neighbouring pixels that avoids crossing the image's edges."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rsdeploy_runtime.core import Array

_STAYING = 0.1  # The weight of not moving, against up to 1 for each neighbour.
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


def neighbour_distances(guide: Array, valid: Array) -> list[Array]:
    """Return both flat indices of each pair of valid neighbours, and their squared distance."""
    (rows, columns), pairs = valid.shape, []
    indices = np.arange(valid.size, dtype=np.int32).reshape(valid.shape)
    for down, across in _DIRECTIONS:
        here = slice(rows - down), slice(max(0, -across), columns - max(0, across))
        there = slice(down, rows), slice(max(0, across), columns - max(0, -across))
        both = valid[here] & valid[there]
        distances = np.square(guide[here] - guide[there]).sum(axis=2)
        pairs.append((indices[here][both], indices[there][both], distances[both]))
    return [np.concatenate(part) for part in zip(*pairs, strict=True)]


class RandomWalk:
    """A walk whose steps are the rarer, the greater their squared distance in `guide` / `scale`."""

    def __init__(self, guide: Array, valid: Array, scale: float) -> None:
        here, there, distances = neighbour_distances(guide, valid)
        weights, every = np.exp(-np.minimum(distances / scale, 30)), np.arange(valid.size)
        weights = np.concatenate([weights, weights, np.full(valid.size, _STAYING)])
        starts, ends = np.concatenate([here, there, every]), np.concatenate([there, here, every])
        chances = (weights / np.bincount(starts, weights)[starts]).astype(np.float32)
        self._steps = sparse.csr_array((chances, (starts, ends)), shape=(valid.size,) * 2)

    def mean_after(self, steps: int, values: Array) -> Array:
        """Average (pixels, channels) over where so many steps from each pixel lead."""
        for _ in range(steps):
            values = self._steps @ values
        return values

    def at_first_stop(self, stops: Array, values: Array, mean_steps: int) -> Array:
        """Average (pixels, channels) over the first of `stops` that each pixel's walk reaches.

        A walk gives up after so many steps on average, and then counts as 0.
        """
        going_on = sparse.diags_array(np.where(stops, 0, 1 - 1 / mean_steps).astype(np.float32))
        system = sparse.eye_array(len(stops), dtype=np.float32) - going_on @ self._steps
        factors = splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A")
        return np.asarray(factors.solve(values * stops[:, None]))

    def follow(self, steps: int, pixels: Array, random: np.random.Generator) -> Array:
        """Return where one walk from each of these pixels ends."""
        # Each row's chances add up to 1, so row n spans n to n + 1 of their running sum.
        running, starts = self._steps.data.cumsum(dtype=np.float64), self._steps.indptr
        before = np.append(0, running)[starts]
        for _ in range(steps):
            chosen = np.searchsorted(running, before[pixels] + random.random(pixels.shape))
            pixels = self._steps.indices[chosen.clip(starts[pixels], starts[pixels + 1] - 1)]
        return pixels
