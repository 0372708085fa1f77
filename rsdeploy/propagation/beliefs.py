"""The ZooBP update (equation 2), and the estimate of its compatibility matrices."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from rsdeploy.propagation.graph import Graph
from rsdeploy_runtime.core import Array, aligned_empty, load_kernels, padded

Pair = tuple[int, int]
ITERATIONS = 32
PRIOR = np.float32(1e20)  # Far beliefs are tiny, and this keeps them within float32.
_TRUSTED_EDGES, _TRUSTED_FOR_A_PAIR = 30, 2000


def priors(indices: Array, classes: int) -> Array:
    """Return (pixels, classes) of residual beliefs, for class indices; negative if unknown."""
    table = np.vstack([np.eye(classes) - 1 / classes, np.zeros(classes)]).astype(np.float32)
    return np.asarray(table[np.where(indices < 0, classes, indices)])


def propagate_beliefs(
    graph: Graph,
    indices: Array,
    classes: int,
    compatibility: Mapping[Pair, Array],
    epsilon: float,
    iterations: int = ITERATIONS,
) -> Array:
    """Solve b = e + (P - Q) b, for the `priors` of these indices times `PRIOR`.

    Each matrix has a norm of at most 1, and `epsilon` includes the paper's 1 / k.
    """
    table = padded(priors(np.arange(-1, classes), classes) * PRIOR)
    rows, edges = (indices + 1).astype(np.int32), []
    for pair, weights in graph.between().items():
        matrix = epsilon * compatibility[pair]
        passed_on, echoed = padded(matrix.T), padded(matrix @ matrix.T)
        edges.append((weights.indptr, weights.indices, weights.data, passed_on, echoed))
    # The plain update can diverge through its echo term. With this step it cannot, and it has the
    # same fixed point.
    steps = 1 / (1 + epsilon**2 * (graph.weights.power(2) @ np.ones(len(rows), np.float32)))
    beliefs, spare = (aligned_empty((len(rows), table.shape[1])) for _ in range(2))
    table.take(rows, axis=0, out=beliefs, mode="clip")
    if edges:
        load_kernels().propagate(edges, steps, table, rows, iterations, beliefs, spare)
    return beliefs[:, :classes]


def decide(beliefs: Array) -> tuple[Array, Array]:
    """Return each pixel's best class, and its share of the beliefs above the lowest, or 0."""
    raised = beliefs - beliefs.min(axis=1, keepdims=True)
    return raised.argmax(axis=1), raised.max(axis=1) / np.maximum(raised.sum(axis=1), 1e-36)


class CompatibilityEstimate:
    """Minimises |E - W E H| over the labelled pixels of any number of tiles."""

    def __init__(self, classes: int) -> None:
        self._classes = classes
        # For each pair: (WE)'(WE), (WE)'E, and the count of edges between labels, by class.
        self._sums: defaultdict[Pair, Array] = defaultdict(lambda: np.zeros((3, classes, classes)))

    def add(self, graph: Graph, indices: Array, is_counted: Array) -> None:
        rows = np.flatnonzero(is_counted & (indices >= 0))
        known = priors(indices, self._classes)
        for pair, weights in graph.between().items():
            edges = weights[rows].tocoo()
            around = (edges @ known).astype(np.float64)
            self._sums[pair][:2] += around.T @ around, around.T @ known[rows]
            ends = np.array([indices[rows[edges.row]], indices[edges.col]])
            np.add.at(self._sums[pair][2], tuple(ends[:, ends[1] >= 0]), 1)

    def matrices(self, types: int) -> dict[Pair, Array]:
        """Return a matrix for each pair of types. Where labels say little, homophily fills in."""
        none = np.zeros((3, self._classes, self._classes))
        shared = _shrunk(sum(self._sums.values(), none))
        matrices = {}
        for first in range(1, types + 1):
            for second in range(first, types + 1):
                sums = self._sums.get((first, second), none) + self._sums.get((second, first), none)
                trust = sums[2].sum() / (sums[2].sum() + _TRUSTED_FOR_A_PAIR)
                matrix = trust * _shrunk(sums) + (1 - trust) * shared
                matrices[first, second] = matrices[second, first] = matrix
        return matrices


def identity(classes: int) -> Array:
    """Return pure homophily, as a residual matrix."""
    return np.eye(classes) - 1 / classes


def _shrunk(sums: Array) -> Array:
    gram, cross, edges = sums
    counts = edges.sum(axis=1)
    matrix = np.zeros(gram.shape)
    seen = np.ix_(counts > 0, counts > 0)
    if counts.any():
        centring = identity(len(gram[seen]))
        fitted = centring @ (np.linalg.pinv(gram, 1e-6) @ cross)[seen] @ centring
        fitted = (fitted + fitted.T) / 2  # An edge has no direction.
        # A class's own scale follows how densely it is labelled, which says nothing of its ways.
        scale = np.sqrt(np.maximum(np.abs(fitted).max(axis=1), 1e-12))
        matrix[seen] = _normalised(fitted / scale / scale[:, None])
    trust = np.sqrt(counts / (counts + _TRUSTED_EDGES))
    return _normalised(matrix * trust * trust[:, None] + np.diag(1 - trust**2))


def _normalised(matrix: Array) -> Array:
    """Make a matrix residual, with a norm of 1."""
    centring = identity(len(matrix))
    matrix = centring @ matrix @ centring
    return np.asarray(matrix / max(float(np.linalg.norm(matrix, 2)), 1e-12))
