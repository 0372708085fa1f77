"""The spectral and spatial graph (equation 1), with only each pixel's strongest edges."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from rsdeploy_runtime.core import Array, load_kernels

EDGES = 8
_NARROWEST = 16  # What the kernels accept.
_UNLINKED = np.float32(1e30)


@dataclass(frozen=True)
class Graph:
    """The graph of a window's pixels, numbered row by row.

    Attributes:
        weights: Symmetric, normalised by the roots of both degrees, and without self-loops.
        types: For each pixel, a bit for each sensor that has data there.
    """

    weights: Any
    types: Array

    def between(self) -> dict[tuple[int, int], Any]:
        """Return, for each pair of node types, the edges to the first from the second."""
        present = [int(kind) for kind in np.unique(self.types) if kind]
        if len(present) == 1:
            return {(present[0], present[0]): self.weights}
        only = {kind: sparse.diags((self.types == kind).astype(np.float32)) for kind in present}
        pairs = product(present, present)
        parts = {(s, t): (only[s] @ self.weights @ only[t]).tocsr() for s, t in pairs}
        return {pair: part for pair, part in parts.items() if part.nnz}


def build_graph(
    sensors: Sequence[Array], sigmas_spectral: Sequence[float], sigma_spatial: float, radius: float
) -> Graph:
    """Build a window's graph. Two pixels are compared on the sensors that both have.

    Each sensor is (planes, rows, columns) from `Components`, and has its own spectral sigma.
    """
    reach = math.floor(radius)
    rows, columns = sensors[0].shape[1:]
    span, width = range(-reach, reach + 1), max(columns, _NARROWEST)
    within_radius = [(y, x) for y, x in product(span, span) if 0 < math.hypot(y, x) <= radius]
    offsets = np.array(within_radius, np.int32)
    counts = np.array([len(planes) - 1 for planes in sensors], np.int32)
    padded = np.zeros((sum(map(len, sensors)), rows + 2 * reach, width + 2 * reach), np.float32)
    np.concatenate(sensors, out=padded[:, reach:-reach, reach : reach + columns])
    scales = np.array(sigmas_spectral, np.float32)
    costs = np.empty((EDGES, rows, width), "f")
    places = np.empty((EDGES, rows, width), np.int32)
    load_kernels().cheapest_edges(padded, counts, scales, offsets, sigma_spatial, costs, places)
    del padded
    costs, places = (
        np.ascontiguousarray(a[..., :columns].transpose(1, 2, 0)) for a in (costs, places)
    )
    chosen = (offsets @ (columns, 1)).astype(np.int32).take(places)
    types = sum(planes[-1].astype(np.uint8) << bit for bit, planes in enumerate(sensors))
    # The second term keeps an outlier linked, where the first is below what a float holds.
    strengths = np.where(costs < _UNLINKED, np.exp(-np.minimum(costs, 60)) + 1e-10 / (1 + costs), 0)
    chosen[strengths == 0] = 0
    chosen += np.arange(rows * columns, dtype=np.int32).reshape(rows, columns, 1)
    starts = np.arange(0, chosen.size + 1, EDGES, dtype=np.int32)
    weights = sparse.csr_matrix(
        (strengths.ravel(), chosen.ravel(), starts), (rows * columns,) * 2, np.float32
    )
    weights.eliminate_zeros()
    weights = weights.maximum(weights.T)
    scale = 1 / np.sqrt(np.maximum(weights @ np.ones(rows * columns, "f"), np.float32(1e-30)))
    weights.data *= scale[weights.indices]
    weights.data *= np.repeat(scale, np.diff(weights.indptr))
    return Graph(weights, np.ravel(types))
