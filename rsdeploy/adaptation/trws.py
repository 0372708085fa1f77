"""Minimises an energy of unary and pairwise terms.

The method is from "Convergent Tree-Reweighted Message Passing for Energy Minimization"
(Kolmogorov). On a tree it finds the optimum.
"""

from collections.abc import Mapping

import numpy as np

from rsdeploy_runtime.core import Array

Pairwise = Mapping[tuple[int, int], Array]
"""For two nodes, the cost of each pair of their labels."""


def energy(unary: Array, pairwise: Pairwise, labels: Array) -> float:
    """Return the cost of a label for each node. `unary` is (nodes, labels)."""
    unary_cost = unary[np.arange(len(labels)), labels].sum()
    return float(
        unary_cost + sum(costs[labels[a], labels[b]] for (a, b), costs in pairwise.items())
    )


def minimise(unary: Array, pairwise: Pairwise, iterations: int = 30) -> Array:
    """Return the best labels that any iteration finds."""
    order = _connected_order(len(unary), pairwise)
    rank = np.argsort(order)
    # Edge e runs from its first node to its second, and edge e + count runs back.
    count, size = len(pairwise), unary.shape[1]
    ends = np.array([*pairwise, *(pair[::-1] for pair in pairwise)], int).reshape(-1, 2)
    both_ways = [*pairwise.values(), *(matrix.T for matrix in pairwise.values())]
    costs = np.array(both_ways, np.float32).reshape(-1, size, size)
    messages = np.zeros((2 * count, size), np.float32)
    is_forward = rank[ends[:, 0]] < rank[ends[:, 1]]
    leaving = [np.flatnonzero(ends[:, 0] == node) for node in range(len(unary))]
    back = np.roll(np.arange(2 * count), count)
    best = labels = unary.argmin(axis=1)
    for _ in range(iterations):
        for forwards in (True, False):
            for node in order if forwards else order[::-1]:
                edges = leaving[node]
                onward = edges[is_forward[edges] == forwards]
                share = 1 / max(len(onward), len(edges) - len(onward), 1)
                belief = share * (unary[node] + messages[back[edges]].sum(axis=0))
                sent = ((belief - messages[back[onward]])[:, :, None] + costs[onward]).min(axis=1)
                messages[onward] = sent - sent.min(axis=1, keepdims=True)
        labels = labels.copy()
        for node in order:
            edges = leaving[node]
            later, earlier = edges[is_forward[edges]], edges[~is_forward[edges]]
            fixed = costs[earlier, :, labels[ends[earlier, 1]]].sum(axis=0)
            labels[node] = (unary[node] + fixed + messages[back[later]].sum(axis=0)).argmin()
        best = min(best, labels, key=lambda trial: energy(unary, pairwise, trial))
    return np.asarray(best)


def _connected_order(nodes: int, pairwise: Pairwise) -> list[int]:
    """Order the nodes breadth first, so that in a tree each follows just one of its neighbours."""
    order: list[int] = []
    for visited in range(nodes):
        if visited == len(order):
            order.append(min(set(range(nodes)) - set(order)))
        linked = {n for pair in pairwise if order[visited] in pair for n in pair}
        order += sorted(linked - set(order))
    return order
