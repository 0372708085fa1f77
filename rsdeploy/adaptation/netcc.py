"""Network-based correlated correspondence: matches the graphs of two clouds of points."""

import warnings
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from rsdeploy.adaptation.trws import minimise
from rsdeploy_runtime.core import Array

FINE_NODES, COARSE_NODES, CANDIDATES = 200, 50, 30
NEAR, FAR = 0.2, 0.3  # The paper's alpha and beta.
_NEIGHBOURS, _MOST_ROUNDS = 5, 8


@dataclass(frozen=True)
class Domain:
    """A cloud's two-level graph.

    Attributes:
        fine: (nodes, axes), the centres of clusters.
        members: For each point, its fine node.
        coarse: The fine nodes that are matched.
        cells: For each fine node, the nearest coarse one along the graph.
        paths: Between coarse nodes: the shortest path on the fine graph, over the longest.
        descriptors: (coarse nodes, 5), standardised.
    """

    fine: Array
    members: Array
    coarse: Array
    cells: Array
    paths: Array
    descriptors: Array

    @classmethod
    def of(cls, points: Array, random: np.random.Generator) -> "Domain":
        distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
        starts = points[random.permutation(distinct)[:FINE_NODES]]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            centres, members = kmeans2(points, starts, iter=15, minit="matrix")
        used, members = np.unique(members, return_inverse=True)
        fine = centres[used]
        distances = cdist(fine, fine)
        nearest = np.argsort(distances, axis=1)[:, 1 : _NEIGHBOURS + 1]
        linked = csgraph.minimum_spanning_tree(distances).toarray() > 0  # So that all are reached.
        np.put_along_axis(linked, nearest, True, axis=1)
        paths = csgraph.shortest_path(distances * linked, directed=False)
        paths /= max(paths.max(), 1e-30)
        coarse = [int(paths.sum(axis=1).argmin())]
        while len(coarse) < min(COARSE_NODES, len(fine)):  # Each as far from the others as can be.
            coarse.append(int(paths[coarse].min(axis=0).argmax()))
        descriptors = np.column_stack(
            [
                paths[coarse].mean(axis=1),  # Closeness.
                paths[coarse].max(axis=1),  # Eccentricity.
                np.median(cdist(fine[coarse], points), axis=1),
                np.take_along_axis(distances, nearest, axis=1)[coarse].sum(axis=1),  # Density.
                np.linalg.norm(fine[coarse] - fine.mean(axis=0), axis=1),
            ]
        )
        descriptors = (descriptors - descriptors.mean(0)) / np.maximum(descriptors.std(0), 1e-30)
        cells, coarse_paths = paths[coarse].argmin(axis=0), paths[np.ix_(coarse, coarse)]
        return cls(fine, members, np.array(coarse), cells, coarse_paths, descriptors)

    def means(self, values: Array) -> Array:
        """Return each coarse node's mean of (points, columns), over the points nearest to it."""
        belongs = self.cells[self.members] == np.arange(len(self.coarse))[:, None]
        return np.asarray(belongs @ values / belongs.sum(axis=1, keepdims=True))

    @property
    def populations(self) -> Array:
        return np.bincount(self.cells[self.members])


def descriptor_costs(source: Domain, target: Domain) -> Array:
    """Return the unary cost of matching each pair of coarse nodes (equation 2)."""
    return np.asarray(cdist(source.descriptors, target.descriptors))


def match(source: Domain, target: Domain, unary: Array, pairwise_weight: float = 1.0) -> Array:
    """Return a coarse node of the target for each one of the source (equation 1)."""
    candidates = np.argsort(unary, axis=1)[:, :CANDIDATES]
    unary, nodes = np.take_along_axis(unary, candidates, axis=1), range(len(unary))

    def paths(first: int, second: int) -> Array:
        return np.asarray(target.paths[np.ix_(candidates[first], candidates[second])])

    neighbours = np.argsort(source.paths, axis=1)[:, 1 : _NEIGHBOURS + 1]
    linked = {(min(a, b), max(a, b)) for a in nodes for b in neighbours[a].tolist()}
    near = [pair for pair in sorted(linked) if source.paths[pair] < NEAR]
    pairwise = {pair: pairwise_weight * (paths(*pair) >= NEAR) for pair in near}
    far = [pair for pair in combinations(nodes, 2) if source.paths[pair] > FAR]
    for _ in range(_MOST_ROUNDS):
        matches = candidates[nodes, minimise(unary, pairwise, iterations=15)]
        unchecked = [pair for pair in far if pair not in pairwise]
        violated = [(a, b) for a, b in unchecked if target.paths[matches[a], matches[b]] <= FAR]
        if not violated:
            break
        pairwise |= {pair: pairwise_weight * (paths(*pair) <= FAR) for pair in violated}
    return np.asarray(matches)
