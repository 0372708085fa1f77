"""Graph-based fusion (equations 5 to 10), and the graph of the anchors."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from rsdeploy_runtime.core import Array

_NEIGHBOUR_SHARE = 0.05
_RIDGE = 1e-3
_ANCHOR_NEIGHBOURS = 3


def nearest_neighbours(distances: Array, count: int) -> Array:
    """Return the symmetric graph that links each point to the `count` nearest others."""
    others = distances + np.diag(np.full(len(distances), np.inf))
    linked = np.zeros(distances.shape, bool)
    np.put_along_axis(linked, np.argpartition(others, count - 1, axis=1)[:, :count], True, axis=1)
    return linked | linked.T


def affinities(distances: Array, linked: Array) -> Array:
    """Return exp(-distance) on the kept edges, with distance in units of their mean."""
    return np.where(linked, np.exp(-distances / max(distances[linked].mean(), 1e-9)), 0)


def fused_graph(features: Array, groups: Sequence[slice]) -> Array:
    """Return the affinities of (points, features), on the edges that all groups agree on."""
    count = max(1, round(_NEIGHBOUR_SHARE * len(features)))
    graphs = [nearest_neighbours(cdist(features[:, g], features[:, g]), count) for g in groups]
    distances = cdist(features, features)
    # The groups may agree on no edge for a point. Its nearest neighbour keeps it in the graph.
    return affinities(distances, np.logical_and.reduce(graphs) | nearest_neighbours(distances, 1))


def locality_projection(features: Array, affinity: Array, count: int) -> Array:
    """Return the `count` directions (as rows) along which linked points differ least."""
    spread = features.T * affinity.sum(axis=1) @ features
    roughness = spread - features.T @ affinity @ features
    # The ridge is on both sides, or a direction without variance would look the smoothest.
    ridge = np.eye(len(spread)) * max(_RIDGE * spread.diagonal().mean(), 1e-9)
    directions: Array = linalg.eigh(roughness + ridge, spread + ridge)[1][:, :count].T
    return directions


def fit_fusion(features: Array, groups: Sequence[slice], count: int) -> tuple[Array, Array]:
    """Return the weights and bias from (points, features) to `count` channels of unit variance.

    With a `count` of 0, the features are only standardised.
    """
    mean = features.mean(axis=0)
    deviation = np.maximum(features.std(axis=0), 1e-2)
    if not count:
        return np.diag(1 / deviation), -mean / deviation
    standard = (features - mean) / deviation
    directions = locality_projection(standard, fused_graph(standard, groups), count)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions /= np.maximum((standard @ directions.T).std(axis=0), 1e-2)[:, None]
    weights = directions / deviation
    return weights, -weights @ mean


def fit_anchors(fused: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return cluster centres of (points, channels), and the affinities between near ones."""
    starts = fused[random.choice(len(fused), count, replace=len(fused) < count)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # It keeps its place.
        anchors = kmeans2(fused, starts, iter=20, minit="matrix")[0]
    distances = cdist(anchors, anchors)
    return anchors, affinities(distances, nearest_neighbours(distances, _ANCHOR_NEIGHBOURS))
