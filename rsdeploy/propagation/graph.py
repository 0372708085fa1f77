"""The spectral and spatial graph (equation 1), with only each pixel's strongest edges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rsdeploy.propagation.features import Planes
from rsdeploy_runtime.arrays import Array

EDGES = 8
_SCORES_AT_ONCE = 1_000_000
_UNLINKED = np.float32(1e30)


@dataclass(frozen=True)
class Graph:
    """Pixels in row order.

    Attributes:
        weights: Symmetric, normalised by the roots of both degrees, and without self-loops.
        types: For each pixel, a bit for each sensor that has data there.
    """

    weights: Any
    types: Array

    def between(self) -> dict[tuple[int, int], Any]:
        """For each pair of node types, the edges to the first from the second."""
        present = [int(kind) for kind in np.unique(self.types) if kind]
        if len(present) == 1:
            return {(present[0], present[0]): self.weights}
        only = {kind: sparse.diags((self.types == kind).astype(np.float32)) for kind in present}
        parts = {
            (s, t): (only[s] @ self.weights @ only[t]).tocsr() for s in present for t in present
        }
        return {pair: part for pair, part in parts.items() if part.nnz}


def build_graph(
    sensors: Sequence[Planes], radius: float, sigma_spectral: float, sigma_spatial: float
) -> Graph:
    """Two pixels are compared on the sensors that both have."""
    reach, (rows, columns) = math.floor(radius), sensors[0].valid.shape
    span = range(-reach, reach + 1)
    offsets = np.array([(y, x) for y in span for x in span if 0 < math.hypot(y, x) <= radius])
    kept, strip = min(EDGES, len(offsets)), max(1, _SCORES_AT_ONCE // (len(offsets) * columns))
    types = sum(planes.valid.astype(np.uint8) << bit for bit, planes in enumerate(sensors))
    costs, chosen = np.empty((rows, columns, kept), "f"), np.empty((rows, columns, kept), np.int32)
    scorer = _Scorer(sensors, np.asarray(types), reach, sigma_spectral)
    for top in range(0, rows, strip):
        part = slice(top, min(top + strip, rows))
        each = np.stack(
            [
                scorer.costs(part, y, x) + np.float32((y * y + x * x) / sigma_spatial)
                for y, x in offsets
            ],
            axis=-1,
        )
        best = np.argpartition(each, kept - 1, axis=-1)[..., :kept]
        costs[part], chosen[part] = (
            np.take_along_axis(each, best, -1),
            (offsets @ (columns, 1))[best],
        )
    del scorer
    # The second term keeps an outlier linked, where the first is below what a float holds.
    strengths = np.where(costs < _UNLINKED, np.exp(-np.minimum(costs, 60)) + 1e-10 / (1 + costs), 0)
    chosen[strengths == 0] = 0
    chosen += np.arange(rows * columns, dtype=np.int32).reshape(rows, columns, 1)
    starts = np.arange(0, chosen.size + 1, kept, dtype=np.int32)
    weights = sparse.csr_matrix(
        (strengths.ravel(), chosen.ravel(), starts), (rows * columns,) * 2, np.float32
    )
    weights.eliminate_zeros()
    weights = weights.maximum(weights.T)
    scale = 1 / np.sqrt(np.maximum(weights @ np.ones(rows * columns, "f"), np.float32(1e-30)))
    weights.data *= scale[weights.indices]
    weights.data *= np.repeat(scale, np.diff(weights.indptr))
    return Graph(weights, np.ravel(types))


class _Scorer:
    def __init__(self, sensors: Sequence[Planes], types: Array, reach: int, sigma: float) -> None:
        border = [(reach, reach)] * 2
        self._reach, self._types = reach, np.pad(types, border)
        self._values = [np.pad(planes.values, [(0, 0), *border]) for planes in sensors]
        self._is_uniform = len(np.unique(types[types > 0])) == 1
        scales = [
            sum(p.scale for bit, p in enumerate(sensors) if shared >> bit & 1)
            for shared in range(1 << len(sensors))
        ]
        self._factors = np.array([1 / (sigma * scale) if scale else 0 for scale in scales], "f")

    def costs(self, rows: slice, down: int, across: int) -> Array:
        """Minus the logarithm of the spectral term, to the pixel at an offset."""
        reach, width = self._reach, self._types.shape[1]
        own = ..., slice(rows.start + reach, rows.stop + reach), slice(reach, width - reach)
        other = (
            ...,
            slice(own[1].start + down, own[1].stop + down),
            slice(reach + across, width - reach + across),
        )
        shared = self._types[own] & self._types[other]
        total = np.zeros(shared.shape, np.float32)
        for bit, values in enumerate(self._values):
            difference = values[own] - values[other]
            squares = np.einsum("kij,kij->ij", difference, difference)
            total += squares if self._is_uniform else squares * (shared >> bit & 1)
        total *= self._factors.take(shared)
        if not shared.all():
            # Pixels without a common sensor are as alike as adjacent ones usually are.
            total[shared == 0] = 1
            total[(self._types[own] == 0) | (self._types[other] == 0)] = _UNLINKED
        return total
